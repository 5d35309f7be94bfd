// A movement as the arrow that is painted on its lane, for the map and the diagrams alike.
// In a leg's frame the driver goes up the screen, and the stop bar is at y = 0.

const INK = "#26303a";
const CHOSEN = "#0072B2";
const NO_VALUE = "#ffffff";
const LANE = 15;
const ARROW = 30;
const outlines = new Map();

/** SVG path data of an arrow's outline. `angle` is in degrees to the left; null gives no head. */
function arrowOutline(angle) {
  const turn = angle === null ? null : Math.abs(angle) > 150 ? Math.sign(angle) * 180 : clamp(Math.round(angle / 15) * 15, -120, 120);
  if (!outlines.has(turn)) outlines.set(turn, traceArrow(turn));
  return outlines.get(turn);
}

function traceArrow(turn) {
  const [half, wing, head] = [2.3, 6, 9];
  if (turn === null) return `M${-half} ${ARROW}V4H${half}V${ARROW}Z`;
  const bend = radians(turn);
  const radius = Math.abs(turn) === 180 ? 4.5 : 5;
  const spine = [[0, ARROW, 0]];
  for (let step = 0; step <= 8; step++) {
    const at = (bend * step) / 8;
    spine.push([-Math.sign(bend) * radius * (1 - Math.cos(at)), 13 - radius * Math.sin(Math.abs(at)), at]);
  }
  const offset = ([x, y, at], left, ahead = 0) => [
    x - left * Math.cos(at) - ahead * Math.sin(at),
    y + left * Math.sin(at) - ahead * Math.cos(at),
  ];
  const end = spine.at(-1);
  const neck = Math.abs(turn) < 30 ? 4 : 1;
  const points = [
    ...spine.map((point) => offset(point, half)),
    ...[[half, neck], [wing, neck], [0, neck + head], [-wing, neck], [-half, neck]].map((each) => offset(end, ...each)),
    ...spine.map((point) => offset(point, -half)).reverse(),
  ];
  return `M${points.map(([x, y]) => `${x.toFixed(1)} ${y.toFixed(1)}`).join("L")}Z`;
}

const angleOf = (index) => (data.movements[index].turnKnown ? data.movements[index].angle : null);

/** Each arrow's place across its leg, and the leg's width. A head that turns needs room beside it. */
function laneLayout(leg) {
  let edge = 0;
  const places = leg.movements.map((index, lane) => {
    const angle = angleOf(index) ?? 0;
    const outermost = lane === (angle > 0 ? 0 : leg.movements.length - 1);
    const swing = Math.abs(angle) > 20 && !outermost ? 7 : 0;
    const place = edge + LANE / 2 + (angle > 0 ? swing : 0);
    edge += LANE + swing;
    return place;
  });
  return { places: places.map((place) => place - edge / 2), width: edge + 10 };
}

/** How far from the middle an arm must begin, if it is not to overlap the others. */
function clearance(arm, arms, least) {
  const needs = arms.filter((other) => other !== arm).map((other) => {
    const gap = radians(Math.max(apart(arm.heading, other.heading), 20));
    return gap > 2.3 ? 0 : (other.width + arm.width * Math.cos(gap)) / 2 / Math.sin(gap) + 2;
  });
  return Math.max(least, ...needs);
}

/** Black or white, whichever shows on this colour. */
function inkOn(colour) {
  const [red, green, blue] = [1, 3, 5].map((at) => parseInt(colour.slice(at, at + 2), 16));
  return 0.3 * red + 0.59 * green + 0.11 * blue > 135 ? "#111111" : "#ffffff";
}
