// The report's first screen: what its colours, columns and texts mean.

// The Highway Capacity Manual's levels of service at a signal, A to F, end at these delays.
const DELAY_BREAKS = [10, 20, 35, 55, 80];
const VOLUME_BREAKS = [50, 150, 400, 800];
const ENTERING_BREAKS = [500, 1000, 2000, 3500];
const FAILURE_BREAKS = [2, 5, 10, 25, 50];
// Each is darker than the last, so their order survives any colour blindness and a grey print.
const HEAT = ["#fff3b0", "#fdc757", "#f58b3c", "#d9443f", "#962465", "#3b0f5c"];
const STATUS = { ok: "#56B4E9", warning: "#E69F00", failed: "#222222" };
const BASES = { queues: "its own queue", district: "the district's penetration", counts: "its count" };

let period = data.periods[0];
const result = (index) => period.movements[index];
const totals = (junction) => period.junctions[junction];
const middle = (interval, scale = 1) => interval && scale * interval[0];
const figure = (interval, digits = 0, scale = 1) => (interval ? number(scale * interval[0], digits) : "–");
const range = (interval, digits = 0, scale = 1) =>
  interval ? `${number(scale * interval[1], digits)}–${number(scale * interval[2], digits)}` : "";

/** A junction's sums. `part` and `whole` name the counts that say whether one is complete. */
const SUMS = {
  total_delay_vhph: { digits: 1, part: "movements_with_delay", whole: "movements" },
  split_failures_per_h: { digits: 1, part: "lane_groups_with_split_failures", whole: "lane_groups" },
  mean_delay_s: { digits: 0 },
  volume_vph: { digits: 0, part: "movements_with_volume", whole: "movements" },
};

const digitsOf = (interval, name) => (interval?.[0] < 10 ? SUMS[name].digits : 0);

function sumText(junction, name) {
  const [own, { part, whole }] = [totals(junction), SUMS[name]];
  return (own[name] && own[part] < own[whole] ? "≥ " : "") + figure(own[name], digitsOf(own[name], name));
}

const largest = (name, end) => Math.max(1e-9, ...period.junctions.map((own) => own[name]?.[end] ?? 0));
let most = {};

function sumColumn(title, unit, name, bar) {
  const cell = (row) => {
    const interval = totals(row)[name];
    const [at, low, high] = (interval ?? []).map((value) => (100 * value) / most.high);
    const span = bar && interval && el("div", { class: "span" },
      el("i", { style: `left:${low}%;width:${high - low}%` }), el("b", { style: `left:${at}%` }));
    return [el("b", {}, sumText(row, name)), " ", el("span", { class: bar ? "range inline" : "range" }, range(interval, digitsOf(interval, name))), span];
  };
  return { title, unit, cell, key: (row) => middle(totals(row)[name]) };
}

function doubts(junction) {
  const { warnings, movements, movements_with_delay: known } = totals(junction);
  return [known < movements && `${movements - known} of ${movements} without delay`, warnings && counted(warnings, "warning")].filter(Boolean).join(", ");
}

function heatTheme(name, title, note, breaks, ofMovement, ofJunction) {
  return {
    name, title, note,
    classes: [...classNames(breaks).map((text, index) => [HEAT[index], text]), [NO_VALUE, "no estimate"]],
    movement: (index) => classColour(ofMovement(result(index)), breaks, HEAT),
    junction: (junction) => classColour(ofJunction(totals(junction)), breaks, HEAT),
  };
}

const THEMES = [
  heatTheme("Delay", "Mean delay (s/veh)", "A circle is a whole signal, with its rank.", DELAY_BREAKS,
    (own) => middle(own.mean_delay_s), (own) => middle(own.mean_delay_s)),
  {
    name: "Volume",
    title: "Volume (veh/h)",
    heads: ["arrow", "circle"],
    classes: [...BLUES.map((colour, index) => [colour, ...[VOLUME_BREAKS, ENTERING_BREAKS].map((breaks) => classNames(breaks)[index])]), [NO_VALUE, "no estimate"]],
    note: "A circle is all that enters a signal.",
    movement: (index) => classColour(middle(result(index).volume_vph), VOLUME_BREAKS, BLUES),
    junction: (junction) => classColour(middle(totals(junction).volume_vph), ENTERING_BREAKS, BLUES),
  },
  heatTheme("Split failures", "Greens that fail (%)", "A circle shows its worst lane group.", FAILURE_BREAKS,
    (own) => middle(own.split_failure_rate, 100), (own) => middle(own.worst_split_failure_rate, 100)),
  {
    name: "Status",
    title: "Status",
    classes: Object.entries(STATUS).map(([name, colour]) => [colour, name]),
    note: "A circle shows its worst movement.",
    movement: (index) => STATUS[result(index).status],
    junction: (junction) => STATUS[["failed", "warning", "ok"].find((status) => membersOf(junction).some((index) => result(index).status === status))],
  },
];

const summary = (junction) =>
  totals(junction).volume_vph
    ? `${sumText(junction, "volume_vph")} veh/h enter, and lose ${sumText(junction, "total_delay_vhph")} veh-h/h`
    : "No estimate";

const shortName = (index) => (data.movements[index].turnKnown && data.movements[index].label) || data.movements[index].id;

