"""What a probe shows of a signal that nobody told us: when its stop bar was blocked, and when not.

Stopping and starting travel up a queue as waves. So one who stands some way back shows the bar
as it was a little earlier.
"""

from dataclasses import dataclass, fields

import numpy as np

from ptsjax.motion import Motion, cruising_speed, find_stops, measure_motion, measure_receiver
from ptsjax.movement import Flags, Floats, Ints, Tracks

RELEASE, BLOCKED, CROSSING = range(3)
WAVE_MPS, ACCELERATION = 6.0, 2.0
BRAKING_S = 2.5
"""A vehicle comes to rest this long after it would have passed that place."""
START_NOISE_S, WAVE_NOISE = 1.2, 0.15
"""Drivers react differently, and each row ahead adds to that."""
PAST_BAR_M = 8.0
"""Who stands further on is inside the junction, whatever the GPS error."""
CREEP_M = 12.0
"""Two car lengths. A shorter move only closes up the queue."""
LAST_WAITS = 2
"""The earlier waits of a long crawl say less and less of this signal."""
EMPTY_M = 30.0
"""A queue fills from the front, so stops behind this much road where nobody stands are not its."""
UNDER_WAY_M = 15.0
"""Without a speed, a start shows through GPS error only after this far."""
TOO_NEAR_M, TOO_FAST_MPS = 25.0, 7.0
"""A track that ends this near the bar, at this speed, went on through."""
LONGEST_GUESS_S = 6.0
"""A crossing that is timed worse than this says nothing of a green's end."""


@dataclass(frozen=True)
class Waits:
    """Spells of standing in the queue at the bar, in order of trip and time."""

    trip: Ints
    back_m: Floats
    began: Floats
    began_back_m: Floats
    ended: Floats
    """NaN where the track ends first."""
    sd_s: Floats

    def __getitem__(self, index: Flags) -> "Waits":
        return Waits(*(getattr(self, field.name)[index] for field in fields(self)))

    def started(self) -> Floats:
        """When each one's start-up wave left the bar, at its usual speed."""
        return self.ended - np.maximum(self.back_m, 0) / WAVE_MPS


@dataclass(frozen=True)
class Events:
    kind: Ints
    movement: Ints
    time: Floats
    """At the stop bar, if waves run at their usual speed."""
    back_m: Floats
    sd_s: Floats

    def __len__(self) -> int:
        return len(self.kind)

    def __getitem__(self, index: Ints | Flags) -> "Events":
        return Events(*(getattr(self, field.name)[index] for field in fields(self)))

    def lag_s(self, wave_mps: float) -> Floats:
        """What to take off each time if waves run at this speed."""
        return self.back_m * (1 / wave_mps - 1 / WAVE_MPS)


