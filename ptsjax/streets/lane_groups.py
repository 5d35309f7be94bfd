"""Movements that stand in the same lanes share one queue. Each probe is marked by its turn."""

import time
from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np

from ptsjax.errors import explain
from ptsjax.inputs.junctions import linked
from ptsjax.inputs.study import Study, Unready
from ptsjax.inputs.trips import Trips
from ptsjax.inputs.windows import Period
from ptsjax.movement import Cycles, Flags, Movement, Tracks
from ptsjax.streets.approaches import (
    Stream,
    among,
    chosen_trips,
    find_approaches,
    find_streams,
)

LANE_M = 3.3
LEAST_GREEN_TOGETHER = 0.5
"""Of the shorter green. Turns that do not run together cannot share a lane."""
SAME_SIGNAL = 0.05
"""The share of the time in which two signals may differ, as their yellows do."""


@dataclass(frozen=True)
class LaneGroups:
    """A study as the estimator takes it: a `Movement` for each lane group and period."""

    study: Study

    @cached_property
    def approaches(self) -> list[list[int]]:
        return find_approaches(self.study)

    def load(self, approach: int) -> list[Movement | Unready]:
        return self.load_movements(self.approaches[approach])

    def load_movements(self, indices: list[int]) -> list[Movement | Unready]:
        study, began = self.study, time.thread_time()
        trips: dict[int, Trips] = {}
        loaded: list[Movement | Unready] = []
        for index in indices:
            try:
                trips[index] = study.trips(index)
            except Exception as error:
                name, text = study.movements[index].id, explain(error).text
                loaded += [Unready(name, period.label, text) for period in study.periods]
        streams = find_streams(study, trips)
        for period in study.periods:
            loaded += self._in_period(streams, period)
        study.loading_s.append(time.thread_time() - began)
        return loaded

    def holding(self, index: int, period: str) -> Movement | Unready:
        """The lane group of the movement at this index."""
        approach = next(at for at, members in enumerate(self.approaches) if index in members)
        name = self.study.movements[index].id
        return next(
            entry
            for entry in self.load(approach)
            if entry.period == period
            and (name in entry.turns if isinstance(entry, Movement) else name == entry.id)
        )

    def _in_period(self, streams: list[Stream], period: Period) -> list[Movement | Unready]:
        study, listed, others = self.study, [], []
        loaded: list[Movement | Unready] = []
        for stream in streams:
            if stream.movement is None:
                others.append(stream)
                continue
            keys = study.movements[stream.movement]
            try:
                listed.append((stream, study.observe(keys, stream.trips, period), keys))
            except Exception as error:
                loaded.append(Unready(keys.id, period.label, explain(error).text))
                others += [stream] * bool(study.approaches)

        def together(one: Any, other: Any) -> bool:
            if one[2].lane_group or other[2].lane_group:
                return bool(one[2].lane_group == other[2].lane_group)
            return (
                _shared_lanes(one[0], other[0]) > 0
                and _green_together(one[1].cycles, other[1].cycles) > LEAST_GREEN_TOGETHER
            )

        pairs = [
            (i, j) for i, j in combinations(range(len(listed)), 2) if together(listed[i], listed[j])
        ]
        groups = [[listed[at] for at in members] for members in linked(len(listed), pairs)]
        joining: list[list[Stream]] = [[] for _ in groups]
        for stream in others if groups else []:
            shared = [max(_overlap(stream, member[0]) for member in group) for group in groups]
            joining[int(np.argmax(shared))] += [stream] * bool(max(shared) > 0.5)
        for group, unlisted in zip(groups, joining, strict=True):
            try:
                loaded.append(self._merged(group, unlisted, period))
            except Exception as error:
                loaded += [
                    Unready(keys.id, period.label, explain(error).text) for *_, keys in group
                ]
        return loaded

    def _merged(self, group: list[Any], unlisted: list[Stream], period: Period) -> Movement:
        """The busiest movement gives the signal and the stop bar."""
        streams, alone, keys = zip(*group, strict=True)
        name = keys[0].lane_group or "+".join(each.id for each in keys)
        if len(group) == 1 and not unlisted:
            return replace(
                alone[0], id=name, turns={keys[0].id: np.ones(len(alone[0].tracks.first), bool)}
            )
        order = np.argsort([len(each.tracks.first) for each in alone], kind="stable")
        bar_m = streams[order[-1]].ahead_m
        everyone = [
            replace(each.trips, tracks=each.trips.from_bar(bar_m - each.ahead_m), stop_bar_m=0.0)
            for each in (*(streams[at] for at in order[::-1]), *unlisted)
        ]
        merged = self.study.observe(
            keys[order[-1]], _joined(everyone, distinct=bool(self.study.approaches)), period
        )
        kept = replace(everyone[0], tracks=merged.tracks, vehicle=merged.vehicles)
        turns: dict[str, Flags] = {
            each.id: among(kept, stream.trips) for each, stream in zip(keys, streams, strict=True)
        }
        stated = {name: value for at in order for name, value in alone[at].stated.items()}
        lanes = _lanes(streams) if self.study.approaches else max(each.lanes for each in keys)
        # Turns that share lanes wait for each other, so their inferred greens differ by that.
        given = tuple(each for each in alone if not each.doubt)
        return replace(
            merged,
            id=name,
            lanes=lanes,
            stated=stated,
            turns=turns,
            inputs=merged.inputs | _unused_signals(alone[order[-1]], given),
            lanes_guessed=any(each.lanes_guessed for each in keys),
        )


