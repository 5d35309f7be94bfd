// The map: a mark for each junction, and around it the arrows of its movements once they have room.
// It is a canvas, since thousands of elements would make every move slow.

const MARK = 12;
// In pixels to a metre. Further out, arrows would hide whole streets; nearer, they always show.
const [ARROWS_FROM, ARROWS_BY] = [0.2, 3];
const BARS_FROM = 1.5;
const CLEAR_PX = 140; // around a junction, for its arrows and the queue
const shapes = new Map();

function arrowShape(index) {
  const outline = arrowOutline(angleOf(index));
  if (!shapes.has(outline)) shapes.set(outline, new Path2D(outline));
  return shapes.get(outline);
}

/** What does not change with the view: each leg's lanes and stop bar. */
function prepareSite(junction) {
  const legs = junction.legs.map((leg) => {
    const [east, north] = leg.bar.map((value, axis) => value - junction.at[axis]);
    const [cos, sin] = [Math.cos(radians(leg.heading)), Math.sin(radians(leg.heading))];
    return { ...leg, ...laneLayout(leg), back: -(east * cos + north * sin), right: east * sin - north * cos };
  });
  for (const leg of legs) leg.radius = clearance(leg, legs, MARK + 5);
  return { at: junction.at, legs, reach: ARROW + Math.max(...legs.map((leg) => leg.radius)) };
}

/** The distance to each site's nearest, and the scale from which its arrows clear all others'. */
function measureRoom(sites) {
  for (const site of sites) {
    Object.assign(site, { room: Infinity, opensAt: ARROWS_FROM });
    for (const other of sites) {
      if (other === site) continue;
      const gap = Math.sqrt((other.at[0] - site.at[0]) ** 2 + (other.at[1] - site.at[1]) ** 2);
      site.room = Math.min(site.room, gap);
      site.opensAt = clamp((site.reach + other.reach - 8) / gap, site.opensAt, ARROWS_BY);
    }
  }
  return sites;
}

class DistrictMap {
  targets = [];
  moved = true;

  /** `look` says how things are drawn and what is chosen; `on` has the callbacks choose and describe. */
  constructor(look, on) {
    Object.assign(this, { look, on, sites: measureRoom(data.junctions.map(prepareSite)), spots: data.leftOut ?? [] });
    this.tiles = data.streets.lines.map(tilesOf);
    this.paths = look.showPaths ? tilesOf(data.movements.map((movement) => movement.path)) : [];
    const places = this.sites.length ? this.sites : this.spots.filter((spot) => spot.at);
    const points = places.length ? places.map((place) => place.at) : data.streets.lines.flat();
    const margin = 25 + Math.max(50, ...this.sites.map((site) => site.reach));
    this.view = new View(byId("marks"), points, margin, {
      move: () => this.redraw(true),
      click: (x, y) => on.choose(this.targetAt(x, y)),
      hover: (x, y) => this.hover(x, y),
    });
    new ResizeObserver(([{ contentRect: { width, height } }]) => {
      if (!width || !height) return;
      this.view.resize(width, height);
      this.moved = true;
      this.draw();
    }).observe(byId("map"));
  }

  redraw(moved = false) {
    this.moved ||= moved;
    if (moved) byId("tip").hidden = true;
    this.frame ??= requestAnimationFrame(() => this.draw());
  }

  /** Brings a junction or a place that was left out into view, near enough to be read. */
  reveal({ junction, spot }) {
    const { view } = this;
    const at = (this.sites[junction] ?? this.spots[spot]).at;
    const scale = Math.max(view.scale, junction == null ? 0.5 : this.sites[junction].opensAt);
    if (at && (scale > view.scale || !view.shows(view.toScreen(at), -90))) view.goTo(at, scale > view.scale ? Math.max(scale, 1) : scale);
  }

  /** Puts the card on the side of the map that a point is not on, and moves the point clear of it. */
  makeRoom(card, at) {
    const [x, y] = this.view.toScreen(at);
    const onLeft = card.classList.toggle("left", x >= this.view.width / 2 - 1);
    const [box, map] = [card, byId("map")].map((each) => each.getBoundingClientRect());
    if (box.top >= map.bottom - 1 || y > box.bottom - map.top + CLEAR_PX || !this.view.shows([x, y])) return;
    const edge = (onLeft ? box.right : box.left) - map.left;
    const gap = Math.min(CLEAR_PX, (onLeft ? map.width - edge : edge) / 2);
    const shift = onLeft ? Math.max(edge + gap - x, 0) : Math.min(edge - gap - x, 0);
    if (shift) this.view.pan(shift, 0);
  }

