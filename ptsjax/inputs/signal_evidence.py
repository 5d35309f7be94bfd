"""What the probes say of a signal: which reading of it is right, and where it has holes."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from ptsjax.inputs import windows
from ptsjax.inputs.plans import Reading
from ptsjax.movement import Cycles, Flags, Floats, Ints, Tracks, inside

STANDING_MPS = 1.0
STILL_S, STILL_M = 6.0, 3.0
"""Without a speed, a vehicle stands if it moved less than this far in this time."""
PAST_BAR_M = 10.0
"""The first in a queue may seem to stand past the bar, but not this far."""
CLEARS_S = 4.0
"""Those who enter on yellow are past by this long into the red."""
FRONT_M, SLOW_WAVE_MPS, STARTS_S = 60.0, 4.0, 6.0
"""The front of a queue is moving this long after the slowest start-up wave reached it."""
FEWEST, LEAST_SHARE, ODDS = 5, 0.03, 3
"""A reading gives way if this many more trips, and this share, contradict it than the other,
counting each against the other this many times."""
LOST_CYCLES = 0.6
"""A red or green that hides a lost cycle is longer than usual by at least this part of one."""
FEWEST_IN_LOST, SHARE_IN_LOST = 3, 0.2
"""About half of the trips in two cycles that read as one contradict it."""


class Evidence:
    """Where trips stand and when they pass the bar, within the time observed."""

    def __init__(self, tracks: Tracks, observed: Floats) -> None:
        self.tracks, self.observed = tracks, observed

    @cached_property
    def standing(self) -> Ints:
        """The points at which a vehicle stands."""
        tracks = self.tracks
        stands = tracks.speed < STANDING_MPS
        if len(blind := np.flatnonzero(np.isnan(tracks.speed))):
            earlier = position_before(tracks, blind, STILL_S)
            stands[blind] = np.abs(tracks.distance[blind] - earlier) < STILL_M
        point = np.flatnonzero(stands)
        return point[inside(self.observed, tracks.time[point])]

    @cached_property
    def passing(self) -> Ints:
        """Each trip's last point before it is past the bar."""
        tracks = self.tracks
        before = tracks.distance < PAST_BAR_M
        point = np.flatnonzero(before[:-1] & ~before[1:] & (np.diff(tracks.trip) == 0))
        point = point[np.diff(tracks.trip[point], append=-1) != 0]
        return point[inside(self.observed, tracks.time[point])]

    def runs_red(self, cycles: Cycles) -> Ints:
        """Those of `passing` that surely pass on red."""
        before, after = self.tracks.time[self.passing], self.tracks.time[self.passing + 1]
        cycle = cycles.at(before)
        return self.passing[(before > cycles.red[cycle] + CLEARS_S) & (after < cycles.green[cycle])]

    def stands_in_green(self, cycles: Cycles) -> Ints:
        time, back = self.tracks.time[self.standing], -self.tracks.distance[self.standing]
        cycle = cycles.at(time)
        late = time - np.maximum(back, 0) / SLOW_WAVE_MPS - STARTS_S > cycles.green[cycle]
        front = (back < FRONT_M) & (back > -PAST_BAR_M)
        return self.standing[late & front & (time < cycles.yellow[cycle])]

    def against(self, cycles: Cycles) -> Flags:
        """For each trip, whether it contradicts these cycles."""
        point = np.concatenate([self.runs_red(cycles), self.stands_in_green(cycles)])
        return np.bincount(self.tracks.trip[point], minlength=len(self.tracks.first)) > 0

    def choose(self, readings: Iterator[Reading]) -> tuple[int, Reading]:
        """The first, unless the probes clearly fit another better."""
        best = 0, next(readings)
        stated, most = self.against(best[1].cycles), 0.0
        trips = inside(self.observed, self.tracks.time[self.tracks.first]).sum()
        needed = max(FEWEST, LEAST_SHARE * trips)
        hours = self._known_hours(best[1].cycles)
        for index, reading in enumerate(readings if stated.sum() >= needed else (), 1):
            other = self.against(reading.cycles)
            lead = np.sum(stated & ~other) - ODDS * np.sum(other & ~stated)
            # Nothing contradicts unknown time, so a reading must not win by knowing less.
            if lead >= needed and lead > most and self._known_hours(reading.cycles) > 0.8 * hours:
                best, most = (index, reading), float(lead)
        return best

    def _known_hours(self, cycles: Cycles) -> float:
        return windows.hours(windows.intersect(self.observed, known_time(cycles)))

    def holes(self, cycles: Cycles) -> Floats:
        """Reds and greens that are long because a cycle was lost, or the signal was in flash."""
        trip, time = self.tracks.trip, self.tracks.time
        passed = np.bincount(cycles.at(time[self.passing]), minlength=len(cycles))
        found = []
        for (spans, long), contradict in zip(
            long_states(cycles), (self.runs_red, self.stands_in_green), strict=True
        ):
            point = contradict(cycles) if long.any() else self.passing[:0]
            point = point[np.diff(trip[point], prepend=-1) != 0]
            against = np.bincount(cycles.at(time[point]), minlength=len(cycles))
            # Turns on red and waits for a gap happen in the usual cycles too.
            share = max(SHARE_IN_LOST, ODDS * against[~long].sum() / max(passed[~long].sum(), 1))
            each = against >= np.maximum(FEWEST_IN_LOST, share * passed)
            together = against[long].sum() >= max(FEWEST_IN_LOST, share * passed[long].sum())
            found.append(spans[long & (each | together)])
        return windows.union(np.concatenate(found))


def position_before(tracks: Tracks, point: Ints, seconds: float) -> Floats:
    """Where each point's vehicle was this much earlier. NaN before its trip began."""
    since = tracks.time - tracks.time[tracks.first][tracks.trip]
    clock = since + tracks.trip * (since.max() + 1)
    earlier = np.interp(clock[point] - seconds, clock, tracks.distance)
    return np.where(since[point] >= seconds, earlier, np.nan)


def known_time(cycles: Cycles) -> Floats:
    return windows.union(np.stack([cycles.red, cycles.end], axis=1))


def long_states(cycles: Cycles) -> Iterator[tuple[Floats, Flags]]:
    """The spans of the reds, then of the greens, and which of them could hide a whole cycle."""
    for start, end in ((cycles.red, cycles.green), (cycles.green, cycles.end)):
        longest = np.median(end - start) + LOST_CYCLES * cycles.typical[1]
        yield np.stack([start, end], axis=1), end - start > longest


def reaching_into(cycles: Cycles, excluded: Floats) -> Floats:
    """Long reds and greens that touch excluded time: whatever went on there is in them too."""
    spans = np.concatenate([spans[long] for spans, long in long_states(cycles)])
    marks = excluded.ravel()
    first, last = np.searchsorted(marks, spans[:, 0], "right"), np.searchsorted(marks, spans[:, 1])
    return windows.union(spans[(first % 2 == 1) | (last > first)])
