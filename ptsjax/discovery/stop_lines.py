"""One stop line of a junction: the turns that probes make from it, and where they wait."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ptsjax.discovery import stop_bars
from ptsjax.discovery.graph import Graph
from ptsjax.discovery.junctions import Junctions
from ptsjax.discovery.offsets import gps_variance, link_offsets
from ptsjax.discovery.passages import Passages
from ptsjax.discovery.paths import Path, Tracer, links_upstream
from ptsjax.discovery.routes import Routes
from ptsjax.discovery.waits import FRONT_M, QUEUE_M, Waits, find_waits
from ptsjax.inputs.store import split_by
from ptsjax.maps.network import Signal
from ptsjax.movement import Floats
from ptsjax.streets.approaches import LANE_ZONE_M

THROUGH_DEGREES, U_TURN_DEGREES = 40.0, 150.0
ENOUGH_WAITS = 10
"""With so many waits of through traffic, those of turns, which also wait for gaps, are not used."""
BEYOND_M = 20.0
"""How far past a signal waits are looked at."""
FRONT_OF_CAR_M = 2.0
"""A bar is at least this far before the middle of the street that it gives way to."""


@dataclass(frozen=True)
class Turn:
    passages: Passages
    path: Path
    degrees: float
    """Positive to the left."""
    beside_m: Floats
    """For each probe that shows it, how far left of the link it drove up to the bar."""

    @property
    def kind(self) -> str:
        if abs(self.degrees) > U_TURN_DEGREES:
            return "u-turn"
        if abs(self.degrees) < THROUGH_DEGREES:
            return "through"
        return "left" if self.degrees > 0 else "right"


@dataclass(frozen=True)
class StopLine:
    link: int
    signal: Signal
    passages: Passages
    turns: list[Turn]
    waits: Waits
    """Of all its passages. Like the two below, they are measured from the link's end."""
    bar_m: float
    mapped_m: float
    upstream: list[int]
    share: float
    """Of its link's probes. The others had passed an earlier stop line of the junction."""

    @cached_property
    def place(self) -> Floats:
        return self.turns[0].path.at(self.bar_m)

    @cached_property
    def heading(self) -> float:
        return self.turns[0].path.arrival(self.bar_m)


class Surveyor:
    def __init__(self, graph: Graph, routes: Routes, junctions: Junctions) -> None:
        self.graph, self.routes, self.junctions = graph, routes, junctions
        self.traffic = np.bincount(routes.link, minlength=len(graph.links))
        self.offsets, self.error_m2 = link_offsets(graph, routes), gps_variance(graph, routes)
        self._tracer = Tracer(graph, routes, self.offsets)

    def stop_line(self, passages: Passages) -> StopLine:
        """From the passages of one entry link. Its busiest turn comes first."""
        graph, routes, is_core = self.graph, self.routes, self.junctions.is_core
        link, origin_m = int(routes.link[passages.entry[0]]), routes.end_m[passages.entry]
        expected, limit_m = stop_bars.AT_BAR, BEYOND_M / 2
        if not graph.ends_at_bars:
            core_m = float(np.median(routes.end_m[passages.core] - origin_m))
            at_centre = is_core[graph.end[link]]
            expected = stop_bars.AT_CENTRE if at_centre else stop_bars.AT_SIGNAL
            limit_m = core_m - FRONT_OF_CAR_M if at_centre or core_m else limit_m
        upstream = links_upstream(graph, routes, passages.entry)
        exits = sorted(split_by(routes.link[passages.exit]), key=lambda each: -len(each[1]))
        turns = [self._turn(passages.where(rows), upstream, expected.at_m) for _, rows in exits]
        through = np.zeros(len(passages), bool)
        for turn, (_, rows) in zip(turns, exits, strict=True):
            through[rows] = turn.kind == "through"
        room_m = np.minimum(passages.room_m - FRONT_M[1], QUEUE_M)
        waits = find_waits(routes, origin_m, -room_m, max(limit_m, 0) + BEYOND_M)
        queued = waits.where(waits.at_m < limit_m + FRONT_M[1]).longest()
        if np.sum(through[queued.passage]) >= ENOUGH_WAITS:
            queued = queued.where(through[queued.passage])
        bar_m = stop_bars.place_bar(queued, expected, limit_m, self.error_m2)
        turns = [
            Turn(
                each.passages, each.path, each.path.turn(bar_m), self._beside(each.passages, bar_m)
            )
            for each in turns
        ]
        share = len(passages) / self.traffic[link]
        signal = Signal(int(np.bincount(passages.signal).argmax()))
        return StopLine(link, signal, passages, turns, waits, bar_m, expected.at_m, upstream, share)

    def _turn(self, own: Passages, upstream: list[int], bar_m: float) -> Turn:
        beside_m = self._beside(own, bar_m)
        middle = float(np.median(np.append(beside_m, self.offsets[upstream[-1]])))
        path = self._tracer.path(own, upstream, middle)
        return Turn(own, path, path.turn(bar_m), beside_m)

    def _beside(self, own: Passages, bar_m: float) -> Floats:
        """One fix for each probe, since its GPS error lasts."""
        zone = np.add.outer(LANE_ZONE_M, self.routes.end_m[own.entry] + bar_m)
        which, fix = self.routes.between(*zone)
        return self.routes.beside_m[fix[np.diff(which, append=-1) != 0]]
