"""A movement's path: the links that most of its probes drive, moved across to where they drive."""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np

from ptsjax.discovery.graph import Graph
from ptsjax.discovery.passages import Passages
from ptsjax.discovery.routes import Routes
from ptsjax.discovery.tracks import lengths
from ptsjax.inputs.headings import OPPOSED
from ptsjax.movement import Flags, Floats, Ints

UPSTREAM_M = 300.0
"""Forty cars in a lane."""
LEAST_UPSTREAM_M = 50.0
"""Even through the signal before, since `estimate` needs points well before the bar."""
DOWNSTREAM_M = 80.0
"""Past the junction's last node."""
CORNER_M = 4.0
"""A link that runs to a junction's centre is cut this much short, which rounds the turn."""
TURN_M = (5.0, 30.0)
"""A turn's angle is between the headings over this stretch before its bar and after its exit."""


@dataclass(frozen=True)
class Path:
    vertices: Floats
    along: Floats
    """Of each vertex, from the end of the entry link, as the map measures it."""
    exit_m: float
    last_link: int

    def at(self, along: Floats | float) -> Floats:
        return np.array([np.interp(along, self.along, self.vertices[:, at]) for at in (0, 1)]).T

    def cut(self, low_m: float, high_m: float) -> Floats:
        inner = self.vertices[(self.along > low_m) & (self.along < high_m)]
        return np.vstack([self.at(low_m), inner, self.at(high_m)])

    def around(self, low_m: float, bar_m: float) -> Floats:
        """The part to draw. It ends where it would turn back beside itself, as at a hairpin."""
        steps, middle = np.diff(self.vertices, axis=0), (self.along[1:] + self.along[:-1]) / 2
        headings = np.degrees(np.arctan2(steps[:, 1], steps[:, 0]))
        high_m = self.exit_m + DOWNSTREAM_M
        before = (middle < bar_m - LEAST_UPSTREAM_M) & _opposed(headings, self.arrival(bar_m))
        after = (middle > self.exit_m + TURN_M[1]) & _opposed(headings, self.departure())
        low_m = self.along[1:][before].max(initial=low_m)
        return self.cut(
            min(low_m, bar_m - LEAST_UPSTREAM_M), self.along[:-1][after].min(initial=high_m)
        )

    def heading(self, low_m: float, high_m: float) -> float:
        """In degrees, anticlockwise from east."""
        east, north = self.at(high_m) - self.at(low_m)
        return math.degrees(math.atan2(north, east))

    def arrival(self, bar_m: float) -> float:
        return self.heading(bar_m - TURN_M[1], bar_m - TURN_M[0])

    def departure(self) -> float:
        return self.heading(self.exit_m + TURN_M[0], self.exit_m + TURN_M[1])

    def turn(self, bar_m: float) -> float:
        """In degrees, positive to the left."""
        return angle_between(self.arrival(bar_m), self.departure())


def _opposed(headings: Floats, heading: float) -> Flags:
    return np.cos(np.radians(headings - heading)) < OPPOSED


def angle_between(heading: float, onto: float) -> float:
    return (onto - heading + 180) % 360 - 180


def links_upstream(graph: Graph, routes: Routes, entry: Ints) -> list[int]:
    """In the order driven, down to the entry link."""
    link = int(routes.link[entry[0]])
    rest_m = UPSTREAM_M + LEAST_UPSTREAM_M - graph.length[link]
    return [*(routes.commonest(entry, -1, rest_m)[::-1] if rest_m > 0 else []), link]


def start_of(graph: Graph, upstream: list[int], bar_m: float, at_signal: Flags) -> float:
    """A path starts at the signal before, whose queue is not this one's."""
    links = np.array(upstream[::-1])
    start_m = -np.cumsum(graph.length[links] + np.append(0, graph.gap(links[1:], links[:-1])))
    far = at_signal[graph.start[links]] & (start_m <= bar_m - LEAST_UPSTREAM_M)
    return float(start_m[far].max(initial=bar_m - UPSTREAM_M))


class Tracer:
    def __init__(self, graph: Graph, routes: Routes, offsets: Floats) -> None:
        self._graph, self._routes, self._offsets = graph, routes, offsets
        self._outline = cache(self._find_outline)

    def path(self, own: Passages, upstream: list[int], beside_m: float) -> Path:
        """`beside_m` is where this movement's probes are on the entry link."""
        graph, routes = self._graph, self._routes
        exit_m = float(np.sort(routes.start_m[own.exit] - routes.end_m[own.entry])[len(own) // 2])
        links = np.array(upstream + routes.commonest(own.entry, 1, exit_m + DOWNSTREAM_M))
        end_m = np.cumsum(graph.length[links] + np.append(0, graph.gap(links[:-1], links[1:])))
        start_m = end_m - graph.length[links] - end_m[len(upstream) - 1]
        offsets = self._offsets[links]
        offsets[len(upstream) - 1] = beside_m
        outlines = [self._outline(link) for link in links.tolist()]
        which = np.repeat(np.arange(len(links)), [len(each) for each in outlines])
        along, vertices, left = np.split(np.concatenate(outlines), [1, 3], axis=1)
        return Path(
            vertices + left * offsets[which, None], along[:, 0] + start_m[which], exit_m, links[-1]
        )

    def _find_outline(self, link: int) -> Floats:
        """For each vertex: its distance along the link, its place, and which way is left."""
        shape = self._graph.links[link].shape
        steps = np.diff(shape, axis=0)
        run = np.append(0, np.cumsum(lengths(steps)))
        corner = 0.0 if self._graph.ends_at_bars else min(CORNER_M, run[-1] / 3)
        along = np.array(
            [corner, *run[(run > corner) & (run < run[-1] - corner)], run[-1] - corner]
        )
        x, y = (np.interp(along, run, each) for each in shape.T)
        ahead = (steps / lengths(steps)[:, None])[np.searchsorted(run[1:-1], along)]
        return np.column_stack([along, x, y, -ahead[:, 1], ahead[:, 0]])
