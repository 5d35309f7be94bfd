"""The lanes from which each turn is made, and so which turns share a queue."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from ptsjax.discovery.lane_counts import guess_lanes
from ptsjax.discovery.offsets import keeps_left
from ptsjax.discovery.stop_lines import StopLine, Surveyor, Turn
from ptsjax.maps.network import Link
from ptsjax.streets.approaches import ACROSS_NOISE_M
from ptsjax.streets.lane_groups import LANE_M

POCKET_ODDS = {True: 1.0, False: -1.0}
"""Judgement: the log odds that a turn has a lane of its own, if it crosses oncoming traffic."""
UNEVEN_M = 0.8
"""Lanes fill unevenly, which moves the middle of a turn's probes by about this."""


class Lanes(NamedTuple):
    used: frozenset[int]
    guessed: bool


class LaneFinder:
    def __init__(self, surveyor: Surveyor) -> None:
        self._graph, self._routes = surveyor.graph, surveyor.routes
        self._error_m2 = surveyor.error_m2
        self.keeps_left = keeps_left(surveyor.graph, surveyor.routes, surveyor.offsets)

    def of(self, line: StopLine) -> list[Lanes]:
        """For each of its turns."""
        link = self._at_bar(line)
        stated = [self._listed(line, turn) or _painted(link, turn, line) for turn in line.turns]
        count = link.lanes or guess_lanes(line, self._routes, link.rank, self._error_m2)
        if any(stated):
            # A turn that the map lacks is made from the lane of the turn that is most like it.
            known = [(turn, own) for turn, own in zip(line.turns, stated, strict=True) if own]
            return [
                Lanes(own or self._beside(turn, known), guessed=not own and count > 1)
                for turn, own in zip(line.turns, stated, strict=True)
            ]
        used = self._shared_out(line.turns, count)
        # The number of lanes in a queue is sure only if the queue takes them all.
        sure = link.lanes and any(len(each) == count for each in used)
        return [Lanes(each, guessed=not sure) for each in used]

    def _at_bar(self, line: StopLine) -> Link:
        """The link in which the first cars stand."""
        back_m = LANE_M - line.bar_m
        for link in line.upstream[::-1]:
            back_m -= self._graph.length[link]
            if back_m < 0 or self._graph.ends_at_bars or self._graph.links[link].arrows:
                break
        return self._graph.links[link]

    def _listed(self, line: StopLine, turn: Turn) -> frozenset[int]:
        onto = Counter(self._routes.link[turn.passages.entry + 1].tolist()).most_common(1)[0][0]
        listed = self._graph.links[line.link].exits.get(self._graph.links[onto].id or "")
        return listed.lanes if listed else frozenset()

    def _side(self, turn: Turn) -> float:
        """Its angle, with a turn back on the side of the oncoming traffic."""
        return turn.degrees if turn.kind != "u-turn" else -180 if self.keeps_left else 180

    def _beside(self, turn: Turn, known: list[tuple[Turn, frozenset[int]]]) -> frozenset[int]:
        other, lanes = min(known, key=lambda each: abs(self._side(each[0]) - self._side(turn)))
        if turn.kind == "through":
            return lanes
        return frozenset([min(lanes) if self._side(turn) > self._side(other) else max(lanes)])

    def _shared_out(self, turns: list[Turn], count: int) -> list[frozenset[int]]:
        """Numbered from the left. The main turn takes every lane that is not another's own."""
        main = next((turn for turn in turns if turn.kind == "through"), turns[0])
        lanes, outer = list(range(count)), {True: 0, False: count - 1}
        room = self._graph.links[self._routes.link[main.passages.exit[0]]].lanes or count
        for left in (not self.keeps_left, self.keeps_left):
            own = [t for t in turns if t is not main and (self._side(t) > self._side(main)) == left]
            if (
                own
                and len(lanes) > 1
                and (
                    len(lanes) > room
                    or main.kind != "through"
                    or self._has_pocket(own[0], main, len(lanes), left)
                )
            ):
                lanes.remove(outer[left])
        return [
            frozenset(lanes if turn is main else [outer[self._side(turn) > self._side(main)]])
            for turn in turns
        ]

    def _has_pocket(self, turn: Turn, main: Turn, count: int, left: bool) -> bool:
        """With one, its probes lie half a lane further from those of the main turn."""
        odds = POCKET_ODDS[left != self.keeps_left]
        if len(turn.beside_m) and len(main.beside_m):
            apart = (turn.beside_m.mean() - main.beside_m.mean()) * (1 if left else -1)
            variance = UNEVEN_M**2 + ACROSS_NOISE_M**2 * sum(
                1 / len(t.beside_m) for t in (turn, main)
            )
            shared, own = np.array([count - 1, count]) * LANE_M / 2
            odds += ((apart - shared) ** 2 - (apart - own) ** 2) / (2 * variance)
        return odds > 0


def _painted(link: Link, turn: Turn, line: StopLine) -> frozenset[int]:
    """The lanes whose arrows show this turn."""
    shown = frozenset().union(*link.arrows)
    kind = turn.kind
    # On a skewed junction, a bend may be painted as a turn, or a turn as straight on.
    if kind not in shown and kind != "u-turn":
        kind = "through" if kind != "through" else "left" if turn.degrees > 0 else "right"
        if any(other.kind == kind for other in line.turns):
            return frozenset()
    return frozenset(lane for lane, arrows in enumerate(link.arrows) if kind in arrows)