def _unused_signals(busiest: Movement, members: tuple[Movement, ...]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for each in members:
        green = _greens(busiest.cycles, each.cycles)
        if np.mean(green[0] != green[1]) > SAME_SIGNAL:
            apart = _green_together(busiest.cycles, each.cycles) <= LEAST_GREEN_TOGETHER
            found.setdefault("green_apart" if apart else "green_otherwise", []).append(each.id)
    return found and found | {"signal_of": busiest.id}


def _overlap(one: Stream, other: Stream) -> float:
    """In lanes."""
    return (one.lanes + other.lanes) / 2 - abs(one.across_m - other.across_m) / LANE_M


def _shared_lanes(one: Stream, other: Stream) -> int:
    return min(round(_overlap(one, other)), one.lanes, other.lanes)


def _lanes(streams: tuple[Stream, ...]) -> int:
    """The widest movement's, and those that others add on either side of it."""
    widest = max(streams, key=lambda stream: (stream.lanes, len(stream.trips.vehicle)))
    added = {True: 0, False: 0}
    for stream in streams:
        left = stream.across_m > widest.across_m
        added[left] = max(added[left], stream.lanes - _shared_lanes(stream, widest))
    return widest.lanes + sum(added.values())


def _greens(one: Cycles, other: Cycles) -> Flags:
    """Whether each is green, at moments spread over the time that both cover."""
    time = np.linspace(max(one.red[0], other.red[0]), min(one.end[-1], other.end[-1]), 4099)
    return np.array([time >= each.green[each.at(time)] for each in (one, other)])


def _green_together(one: Cycles, other: Cycles) -> float:
    green = _greens(one, other)
    return float(green.all(axis=0).sum() / max(green.sum(axis=1).min(), 1))


def _joined(parts: list[Trips], distinct: bool) -> Trips:
    """With `distinct`, a trip that fits several paths is taken once."""
    kept = parts[:1]
    for part in parts[1:]:
        repeated = np.any([among(part, earlier) for earlier in kept], axis=0) & distinct
        kept.append(chosen_trips(part, ~repeated))
    before = np.cumsum([0, *(len(part.vehicle) for part in kept)])
    columns = [
        (part.tracks.trip + offset, part.tracks.time, part.tracks.distance, part.tracks.speed)
        for part, offset in zip(kept, before, strict=False)
    ]
    return replace(
        parts[0],
        tracks=Tracks(*map(np.concatenate, zip(*columns, strict=True))),
        vehicle=np.concatenate([part.vehicle for part in kept]),
        dropped_rows=sum((part.dropped_rows for part in parts), Counter()),
    )
