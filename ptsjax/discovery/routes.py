"""The links that each trip drove, laid end to end on one axis, with its fixes along it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ptsjax.discovery.graph import Graph, Ways
from ptsjax.discovery.tracks import Fixes
from ptsjax.movement import Flags, Floats, Ints

APART_M = 2000.0
"""Between routes on the axis, so that no search along one runs into the next."""


@dataclass(frozen=True)
class Routes:
    """A leg is one drive along one link. The first four arrays have an entry for each."""

    link: Ints
    route: Ints
    start_m: Floats
    end_m: Floats
    fixes: Fixes
    leg: Ints
    at_m: Floats
    beside_m: Floats
    """Of each fix: its leg, its place on the axis, and how far left of the link it lay."""

    @cached_property
    def reached_m(self) -> Floats:
        """As `at_m`, but never falling, so that it can be searched."""
        return np.maximum.accumulate(self.at_m)

    @cached_property
    def seen_m(self) -> tuple[Floats, Floats]:
        """Where each route's first and last fixes lie."""
        first = np.flatnonzero(np.diff(self.route[self.leg], prepend=-1))
        return self.at_m[first], self.reached_m[np.append(first[1:], len(self.leg)) - 1]

    def between(self, low_m: Floats, high_m: Floats) -> tuple[Ints, Ints]:
        """The fixes in each of these stretches: the stretch's index, and the fix's."""
        first, end = np.searchsorted(self.reached_m, [low_m, high_m])
        count = np.maximum(end - first, 0)
        which = np.repeat(np.arange(len(first)), count)
        return which, np.arange(len(which)) + (first - np.cumsum(count) + count)[which]

    def commonest(self, legs: Ints, step: int, metres: float) -> list[int]:
        """The links that most of these legs' trips drove next (1) or before (-1), this far."""
        links: list[int] = []
        origin = (self.end_m if step > 0 else self.start_m)[legs]
        while True:
            inside = (legs + step >= 0) & (legs + step < len(self.link))
            legs, origin = legs[inside], origin[inside]
            goes_on = self.route[legs + step] == self.route[legs]
            legs, origin = legs[goes_on] + step, origin[goes_on]
            if not len(legs):
                return links
            values, counts = np.unique(self.link[legs], return_counts=True)
            links.append(int(values[counts.argmax()]))
            legs, origin = (each[self.link[legs] == links[-1]] for each in (legs, origin))
            if abs((self.end_m if step > 0 else self.start_m)[legs[0]] - origin[0]) >= metres:
                return links


def lay_routes(
    graph: Graph, ways: Ways, fixes: Fixes, link: Ints, along: Floats, beside: Floats, joined: Flags
) -> Routes:
    """Fill in the links that were driven between two fixes."""
    opens = ~joined | (link != np.roll(link, 1))
    heads = np.flatnonzero(opens)
    skipped, count = [], np.ones(len(heads), np.int64)
    which = np.flatnonzero(joined[heads])
    source, current = link[heads[which] - 1], link[heads[which]]
    while len(which):
        current = ways.previous[ways.find(source, current)]
        more = (current != source) & (current >= 0)
        which, source, current = which[more], source[more], current[more]
        skipped.append((which, current))
        count[which] += 1
    leg = np.cumsum(count) - 1
    links = np.empty(leg[-1] + 1, np.int64)
    links[leg] = link[heads]
    for back, (which, current) in enumerate(skipped, 1):
        links[leg[which] - back] = current
    begins = np.zeros(len(links), bool)
    begins[leg[~joined[heads]]] = True
    end_m = np.cumsum(
        np.where(begins, APART_M, graph.gap(np.roll(links, 1), links)) + graph.length[links]
    )
    start_m, leg = end_m - graph.length[links], leg[np.cumsum(opens) - 1]
    route = np.cumsum(begins) - 1
    return Routes(links, route, start_m, end_m, fixes, leg, start_m[leg] + along, beside)
