"""From matched routes to every junction's movements, and what was left out."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from ptsjax.discovery.graph import Graph
from ptsjax.discovery.junctions import find_junctions
from ptsjax.discovery.lanes import LaneFinder
from ptsjax.discovery.movements import FEWEST_PROBES, Found, LeftOut, list_movements
from ptsjax.discovery.names import junction_name, numbered
from ptsjax.discovery.passages import Passages, find_passages
from ptsjax.discovery.paths import start_of
from ptsjax.discovery.routes import Routes
from ptsjax.discovery.stop_lines import StopLine, Surveyor
from ptsjax.discovery.verdicts import Verdict, in_a_queue, is_signalled, judge
from ptsjax.inputs.store import split_by
from ptsjax.maps.network import Signal
from ptsjax.movement import Ints


@dataclass
class Survey:
    keeps_left: bool
    movements: list[Found] = field(default_factory=list)
    left_out: list[LeftOut] = field(default_factory=list)
    signals_left_out: list[LeftOut] = field(default_factory=list)


def survey(graph: Graph, routes: Routes) -> Survey:
    junctions = find_junctions(graph, routes)
    surveyor = Surveyor(graph, routes, junctions)
    judged = _judge_all(surveyor)
    runs = np.array([verdict.runs for _, verdict in judged.values()] + [False])
    at_signal = runs[junctions.of_node]
    lanes = LaneFinder(surveyor)
    result, arriving = Survey(lanes.keeps_left), dict(split_by(junctions.of_node[graph.end]))
    # Those that run come first, so that they get the names without a number.
    shown = sorted(
        np.flatnonzero(runs[:-1] | junctions.mapped).tolist(), key=lambda at: not runs[at]
    )
    names = numbered([_name(graph, arriving[at], surveyor.traffic, judged[at][0]) for at in shown])
    for at, name in sorted(zip(shown, names, strict=True), key=lambda each: each[1]):
        lines, verdict = judged[at]
        try:
            if verdict.runs:
                starts = [start_of(graph, each.upstream, each.bar_m, at_signal) for each in lines]
                found, left_out = list_movements(name, lines, starts, lanes, verdict.text)
                result.movements += found
                result.left_out += left_out
                continue
        except Exception as error:
            verdict = _failed(error)
        place = graph.tail[arriving[at]].mean(axis=0)
        result.signals_left_out.append(LeftOut(name, place, verdict.text))
    return result


def _judge_all(surveyor: Surveyor) -> dict[int, tuple[list[StopLine], Verdict]]:
    """A signal inside the queue of the junction's next is struck off, and that one is tried."""
    junctions, judged = surveyor.junctions, {}
    again = list(range(len(junctions.mapped)))
    while again:
        passages = find_passages(surveyor.graph, surveyor.routes, junctions)
        rows = dict(split_by(passages.junction))
        for at in again:
            own = passages.where(rows.get(at, np.empty(0, int)))
            judged[at] = _judged(surveyor, own, junctions.mapped[at])
        struck = [(at, k.link) for at in again for k in judged[at][0] if _too_early(surveyor, k)]
        junctions.signal[[link for _, link in struck]] = Signal.NONE
        again = sorted({at for at, _ in struck})
    return judged


def _too_early(surveyor: Surveyor, line: StopLine) -> bool:
    own = line.turns[0].passages
    later = surveyor.junctions.signal[surveyor.routes.link[own.entry[0] + 1 : own.exit[0]]]
    return line.signal == Signal.FACING and Signal.FACING in later and in_a_queue(line)


def _judged(surveyor: Surveyor, own: Passages, mapped: bool) -> tuple[list[StopLine], Verdict]:
    if not len(own):
        return [], Verdict(False, "No probe passes it.")
    try:
        entries = [rows for _, rows in split_by(surveyor.routes.link[own.entry])]
        lines = [
            surveyor.stop_line(own.where(rows))
            for rows in sorted(entries, key=len, reverse=True)
            if len(rows) >= FEWEST_PROBES
        ]
        lines = list(filter(is_signalled, lines))
        return lines, judge(lines, len(own), mapped)
    except Exception as error:
        return [], _failed(error)


def _failed(error: Exception) -> Verdict:
    """Even a fault of ours costs one junction, and not the city."""
    cause = f"{type(error).__name__}: {str(error)[:200]}"
    return Verdict(False, f"ptsjax failed on this junction ({cause}). Please report it.")


def _name(graph: Graph, arriving: Ints, traffic: Ints, lines: list[StopLine]) -> str:
    """Its two busiest streets. A ramp without a name takes that of the road it comes from."""
    nodes = set(graph.end[arriving].tolist())
    links = [*arriving.tolist(), *(link for node in sorted(nodes) for link in graph.leaving[node])]
    streets = Counter[str | None]()
    for link in links:
        streets[graph.links[link].name] += int(traffic[link])
    node = min(graph.links[link].controller or graph.links[link].end for link in arriving)
    further = [graph.links[link].name for line in lines for link in line.upstream[::-1]]
    return junction_name([name for name, _ in streets.most_common()] + further, node)
