"""Join the nodes of each signalised junction, and tell which signals are its stop lines."""

import heapq
from collections import Counter, defaultdict
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from ptsjax.discovery.graph import Graph
from ptsjax.discovery.routes import Routes
from ptsjax.discovery.waits import FRONT_M, RED_S, STEP
from ptsjax.inputs.junctions import linked
from ptsjax.maps.network import Signal
from ptsjax.movement import Flags, Ints

INSIDE_M = 45.0
"""Nodes of one junction are no further apart: a wide median, or a stop line far set back."""
INSIDE_FROM_BARS_M = 20.0
"""Where links end at stop lines: a shorter one holds no queue of its own."""
FEWEST_PROBES = 3
"""A link with fewer may only be a slip of the matching."""
FEWEST_WAITS, SET_BACK_M = 10, 15.0
"""A node without a signal is looked at if so many probes wait up to this far before it."""


@dataclass(frozen=True)
class Junctions:
    of_node: Ints
    """-1 for a node of none."""
    is_core: Flags
    """For each node: streams meet or part there."""
    signal: Ints
    """For each link, the `Signal` at its end: FACING at a stop line, NEARBY where in doubt."""
    mapped: Flags
    """For each junction: the map shows its signal."""
    inside_m: float


class _Driven:
    """The links that probes use. Driveways and mistakes of the map then join nothing."""

    def __init__(self, graph: Graph, routes: Routes) -> None:
        self.graph = graph
        self.inside_m = INSIDE_FROM_BARS_M if graph.ends_at_bars else INSIDE_M
        self.used = np.bincount(routes.link, minlength=len(graph.links)) >= FEWEST_PROBES
        ends = np.unique(np.sort([graph.start[self.used], graph.end[self.used]], axis=0), axis=1)
        self.branches = np.bincount(ends.ravel(), minlength=graph.nodes) >= 3
        self._arriving: defaultdict[int, list[int]] = defaultdict(list)
        for link in np.flatnonzero(self.used).tolist():
            self._arriving[int(graph.end[link])].append(link)

    def reach(self, link: int, ahead: bool) -> dict[int, tuple[float, int]]:
        """The branching nodes near a link's end, each with its distance and the link to it."""
        graph, node = self.graph, int(self.graph.end[link])
        onward, far = (graph.leaving, graph.end) if ahead else (self._arriving, graph.start)
        heap = [(0.0, node, link) if ahead else (graph.length[link], int(graph.start[link]), link)]
        found, behind = {}, int(graph.start[link]) if ahead else node
        while heap:
            metres, node, by = heapq.heappop(heap)
            if metres <= self.inside_m and node not in found and node != behind:
                found[node] = metres, by
                for each in filter(self.used.__getitem__, onward[node]):
                    heapq.heappush(heap, (metres + graph.length[each], int(far[each]), each))
        return {node: each for node, each in found.items() if self.branches[node]}


def find_junctions(graph: Graph, routes: Routes) -> Junctions:
    driven, count = _Driven(graph, routes), graph.nodes
    signal = np.array([link.signal for link in graph.links])
    has_signal = np.isin(np.arange(count), graph.end[signal != Signal.NONE])
    suspects = _suspects(graph, routes, driven, has_signal)
    signal[suspects[graph.end]] = Signal.FACING
    ahead = _facing(driven, signal)
    core, pairs = _cores(driven, ahead)
    faces = np.isin(np.arange(len(signal)), list(ahead)) & (signal == Signal.NEARBY)
    signal[signal == Signal.CROSSING] = Signal.NEARBY
    signal[faces] = Signal.FACING
    member = has_signal | suspects | core
    short = member[graph.start] & member[graph.end] & (graph.length <= driven.inside_m)
    pairs += zip(graph.start[short].tolist(), graph.end[short].tolist(), strict=True)
    controllers: dict[str, int] = {}
    for link, node in zip(graph.links, graph.end.tolist(), strict=True):
        if link.controller:
            pairs.append((controllers.setdefault(link.controller, node), node))
    of_node = np.full(count, -1)
    groups = [nodes for nodes in linked(count, pairs) if member[nodes[0]]]
    for index, nodes in enumerate(groups):
        of_node[nodes] = index
    mapped = np.array([has_signal[nodes].any() for nodes in groups], bool)
    return Junctions(of_node, core, signal, mapped, driven.inside_m)


def _suspects(graph: Graph, routes: Routes, driven: _Driven, has_signal: Flags) -> Flags:
    """Nodes away from every signal of the map, at which a queue begins."""
    leg = routes.leg[stood := routes.fixes.leaves - routes.fixes.arrives >= RED_S]
    link, at_m, reach_m = routes.link[leg], routes.at_m[stood], SET_BACK_M - FRONT_M[0]
    before = np.bincount(graph.end[link], routes.end_m[leg] - at_m < reach_m, len(has_signal))
    beyond = np.bincount(graph.start[link], at_m - routes.start_m[leg] < reach_m, len(has_signal))
    suspects = driven.branches & (before >= np.maximum(FEWEST_WAITS, STEP * beyond)) & ~has_signal
    if has_signal.any():
        own = np.flatnonzero(suspects[graph.end])
        away = KDTree(graph.tail[has_signal[graph.end]]).query(graph.tail[own])[0]
        suspects[graph.end[own[away < 2 * INSIDE_M]]] = False
    return suspects


def _facing(driven: _Driven, signal: Ints) -> dict[int, dict[int, tuple[float, int]]]:
    """The links that end at a stop line, each with the branching nodes beyond it.

    A signal without a direction belongs to the node that the most signals lead to.
    """
    graph, links = driven.graph, np.flatnonzero((signal != Signal.NONE) & driven.used).tolist()
    ahead = {link: driven.reach(link, ahead=True) for link in links}
    behind = {link: driven.reach(link, ahead=False) for link in links}
    votes = Counter(node for node, _ in {(node, graph.end[k]) for k in links for node in ahead[k]})

    def claim(nodes: dict[int, tuple[float, int]]) -> tuple[int, float]:
        return max(((votes[node], -each[0]) for node, each in nodes.items()), default=(0, 0.0))

    return {
        link: ahead[link]
        for link in links
        if signal[link] == Signal.FACING
        or driven.branches[graph.end[link]]
        or claim(behind[link]) <= max(claim(ahead[link]), (1, 0.0))
    }


def _cores(
    driven: _Driven, ahead: dict[int, dict[int, tuple[float, int]]]
) -> tuple[Flags, list[tuple[int, int]]]:
    """The nodes where signalled streams meet, and each paired with its signals' nodes.

    A side street just beyond a junction is reached by one link only, so it stays outside.
    """
    graph, reached_by = driven.graph, defaultdict(set)
    for nodes in ahead.values():
        for node, (_, link) in nodes.items():
            reached_by[node].add(link)
    core, pairs = np.zeros(graph.nodes, bool), []
    for link, nodes in ahead.items():
        own = [node for node, each in nodes.items() if len(reached_by[node]) > 1 or not each[0]]
        own = own or list(nodes)[: not graph.ends_at_bars]
        core[own] = True
        pairs += [(int(graph.end[link]), node) for node in own]
    return core, pairs
