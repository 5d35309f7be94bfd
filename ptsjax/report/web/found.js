// The page of `ptsjax discover`: what was found, and what was left out.

const PROBE_BREAKS = [20, 50, 150, 500];
const [KNOWN, GUESSED] = ["#0072B2", "#E69F00"];
const LEFT_OUT = data.leftOut.length ? [["✕", "left out"]] : [];
const probesOf = (movements) => movements.reduce((sum, index) => sum + data.found[index].probes, 0);
const probes = data.junctions.map((_, junction) => probesOf(membersOf(junction)));
const mostProbes = Math.max(1, ...probes);
const guesses = (junction) => membersOf(junction).filter((index) => data.found[index].guessed).length;
const lanesOf = (index) => counted(data.found[index].lanes, "lane") + (data.found[index].guessed ? "?" : "");
const countColumn = (title, unit, key) => ({ title, unit, key, cell: (row) => number(key(row)) });
const textColumn = (title, key) => ({ title, text: true, key, cell: key });
const summary = (junction) => `${counted(membersOf(junction).length, "movement")}, ${counted(probes[junction], "probe")}`;

const explorer = new Explorer({
  showPaths: true,
  themes: [
    {
      name: "Lanes",
      title: "Number of lanes",
      classes: [[KNOWN, "known"], [GUESSED, "a guess"], ...LEFT_OUT],
      note: "A circle is orange if any is a guess.",
      movement: (index) => (data.found[index].guessed ? GUESSED : KNOWN),
      junction: (junction) => (guesses(junction) ? GUESSED : KNOWN),
    },
    {
      name: "Probes",
      title: "Probes of a movement",
      classes: [...classNames(PROBE_BREAKS).map((name, index) => [BLUES[index], name]), ...LEFT_OUT],
      note: "A circle shows the mean of its movements.",
      movement: (index) => classColour(data.found[index].probes, PROBE_BREAKS, BLUES),
      junction: (junction) => classColour(probes[junction] / membersOf(junction).length, PROBE_BREAKS, BLUES),
    },
  ],
  columns: [
    textColumn("Signal", (row) => data.junctions[row].name),
    countColumn("Movements", "", (row) => membersOf(row).length),
    countColumn("Lanes guessed", "movements", guesses),
    countColumn("Probes", "", (row) => probes[row]),
  ],
  sortedBy: 3,
  mark: (junction) => ({ weight: probes[junction] / mostProbes }),
  figures: (index) => [number(data.found[index].probes), lanesOf(index)],
  total: (movements) => number(probesOf(movements)),
  summary,
  hint: (index) => `${counted(data.found[index].probes, "probe")}, ${lanesOf(index)}`,
  junction: (junction, diagram) => [
    el("p", {}, summary(junction)),
    diagram,
    el("p", { class: "small" }, "Probes that made each turn. A question mark means that its lanes are a guess. Click an arrow for more."),
  ],
  movement(index) {
    const found = data.found[index];
    const facts = [
      ["Probes", number(found.probes)],
      ["Lanes", `${found.lanes}${found.guessed ? ", a guess" : ""}`],
      ["Lane group", found.lane_group],
      ["Signal", found.signal === "infer" ? "to be inferred from the probes" : found.signal],
    ];
    const rows = facts.map(([name, value]) => value && el("tr", {}, el("td", { class: "name" }, name), el("td", {}, value)));
    return [el("table", {}, rows), found.note && el("p", {}, found.note)];
  },
  spot: (spot) => [el("h3", {}, data.leftOut[spot].name), el("p", {}, el("b", {}, "Left out. "), data.leftOut[spot].reason)],
  chose(target) {
    if (target) showList(target.spot == null ? 0 : 1);
    leftOut.mark(target?.spot);
  },
});

const leftOut = new SortedTable(
  byId("left-out"),
  [textColumn("Place", (row) => data.leftOut[row].name), textColumn("Why it was left out", (row) => data.leftOut[row].reason)],
  0,
  (spot) => explorer.choose({ spot }, true),
);
const showList = makeSwitch(byId("tabs"), [`Found (${data.junctions.length})`, `Left out (${data.leftOut.length})`], (tab) => {
  byId("ranking").hidden = tab !== 0;
  byId("left-out").hidden = tab !== 1;
  explorer.table.mark(explorer.chosen.junction);
});
leftOut.fill(data.leftOut.length);
explorer.refresh();
if (!data.junctions.length) showList(1);
