"""Each drive through a junction, from the stop line that it passed to the link that it left by."""

from dataclasses import dataclass

import numpy as np

from ptsjax.discovery.graph import Graph
from ptsjax.discovery.junctions import Junctions
from ptsjax.discovery.routes import Routes
from ptsjax.maps.network import Signal
from ptsjax.movement import Flags, Floats, Ints

SEEN_M = 15.0
"""A route must be seen this far before and after a junction: its very ends are guesses."""


@dataclass(frozen=True)
class Passages:
    junction: Ints
    entry: Ints
    """The leg that ends at the stop line."""
    core: Ints
    """The leg that ends where streams first meet, or else the entry."""
    exit: Ints
    """The first leg after the junction."""
    room_m: Floats
    """Back to the stop line before. A probe that stands further back waits for that one."""
    signalled: Flags
    """False for a turn that the map shows to run free."""
    signal: Ints
    """The surest `Signal` on its way through."""

    def where(self, rows: Flags | Ints) -> "Passages":
        return Passages(*(column[rows] for column in vars(self).values()))

    def __len__(self) -> int:
        return len(self.entry)


def find_passages(graph: Graph, routes: Routes, junctions: Junctions) -> Passages:
    # Each leg that ends at a junction's node, and is followed by another.
    junction = junctions.of_node[graph.end][routes.link[:-1]]
    leg = np.flatnonzero((junction >= 0) & (np.diff(routes.route) == 0))
    junction, link = junction[leg], routes.link[leg]
    apart_m = routes.end_m[leg] - routes.start_m[np.roll(leg, 1) + 1]
    begins = (np.diff(junction, prepend=-1) != 0) | (apart_m > junctions.inside_m) | (apart_m < 0)
    first, visit = np.flatnonzero(begins), np.cumsum(begins) - 1
    last = np.append(first[1:], len(leg))[: len(first)] - 1
    signal, is_core = junctions.signal[link], junctions.is_core[graph.end[link]]
    surest = np.maximum.reduceat(signal, first)

    def earliest(rows: Flags) -> Ints:
        return np.minimum.reduceat(np.where(rows, np.arange(len(leg)), len(leg)), first)

    if not graph.ends_at_bars:
        # A doubtful signal on the way out is the stop line of those who come the other way.
        leaving = np.arange(len(leg)) > earliest(is_core)[visit]
        signal = np.where(leaving & (signal == Signal.NEARBY), Signal.NONE, signal)
    # The surest signal on the way counts. With none, the map may have forgotten this approach's.
    stops = signal == np.maximum.reduceat(signal, first)[visit]
    stops &= (signal != Signal.NONE) | (is_core & (not graph.ends_at_bars))
    first_stop = earliest(stops)
    core = earliest(is_core & (np.arange(len(leg)) >= first_stop[visit]))
    # Of a crossing and a stop line one after the other, the queue begins at the second.
    before_core = stops & (np.arange(len(leg)) <= core[visit])
    entry = np.maximum.reduceat(np.where(before_core, np.arange(len(leg)), -1), first)
    if graph.ends_at_bars:
        entry = np.where(entry < 0, entry, first_stop)
    core = np.where(core < len(leg), core, entry)
    entry, core, exit_, junction, surest = (
        each[entry >= 0] for each in (leg[entry], leg[core], leg[last] + 1, junction[first], surest)
    )
    seen_from, seen_to = (each[routes.route[entry]] for each in routes.seen_m)
    seen = (seen_from < routes.end_m[entry] - SEEN_M) & (seen_to > routes.start_m[exit_] + SEEN_M)
    signalled = _signalled(graph, routes.link[entry], routes.link[entry + 1])
    bars_m = np.append(
        -np.inf, routes.end_m[entry[junctions.signal[routes.link[entry]] == Signal.FACING]]
    )
    room_m = routes.end_m[entry] - bars_m[np.searchsorted(bars_m, routes.end_m[entry]) - 1]
    return Passages(junction, entry, core, exit_, room_m, signalled, surest).where(seen)


def _signalled(graph: Graph, link: Ints, onto: Ints) -> Flags:
    count = len(graph.links)
    turns, which = np.unique(link.astype(np.int64) * count + onto, return_inverse=True)
    listed = [
        (graph.links[one].signal, graph.links[one].exits.get(graph.links[other].id or ""))
        for one, other in zip(*np.divmod(turns, count), strict=True)
    ]
    return np.array([not (signal and each) or each.signalled for signal, each in listed], bool)[
        which
    ]