def find_waits(tracks: Tracks, motion: Motion, reach_m: float = np.inf) -> Waits:
    """`reach_m` is as far back as this signal's queue can be told from another's."""
    stops = find_stops(tracks, motion, np.zeros(len(tracks.time), bool))
    places = np.sort(np.append(stops.upstream_m[stops.upstream_m > 0], [0, np.inf]))
    # The fewer the stops, the wider the gaps that chance leaves between them.
    empty = np.diff(places) > EMPTY_M + 4 * places[len(places) // 2 - 1] / len(places)
    reach_m = min(reach_m, places[np.argmax(empty)])
    ours = (stops.upstream_m > -PAST_BAR_M) & (stops.upstream_m <= reach_m)
    trip, first, last, back = (
        each[ours] for each in (stops.trip, stops.first, stops.last, stops.upstream_m)
    )
    opens = (np.diff(trip, prepend=-1) != 0) | (np.diff(back, prepend=np.inf) < -CREEP_M)
    closes = np.roll(opens, -1)
    first, last = first[opens], last[closes]
    before = np.maximum(first - 1, tracks.first[trip[opens]])
    began = (tracks.time[first] + tracks.time[before]) / 2
    ended, unseen_s = _driving_off(tracks, motion, last, back[closes])
    sd = np.sqrt(START_NOISE_S**2 + (WAVE_NOISE * back[closes] / WAVE_MPS) ** 2 + unseen_s**2)
    return Waits(trip[opens], back[closes], began, back[opens], ended, sd)


def _acceleration(tracks: Tracks, point: Ints, cruise: float) -> float:
    """From these first moving points to the next, with the usual value as five of them."""
    gained, elapsed = (each[point + 1] - each[point] for each in (tracks.speed, tracks.time))
    shown = (gained > 0) & (tracks.speed[point] + ACCELERATION * elapsed < cruise)
    return float(np.median(np.append(gained[shown] / elapsed[shown], [ACCELERATION] * 5)))


def _driving_off(
    tracks: Tracks, motion: Motion, last: Ints, back_m: Floats
) -> tuple[Floats, Floats]:
    """When each began to move, traced back from a later point; and the error of doing so."""
    cruise = (cruising_speed(tracks, motion) or (10.0, 0))[0]
    end = tracks.last[tracks.trip[last]]
    point = np.minimum(last + 1, end)
    while (blind := np.isnan(tracks.speed[point]) & (point < end)).any():
        blind &= tracks.distance[point] + back_m < UNDER_WAY_M
        if not blind.any():
            break
        point = point + blind
    driven, speed = np.maximum(tracks.distance[point] + back_m, 0), tracks.speed[point]
    acceleration = _acceleration(tracks, point[point < end], cruise)
    by_distance = np.where(
        driven < cruise**2 / (2 * acceleration),
        np.sqrt(2 * driven / acceleration),
        driven / cruise + cruise / (2 * acceleration),
    )
    gathering = (speed < 0.7 * cruise) & (driven < UNDER_WAY_M)
    run_s = np.where(gathering, speed / acceleration, by_distance)
    # A standing point with a speed is sure. One found by position may already be rolling.
    earliest = tracks.time[last] - np.where(np.isnan(tracks.speed[last]), np.inf, 0.5)
    ended = np.maximum(tracks.time[point] - run_s, earliest)
    return np.where(point > last, ended, np.nan), 0.25 * run_s


def find_crossings(tracks: Tracks, motion: Motion, waits: Waits) -> tuple[Floats, Floats]:
    """When trips pass the bar, where that is seen; and the error of each."""
    before = np.flatnonzero(tracks.distance < 0)
    near = before[np.diff(tracks.trip[before], append=-1) != 0]
    near = near[tracks.last[tracks.trip[near]] > tracks.first[tracks.trip[near]]]
    ends = near == tracks.last[tracks.trip[near]]
    near = near - ends
    gap_s, gap_m = (each[near + 1] - each[near] for each in (tracks.time, tracks.distance))
    pace = np.maximum(gap_m / np.maximum(gap_s, 1e-3), 0.1)
    time = tracks.time[near + 1] - tracks.distance[near + 1] / pace
    sd = gap_s * np.clip(1 - pace / 10, 0.1, 1) / 3 + motion.noise_m / np.maximum(pace, 3)
    seen = ~ends | ((tracks.distance[near + 1] > -TOO_NEAR_M) & (pace > TOO_FAST_MPS))
    # GPS error may put the first in a queue past the bar while it still waits.
    freed = np.full(len(tracks.first), -np.inf)
    freed[waits.trip] = waits.ended + 1
    time = np.maximum(time, freed[tracks.trip[near]])
    seen &= (sd < LONGEST_GUESS_S) & np.isfinite(time)
    return time[seen], sd[seen]


def find_events(tracks: list[Tracks], reach_m: list[float]) -> Events:
    """Of all the movements of a junction, in order of time."""
    rows = [np.empty((5, 0))]
    for index, (own, reach) in enumerate(zip(tracks, reach_m, strict=True)):
        if not len(own.time):
            continue
        motion = measure_motion(own, *measure_receiver(own))
        waits = find_waits(own, motion, reach)
        crossed, sd = find_crossings(own, motion, waits)
        trips = np.append(waits.trip, [-1] * LAST_WAITS)
        waits = waits[trips[:-LAST_WAITS] != trips[LAST_WAITS:]]
        first_m = np.maximum(waits.began_back_m, 0)
        blocked = waits.began - first_m / WAVE_MPS - BRAKING_S
        for columns in (
            (RELEASE, index, waits.started(), np.maximum(waits.back_m, 0), waits.sd_s),
            (BLOCKED, index, blocked, first_m, np.hypot(waits.sd_s, motion.interval_s / 3.5)),
            (CROSSING, index, crossed, 0, sd),
        ):
            rows.append(np.array(np.broadcast_arrays(*columns), float))
    kind, movement, time, back_m, sd = np.concatenate(rows, axis=1)
    events = Events(kind.astype(np.int64), movement.astype(np.int64), time, back_m, sd)
    return events[np.argsort(time)[: np.isfinite(time).sum()]]
