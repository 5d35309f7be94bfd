"""A movement's path: the links that most of its probes drive, moved across to where they drive."""

from dataclasses import dataclass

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

    def at(self, along: Floats | float) -> Floats:
        return np.transpose([np.interp(along, self.along, each) for each in self.vertices.T])

    def cut(self, low_m: float, high_m: float) -> Floats:
        inner = self.vertices[(self.along > low_m) & (self.along < high_m)]
        return np.vstack([self.at(low_m), inner, self.at(high_m)])

    def around(self, bar_m: float) -> Floats:
        """The part to draw. It ends where it would turn back beside itself, as at a hairpin."""
        steps, middle = np.diff(self.vertices, axis=0), (self.along[1:] + self.along[:-1]) / 2
        headings = np.degrees(np.arctan2(steps[:, 1], steps[:, 0]))
        low_m, high_m = bar_m - UPSTREAM_M, self.exit_m + DOWNSTREAM_M
        before = (middle < bar_m - LEAST_UPSTREAM_M) & _opposed(headings, self.arrival(bar_m))
        after = (middle > self.exit_m + TURN_M[1]) & _opposed(headings, self.departure())
        low_m = self.along[1:][before].max(initial=low_m)
        return self.cut(
            min(low_m, bar_m - LEAST_UPSTREAM_M), self.along[:-1][after].min(initial=high_m)
        )

    def heading(self, low_m: float, high_m: float) -> float:
        """In degrees, anticlockwise from east."""
        east, north = self.at(high_m) - self.at(low_m)
        return float(np.degrees(np.arctan2(north, east)))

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


def links_upstream(
    graph: Graph, routes: Routes, entry: Ints, bar_m: float, at_signal: Flags
) -> list[int]:
    """Down to the entry link, from the signal before, whose queue is not this one's."""
    links = [int(routes.link[entry[0]])]
    metres = graph.length[links[0]] + bar_m
    for link in routes.commonest(entry, -1, UPSTREAM_M - bar_m):
        if metres >= UPSTREAM_M or (metres >= LEAST_UPSTREAM_M and at_signal[graph.end[link]]):
            break
        links.append(link)
        metres += graph.length[link]
    return links[::-1]


def lay_path(
    graph: Graph,
    routes: Routes,
    own: Passages,
    upstream: list[int],
    offsets: Floats,
    beside_m: float,
) -> Path:
    """`beside_m` is where this movement's probes are on the entry link."""
    inner_m = routes.start_m[own.exit] - routes.end_m[own.entry]
    exit_m = float(np.quantile(inner_m, 0.5, method="lower"))
    links = np.array(upstream + routes.commonest(own.entry, 1, exit_m + DOWNSTREAM_M))
    end_m = np.cumsum(graph.length[links] + np.append(0, graph.gap(links[:-1], links[1:])))
    start_m = end_m - graph.length[links] - end_m[len(upstream) - 1]
    vertices, along = [], []
    for at, link in enumerate(links):
        shape = graph.links[link].shape
        run = np.append(0, np.cumsum(lengths(np.diff(shape, axis=0))))
        corner = 0.0 if graph.ends_at_bars else min(CORNER_M, run[-1] / 3)
        kept = np.concatenate(
            [[corner], run[(run > corner) & (run < run[-1] - corner)], [run[-1] - corner]]
        )
        points = np.transpose([np.interp(kept, run, each) for each in shape.T])
        ahead = np.gradient(points, axis=0)
        left = ahead[:, ::-1] * (-1, 1) / np.maximum(lengths(ahead), 1e-9)[:, None]
        vertices.append(points + left * (beside_m if at == len(upstream) - 1 else offsets[link]))
        along.append(start_m[at] + kept)
    return Path(np.concatenate(vertices), np.concatenate(along), exit_m)
