// Ties the map, the table, the diagram and the card to one choice of junction and movement.

const membersOf = (junction) => data.junctions[junction].legs.flatMap((leg) => leg.movements);

/** The colour of the class that a value falls in. Each break is the top of its class. */
const classColour = (value, breaks, colours) =>
  value == null ? NO_VALUE : colours[breaks.filter((top) => value > top).length];

const classNames = (breaks) => [
  `up to ${number(breaks[0])}`,
  ...breaks.slice(1).map((top, index) => `${number(breaks[index])}–${number(top)}`),
  `over ${number(breaks.at(-1))}`,
];

const BLUES = ["#ffffcc", "#a1dab4", "#41b6c4", "#2c7fb8", "#253494"]; // ColorBrewer's YlGnBu

/** A class is a colour or a sign, and its names. `note` and `heads` tell of the map's circles. */
function drawLegend({ title, heads, classes, note }, forMap) {
  const cells = classes.map(([colour, ...names]) => {
    const swatch = colour.startsWith("#") ? el("span", { class: "swatch", style: `background:${colour}` }) : el("span", { class: "swatch sign" }, colour);
    return el("div", {}, swatch, forMap ? names.join("\n") : names[0]);
  });
  const head = forMap && heads && el("div", { class: "heads" }, heads.join("\n"));
  return el("div", { class: "legend" }, el("b", {}, title), " ", forMap && note, el("div", { class: "classes" }, head, cells));
}

class Explorer {
  chosen = {};

  /** `page` has what differs between pages: its themes, columns, figures and texts. */
  constructor(page) {
    Object.assign(this, { page, theme: page.themes[0], showPaths: page.showPaths, queue: page.queue, figures: page.figures, total: page.total });
    const choose = (junction) => this.choose({ junction }, true);
    this.table = new SortedTable(byId("ranking"), page.columns, page.sortedBy, choose);
    if (byId("map")) {
      this.map = new DistrictMap(this, { choose: (target) => this.choose(target), describe: (target) => this.describe(target) });
    }
    makeSwitch(byId("colours"), page.themes.map((theme) => theme.name), (index) => {
      this.theme = page.themes[index];
      this.repaint();
    });
    addEventListener("keydown", (event) => event.key === "Escape" && this.choose(null));
    // For scripts that drive the page, such as tests: a canvas has no elements to find.
    window.explorer = this;
  }

  colour(movement) {
    return this.theme.movement(movement);
  }

  mark(junction) {
    return { colour: this.theme.junction(junction), ...this.page.mark(junction) };
  }

  describe({ junction, movement, spot }) {
    if (spot != null) return `${data.leftOut[spot].name}\n${data.leftOut[spot].reason ?? ""}`;
    if (movement == null) return `${data.junctions[junction].name}\n${this.page.summary(junction)}`;
    return `${data.movements[movement].id}\n${this.page.hint(movement)}`;
  }

  /** After the numbers have changed. At first it chooses the junction that heads the table. */
  refresh() {
    this.table.fill(data.junctions.length);
    this.chosen.junction ??= this.table.order[0];
    this.repaint();
    this.table.mark(this.chosen.junction);
  }

  repaint() {
    byId("legend").replaceChildren(drawLegend(this.theme, Boolean(this.map)));
    this.show();
    this.page.repainted?.();
  }

  /** Nothing, as from a click on bare ground, closes the card and keeps the junction. */
  choose(target, reveal = false) {
    const { junction = this.chosen.junction, movement, spot } = target ?? {};
    this.chosen = { junction, movement, spot };
    if (reveal) this.map?.reveal(target);
    this.show();
    const subject = movement == null ? data.leftOut?.[spot] : data.junctions[junction];
    if (subject?.at) this.map?.makeRoom(byId("card"), subject.at);
    this.table.mark(junction);
    this.page.chose?.(target);
  }

  show() {
    const { junction, movement, spot } = this.chosen;
    const [card, panel] = [byId("card"), byId("junction")];
    this.map?.redraw();
    if (junction != null) {
      const focused = panel.contains(document.activeElement);
      const diagram = drawDiagram(junction, this, (target) => this.choose(target, true));
      panel.replaceChildren(el("h3", {}, data.junctions[junction].name), ...present([this.page.junction(junction, diagram)]));
      if (focused) panel.querySelector("[aria-current]")?.focus({ preventScroll: true });
    }
    card.hidden = movement == null && spot == null;
    if (card.hidden) return;
    const close = el("button", { class: "close", "aria-label": "Close", onclick: () => this.choose(null) }, "×");
    card.replaceChildren(close, ...present([spot == null ? this.movementCard(movement) : this.page.spot(spot)]));
  }

  movementCard(index) {
    const { id, label, junction } = data.movements[index];
    const place = [data.junctions[junction].name, label].filter((part) => part && !id.includes(part));
    return [el("h3", {}, id), el("div", { class: "small" }, place.join(", ")), this.page.movement(index)];
  }
}
