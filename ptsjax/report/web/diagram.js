// A junction's turning-movement diagram: each leg at its true angle, with a figure behind each arrow.

const EXIT = 24; // the width of the lanes that leave
const SAME_ROAD = 35; // degrees between an exit and the approach whose road it shares

/** At most, in the widest of the usual fonts. */
const textLength = (figure, range) => 8.7 * figure.length + 6.1 * range.length + 4;

/** The legs that traffic arrives on, and those by which it only leaves. */
function armsOf(junction) {
  const arms = junction.legs.map((leg) => {
    const { places, width } = laneLayout(leg);
    return { ...leg, places, arriving: width + 10, leaving: 0 };
  });
  for (const leg of junction.legs) {
    for (const angle of leg.movements.map(angleOf).filter((each) => each !== null)) {
      const heading = leg.heading + angle + 180;
      let arm = arms.reduce((a, b) => (apart(a.heading, heading) <= apart(b.heading, heading) ? a : b));
      if (apart(arm.heading, heading) > SAME_ROAD) arms.push((arm = { heading, movements: [], arriving: 0 }));
      // Where the driving side is unknown, a two-way road shows only the lanes that arrive.
      if (data.side || !arm.arriving) arm.leaving = EXIT;
    }
  }
  return arms.map((arm) => ({ ...arm, width: arm.arriving + arm.leaving }));
}

/** `look` gives each movement's colour and figures, and each leg's total. */
function drawDiagram(number, look, choose) {
  const junction = data.junctions[number];
  const arms = armsOf(junction);
  const corners = [];
  const [roads, fronts] = [[], []];
  for (const arm of arms) {
    const radius = clearance(arm, arms, 22);
    const lane = ARROW + 8 + Math.max(0, ...arm.movements.map((index) => textLength(...look.figures(index))));
    const end = radius + lane + 2;
    const turn = 90 - arm.heading;
    const [cos, sin] = [Math.cos(radians(turn)), Math.sin(radians(turn))];
    const place = (x, y) => [x * cos - y * sin, x * sin + y * cos];
    const transform = `rotate(${turn})`;
    const [arriving, leaving] = [(-data.side * arm.leaving) / 2, (data.side * arm.arriving) / 2];
    const length = arm.arriving ? end : radius + ARROW + 25;
    corners.push(...place(-arm.width / 2, length), ...place(arm.width / 2, length));
    roads.push(svg("rect", { transform, x: -arm.width / 2, width: arm.width, height: length, fill: "#e9ebed" }));
    const marks = [];
    if (arm.leaving) {
      const line = `M${leaving} ${radius + 8}v26m-4 -6l4 6l4 -6`;
      marks.push(svg("path", { d: line, fill: "none", stroke: "#9aa1a8", "stroke-width": 1.5, class: "exit" }));
    }
    if (arm.arriving) {
      const middle = arriving + (data.side * arm.arriving) / 2;
      if (arm.leaving) marks.push(svg("path", { d: `M${middle} ${radius}V${end}`, stroke: "#fff", "stroke-width": 2 }));
      marks.push(svg("path", { d: `M${arriving - arm.arriving / 2} ${radius - 2}h${arm.arriving}`, stroke: "#7b838b", "stroke-width": 2 }));
      marks.push(arm.movements.map((index, at) => drawTurn(index, arriving + arm.places[at], radius + 2, lane, sin > -0.2 && (sin > 0.2 || cos > 0), look, choose)));
      const words = [arm.name.length > 16 ? `${arm.name.slice(0, 15)}…` : arm.name, look.total(arm.movements)];
      // Height is what a screen lacks, so above and below the label is one line.
      const lines = Math.abs(cos) > 0.8 ? [words.join(" ")] : words;
      const half = 3 + 4.3 * Math.max(...lines.map((line) => line.length));
      const [x, y] = place(arriving, end + 5 + Math.abs(sin) * half + Math.abs(cos) * 7 * lines.length);
      corners.push(x - half, y - 7 * lines.length, x + half, y + 7 * lines.length);
      fronts.push(lines.map((line, row) => svg("text", { x, y: y + 14 * row - 7 * (lines.length - 1), "text-anchor": "middle", "font-weight": "bold", class: "leg" }, line)));
    }
    fronts.push(svg("g", { transform }, marks));
  }
  const [left, top, right, bottom] = boundsOf(corners, [-130, -110, 130, 110]);
  const room = ([x, y]) => Math.min(...corners.map((value, at) => (at % 2 ? Infinity : Math.hypot(value - x, corners[at + 1] - y))), 70);
  const [x, y] = [[left, top + 8], [right, top + 8], [left, bottom - 8], [right, bottom - 8]].reduce((a, b) => (room(b) > room(a) ? b : a));
  const north = svg("text", { x, y, "text-anchor": x < 0 ? "start" : "end" }, junction.oriented ? "↑ N" : "Not to compass");
  const hub = svg("circle", { r: Math.min(...arms.map((arm) => arm.width)) / 2, fill: "#e9ebed" });
  const frame = { class: "diagram", viewBox: `${left - 2} ${top - 2} ${right - left + 4} ${bottom - top + 4}` };
  return svg("svg", { ...frame, role: "group", "aria-label": `Turning movements at ${junction.name}` }, hub, roads, fronts, north);
}

/** Figures run along the lane. `flipped` ones end at the arrow, so that none is upside down. */
function drawTurn(index, x, y, length, flipped, look, choose) {
  const movement = data.movements[index];
  const [figure, range] = look.figures(index);
  const parts = [svg("tspan", { "font-weight": "bold", "font-size": 13 }, figure), " ", svg("tspan", { fill: "#555", "font-size": 10 }, range)];
  return svg(
    "g",
    {
      class: "turn", role: "button", transform: `translate(${x} ${y})`, "data-movement": index,
      "aria-current": index === look.chosen.movement ? "true" : null,
      ...pressable(() => choose({ junction: movement.junction, movement: index })),
    },
    svg("title", {}, `${movement.id}: ${figure} ${range}`),
    svg("rect", { x: -LANE / 2, width: LANE, height: length, rx: 2 }),
    svg("path", { d: arrowOutline(angleOf(index)), fill: look.colour(index), stroke: INK, "stroke-width": 0.9, "stroke-linejoin": "round" }),
    svg("text", { transform: `translate(0 ${ARROW + 4}) rotate(${flipped ? -90 : 90})`, "text-anchor": flipped ? "end" : "start" }, flipped ? parts.reverse() : parts),
  );
}