function junctionPanel(junction, diagram) {
  const own = totals(junction);
  const worst = own.worst_split_failure_rate;
  const lanes = membersOf(junction).filter((index) => middle(result(index).split_failure_rate) === middle(worst));
  const failing = worst?.[0] >= 0.01 &&
    ` Split failures are worst for ${lanes.map(shortName).join(", ")}: ${figure(worst, 0, 100)}% of greens (${range(worst, 0, 100)}).`;
  return [
    el("p", { class: "small" }, "Volumes in veh/h", own.warnings > 0 && "; * has a warning", ". Click an arrow for its detail.", failing),
    diagram,
    own.message && el("p", { class: "small" }, own.message),
  ];
}

function movementCard(index) {
  const own = result(index);
  const measures = { volume_vph: ["Volume (veh/h)", 1, 0], ...data.measures, penetration: ["Probes (% of vehicles)", 100, 1] };
  const rows = Object.entries(measures).map(([name, [title, scale, digits]]) =>
    own[name] && el("tr", { "data-measure": name }, el("td", {}, title.replace("-percentile", "")),
      el("td", { class: "n" }, el("b", {}, figure(own[name], digits, scale))), el("td", { class: "n range" }, range(own[name], digits, scale))));
  const facts = [
    `${counted(own.probes, "probe")} in ${number(own.hours, 1)} h${data.periods.length > 1 ? ` (${period.name})` : ""}.`,
    own.basis && ` Its volume rests on ${BASES[own.basis] ?? own.basis}.`,
    own.shares && ` It shares its queue with ${own.shares.join("; ")}.`,
    explorer.map && own.back_of_queue_95th_m && " The band on its path reaches the back of queue.",
  ];
  return [
    el("p", { class: own.status }, el("b", {}, `Status: ${own.status}. `), own.message),
    el("table", {}, rows),
    own.timing && el("p", {}, own.timing),
    el("p", { class: "small" }, facts, " ", own.anchor && el("a", { href: `#m${own.anchor}` }, "Its figures")),
  ];
}

/** Every junction's diagram, each drawn only once it is near the screen or about to be printed. */
class Gallery {
  near = new Set();

  constructor(holder) {
    const order = [...data.junctions.keys()].sort((a, b) => collator.compare(data.junctions[a].name, data.junctions[b].name));
    this.figures = new Map(order.map((junction) => [el("figure", {}, el("h3", {}, data.junctions[junction].name)), junction]));
    holder.replaceChildren(...this.figures.keys());
    const watcher = new IntersectionObserver((changes) => {
      for (const { target, isIntersecting } of changes) {
        this.near[isIntersecting ? "add" : "delete"](target);
        if (isIntersecting) this.draw(target);
      }
    }, { rootMargin: "200px" });
    for (const each of this.figures.keys()) watcher.observe(each);
    addEventListener("beforeprint", () => this.figures.forEach((_, each) => this.draw(each)));
  }

  draw(holder) {
    const junction = this.figures.get(holder);
    const choose = (target) => {
      explorer.choose(target, true);
      byId("card").scrollIntoView({ block: "center" });
    };
    const when = data.periods.length > 1 ? `${period.name}: ` : "";
    holder.replaceChildren(holder.firstChild, el("p", { class: "small" }, when, summary(junction)), drawDiagram(junction, explorer, choose));
  }
}

const gallery = new Gallery(byId("diagrams"));
const explorer = new Explorer({
  themes: THEMES,
  columns: [
    { title: "#", ascending: true, key: (row) => totals(row).rank, cell: (row) => totals(row).rank ?? "–" },
    { title: "Signal", text: true, key: (row) => data.junctions[row].name, cell: (row) => [data.junctions[row].name, el("span", { class: "small" }, doubts(row))] },
    sumColumn("Total delay", "veh-h/h", "total_delay_vhph", true),
    sumColumn("Split failures", "per hour", "split_failures_per_h"),
    sumColumn("Delay", "s/veh", "mean_delay_s"),
    sumColumn("Volume", "veh/h", "volume_vph"),
  ],
  sortedBy: 2,
  mark: (junction) => ({ label: `${totals(junction).rank ?? ""}`, weight: (middle(totals(junction).total_delay_vhph) ?? 0) / most.estimate }),
  queue: (index) => middle(result(index).back_of_queue_95th_m),
  figures(index) {
    const { volume_vph: volume, status } = result(index);
    return [figure(volume) + (status === "warning" ? "*" : ""), volume ? range(volume) : "no estimate"];
  },
  total(movements) {
    const known = movements.map((index) => middle(result(index).volume_vph)).filter((volume) => volume != null);
    return known.length ? (known.length < movements.length ? "≥ " : "") + number(known.reduce((a, b) => a + b)) : "–";
  },
  summary,
  hint(index) {
    const { volume_vph: volume, mean_delay_s: delay, status } = result(index);
    return [volume && `${figure(volume)} veh/h`, delay && `${figure(delay)} s delay`, status].filter(Boolean).join(", ");
  },
  junction: junctionPanel,
  movement: movementCard,
  repainted() {
    byId("diagram-legend").replaceChildren(drawLegend(explorer.theme, false));
    for (const each of gallery.near) gallery.draw(each);
  },
});

function showPeriod(index) {
  period = data.periods[index];
  most = { estimate: largest("total_delay_vhph", 0), high: largest("total_delay_vhph", 2) };
  explorer.refresh();
}

if (byId("period")) {
  fill(byId("period"), { onchange: (event) => showPeriod(event.target.selectedIndex) }, data.periods.map(({ name }) => el("option", {}, name)));
}
showPeriod(0);