  blank(id) {
    const [canvas, ratio] = [byId(id), devicePixelRatio];
    const [width, height] = [this.view.width, this.view.height].map((size) => Math.round(size * ratio));
    if (canvas.width !== width || canvas.height !== height) Object.assign(canvas, { width, height });
    const context = canvas.getContext("2d");
    context.setTransform(ratio, 0, 0, ratio, 0, 0);
    context.clearRect(0, 0, width / ratio + 1, height / ratio + 1);
    return context;
  }

  draw() {
    cancelAnimationFrame(this.frame);
    this.frame = null;
    const { view, look } = this;
    const shown = this.sites
      .map((site, junction) => {
        const [x, y] = view.toScreen(site.at);
        const open = view.scale >= site.opensAt;
        return { site, junction, x, y, open, reach: open ? Math.max(site.reach, 20 * view.scale + ARROW) : MARK, ...look.mark(junction) };
      })
      .filter(({ x, y }) => view.shows([x, y], 100 + 80 * view.scale));
    if (this.moved) this.drawGround(shown);
    byId("hint").hidden = !shown.length || shown.some((each) => each.open);
    const context = this.blank("marks");
    Object.assign(context, { lineJoin: "round", textAlign: "center", textBaseline: "middle", font: "bold 11px system-ui, sans-serif" });
    this.targets = [];
    if (look.chosen.movement != null) this.drawPath(context, look.chosen.movement);
    this.spots.forEach((spot, index) => spot.at && this.drawSpot(context, index));
    for (const each of shown) if (each.open) this.drawArrows(context, each);
    // Marks shrink where they would cover each other, and the weightiest lie on top.
    const rooms = shown.map(({ site }) => site.room).sort((a, b) => a - b);
    const largest = clamp(0.6 * rooms[rooms.length >> 1] * view.scale, 6, MARK + 2);
    for (const each of shown.sort((a, b) => a.weight - b.weight)) {
      this.drawMark(context, each, each.open ? MARK : largest * (0.55 + 0.45 * Math.sqrt(each.weight)));
    }
    // A turn that was left out lies under its junction's mark.
    if (this.spots[look.chosen.spot]?.at) this.drawSpot(context, look.chosen.spot);
  }

  drawGround(shown) {
    const [context, { view }] = [this.blank("streets"), this];
    for (const rank of [3, 2, 1, 0]) {
      if (view.scale >= STREET_STYLES[rank].from) strokeTiles(context, view, this.tiles[rank], STREET_STYLES[rank]);
    }
    strokeTiles(context, view, this.paths, { colour: "#6aa5cf", metres: 0.8, pixels: 1.5 });
    const crosses = this.spots.filter((spot) => spot.at).map((spot) => view.toScreen(spot.at)).map(([x, y]) => ({ x, y, reach: 7 }));
    if (view.scale >= BARS_FROM) this.drawStopBars(context, shown);
    drawNames(context, view, [...shown, ...crosses]);
    view.drawScaleBar(byId("scale"));
    this.moved = false;
  }

  drawStopBars(context, shown) {
    const bars = new Path2D();
    for (const { movements, heading } of shown.flatMap(({ site }) => site.legs)) {
      const [east, south] = [Math.sin, Math.cos].map((part) => 1.8 * this.view.scale * part(radians(heading)));
      for (const [x, y] of movements.map((index) => this.view.toScreen(data.movements[index].bar))) {
        addLine(bars, [x - east, y - south, x + east, y + south]);
      }
    }
    Object.assign(context, { strokeStyle: INK, lineWidth: 2 }).stroke(bars);
  }

  /** The chosen movement's true path and stop bar, and its queue along it. */
  drawPath(context, index) {
    const { path, bar, barAt } = data.movements[index];
    const [line, pixel, queue] = [addLine(new Path2D(), path), 1 / this.view.scale, this.look.queue?.(index)];
    context.save();
    this.view.onGround(context);
    Object.assign(context, { strokeStyle: CHOSEN, fillStyle: CHOSEN, lineWidth: 2.5 * pixel });
    context.stroke(line);
    context.beginPath();
    context.arc(...bar, 4 * pixel, 0, 7);
    context.fill();
    if (queue) {
      Object.assign(context, { strokeStyle: `${CHOSEN}66`, lineWidth: 12 * pixel });
      context.setLineDash([0, Math.max(barAt - queue, 0), Math.min(queue, barAt), 1e5]);
      context.stroke(line);
    }
    context.restore();
  }

