"""The links that each trip drove, laid end to end on one axis, with its fixes along it."""

from collections import Counter
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ptsjax.discovery.graph import Graph, Ways
from ptsjax.discovery.tracks import Fixes
from ptsjax.movement import Flags, Floats, Ints

APART_M = 2000.0
"""Between routes on the axis, so that no search along one runs into the next."""
POLLED = 200
"""So many trips settle which way most go."""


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

    @cached_property
    def _by_link(self) -> tuple[Ints, Ints]:
        legs = np.argsort(self.link, kind="stable")
        return legs, self.link[legs]

    def driving(self, link: int, onto: int, metres: float) -> int:
        """How many trips drove the one link, and within so many metres the other, by any way."""
        legs, links = self._by_link
        one, other = (legs[slice(*np.searchsorted(links, [at, at + 1]))] for at in (link, onto))
        starts_m = np.append(self.start_m[other], np.inf)
        return int(
            np.sum(starts_m[np.searchsorted(other, one, "right")] - self.end_m[one] < metres)
        )

    def commonest(self, legs: Ints, step: int, metres: float) -> list[int]:
        """The links that most of these legs' trips drove next (1) or before (-1), this far."""
        links: list[int] = []
        far_m, legs = self.end_m if step > 0 else self.start_m, legs[:: len(legs) // POLLED + 1]
        origin = legs
        while True:
            legs = legs + step
            goes_on = self.route.take(legs, mode="wrap") == self.route[origin]
            goes_on &= (legs >= 0) & (legs < len(self.link))
            legs, origin = legs[goes_on], origin[goes_on]
            if not len(legs):
                return links
            driven = self.link[legs]
            links.append(Counter(driven.tolist()).most_common(1)[0][0])
            legs, origin = legs[driven == links[-1]], origin[driven == links[-1]]
            if abs(far_m[legs[0]] - far_m[origin[0]]) >= metres:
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
