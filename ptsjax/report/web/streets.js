// The grey streets under the marks, and their names.

// By rank. `from` and `named` are the pixels to a metre at which it shows, and gets its name.
const STREET_STYLES = [
  { colour: "#bfc3c7", metres: 10, pixels: 3.2, from: 0, named: 0 },
  { colour: "#c8ccd0", metres: 9, pixels: 2.4, from: 0, named: 0 },
  { colour: "#d3d6d9", metres: 7, pixels: 1.6, from: 0, named: 0.1 },
  { colour: "#dfe1e3", metres: 5, pixels: 1, from: 0.06, named: 0.4 },
];
const TILE_M = 1000;
const NAME_CELL = 14;
const SAME_NAME_PX = 380;

function addLine(path, flat) {
  for (let at = 0; at < flat.length; at += 2) path[at ? "lineTo" : "moveTo"](flat[at], flat[at + 1]);
  return path;
}

/** Lines that start near each other as one path, so that those out of sight cost nothing. */
function tilesOf(lines) {
  const tiles = new Map();
  for (const line of lines.filter((each) => each.length)) {
    const key = `${Math.floor(line[0] / TILE_M)} ${Math.floor(line[1] / TILE_M)}`;
    if (!tiles.has(key)) tiles.set(key, { path: new Path2D() });
    const tile = tiles.get(key);
    addLine(tile.path, line);
    tile.bounds = boundsOf(line, tile.bounds);
  }
  return [...tiles.values()];
}

function strokeTiles(context, view, tiles, { colour, metres, pixels }) {
  context.save();
  view.onGround(context);
  const lineWidth = Math.max(metres, pixels / view.scale);
  // Round corners cost most of the time, and do not show on a thin line.
  const round = lineWidth * view.scale > 4;
  Object.assign(context, { strokeStyle: colour, lineWidth, lineCap: round ? "round" : "butt", lineJoin: round ? "round" : "bevel" });
  const [across, up] = [view.width, view.height].map((size) => size / 2 / view.scale + lineWidth);
  for (const { path, bounds: [left, bottom, right, top] } of tiles) {
    if (right > view.x - across && left < view.x + across && top > view.y - up && bottom < view.y + up) context.stroke(path);
  }
  context.restore();
}

/** Major streets first, each where it meets no other name and none of the `discs`. */
function drawNames(context, view, discs) {
  const cell = (x, y) => Math.floor(x / NAME_CELL) * 4096 + Math.floor(y / NAME_CELL);
  const taken = new Set();
  const take = (x, y, reach) => {
    for (let dx = -reach; dx <= reach; dx += NAME_CELL / 2) {
      for (let dy = -reach; dy <= reach; dy += NAME_CELL / 2) taken.add(cell(x + dx, y + dy));
    }
  };
  for (const { x, y, reach } of discs) take(x, y, reach);
  Object.assign(context, {
    font: "11.5px system-ui, sans-serif", textAlign: "center", textBaseline: "middle",
    fillStyle: "#4d555c", strokeStyle: "#f7f7f5d0", lineWidth: 3, lineJoin: "round",
  });
  for (const label of data.streets.labels) {
    if (view.scale < STREET_STYLES[label.rank].named) continue;
    const written = [];
    for (const stretch of label.stretches) {
      const [[x0, y0], [x1, y1]] = [view.toScreen(stretch), view.toScreen(stretch.slice(2))];
      const length = Math.hypot(x1 - x0, y1 - y0);
      const hidden = Math.max(x0, x1) < 0 || Math.min(x0, x1) > view.width || Math.max(y0, y1) < 0 || Math.min(y0, y1) > view.height;
      if (length < 30 || hidden) continue;
      const half = (label.width ??= context.measureText(label.name).width) / 2;
      const point = (along) => [x0 + ((x1 - x0) * along) / length, y0 + ((y1 - y0) * along) / length];
      for (let along = half; along <= length - half + 10; along += 20) {
        const [x, y] = point(along);
        if (!view.shows([x, y]) || written.some(([px, py]) => Math.hypot(px - x, py - y) < SAME_NAME_PX)) continue;
        const covered = Array.from({ length: Math.ceil(half / 4) + 1 }, (_, step) => point(along - half + 8 * step));
        if (covered.some((each) => !view.shows(each) || taken.has(cell(...each)))) continue;
        for (const each of covered) take(...each, NAME_CELL / 2);
        written.push([x, y]);
        context.save();
        context.translate(x, y);
        context.rotate(Math.atan((y1 - y0) / (x1 - x0)));
        context.strokeText(label.name, 0, 0);
        context.fillText(label.name, 0, 0);
        context.restore();
      }
    }
  }
}