  drawArrows(context, { site, junction, x, y }) {
    const { scale } = this.view;
    const size = clamp(0.6 + scale / 5, 1, 1.6);
    for (const leg of site.legs) {
      const turn = radians(90 - leg.heading);
      // Arrows are held back from the middle only while their stop bar is too near it on the screen.
      const clear = Math.hypot(leg.back, leg.right) * scale > 0.85 * leg.radius * size;
      const back = clear ? leg.back * scale + 4 : leg.radius * size;
      leg.movements.forEach((movement, lane) => {
        const right = leg.right * scale + leg.places[lane] * size;
        const point = (behind) => [x + right * Math.cos(turn) - behind * Math.sin(turn), y + right * Math.sin(turn) + behind * Math.cos(turn)];
        const [shape, chosen] = [arrowShape(movement), movement === this.look.chosen.movement];
        context.save();
        context.translate(...point(back));
        context.rotate(turn);
        context.scale(size, size);
        for (const [strokeStyle, lineWidth] of [...(chosen ? [[CHOSEN, 8]] : []), ["#ffffff", 4], [INK, 1.6]]) {
          Object.assign(context, { strokeStyle, lineWidth }).stroke(shape);
        }
        Object.assign(context, { fillStyle: this.look.colour(movement) }).fill(shape);
        context.restore();
        this.targets.push({ junction, movement, at: point(back + 0.5 * ARROW * size), reach: 0.6 * ARROW * size });
      });
    }
  }

  drawMark(context, { junction, x, y, colour, label }, radius) {
    const chosen = junction === this.look.chosen.junction;
    const disc = (fillStyle, reach) => {
      context.beginPath();
      context.arc(x, y, reach, 0, 7);
      Object.assign(context, { fillStyle }).fill();
    };
    if (chosen) disc(CHOSEN, radius + 5);
    disc("#ffffff", radius + 2);
    disc(INK, radius + 0.8);
    disc(colour, radius);
    if (label && radius >= Math.min(3 + 2.5 * label.length, MARK)) {
      Object.assign(context, { fillStyle: inkOn(colour) }).fillText(label, x, y + 0.5, 1.7 * radius);
    }
    this.targets.push({ junction, at: [x, y], reach: Math.max(radius + 2, 9) });
  }

  drawSpot(context, spot) {
    const [x, y] = this.view.toScreen(this.spots[spot].at);
    if (!this.view.shows([x, y], 10)) return;
    const arm = clamp(20 * this.view.scale, 3, 5.5);
    const cross = new Path2D(`M${x - arm} ${y - arm}l${2 * arm} ${2 * arm}m0 ${-2 * arm}l${-2 * arm} ${2 * arm}`);
    const chosen = spot === this.look.chosen.spot;
    for (const [strokeStyle, lineWidth] of [...(chosen ? [[CHOSEN, 11]] : []), ["#ffffff", 5.5], [INK, 2.2]]) {
      Object.assign(context, { strokeStyle, lineWidth, lineCap: "round" }).stroke(cross);
    }
    this.targets.push({ spot, at: [x, y], reach: 11 });
  }

  targetAt(x, y) {
    let [nearest, least] = [null, Infinity];
    for (const target of this.targets) {
      const gap = Math.hypot(target.at[0] - x, target.at[1] - y);
      if (gap <= target.reach && gap <= least) [nearest, least] = [target, gap];
    }
    return nearest;
  }

  hover(x, y) {
    const [target, tip] = [this.targetAt(x, y), byId("tip")];
    byId("marks").style.cursor = target ? "pointer" : "grab";
    tip.hidden = !target;
    if (!target) return;
    tip.textContent = this.on.describe(target);
    tip.style.left = `${clamp(x + 14, 0, this.view.width - tip.offsetWidth)}px`;
    tip.style.top = `${y + 18 + tip.offsetHeight < this.view.height ? y + 18 : y - 10 - tip.offsetHeight}px`;
  }
}
