"""Each trajectory in Newellian coordinates: free-flow arrival, stops and departure."""

from dataclasses import dataclass, fields

import numpy as np

from ptsjax.model.parameters import Constants
from ptsjax.motion import (
    Motion,
    Stops,
    cruising_speed,
    find_stops,
    measure_motion,
    measure_receiver,
)
from ptsjax.movement import Cycles, Flags, Floats, Ints, Movement, Tracks, inside
from ptsjax.timing.events import find_waits

ACCELERATION = 2.0
"""m/s2, typical of cars. It only straightens departure times; their level is learnt."""
BRAKING = 1.5
WAVE_MPS = 6.0
"""Typical speed of the start-up wave. It only ties a stop to a green, with a wide tolerance."""
FRONT_M = 25.0
"""A stop bar may be misplaced by this much. Stops further downstream are past the signal."""


@dataclass(frozen=True)
class Passages:
    """One entry per trip. Positions are metres upstream and NaN where there was no such stop."""

    trip: Ints
    arrival: Floats
    """When it would have reached distance 0 at the free-flow speed."""
    departure: Floats
    """The same, projected from where it is last seen driving off. NaN if it is not."""
    crossing: Floats
    """When it really passed distance 0. NaN if unknown."""
    cycle: Ints
    """The cycle whose green it left in, or -1."""
    stop_m: Floats
    """Where it waited for that green."""
    stood_s: Floats
    previous_stop_m: Floats
    """Where it waited for the green before."""
    first_stop_m: Floats
    first_stop_cycle: Ints
    censored: Flags
    """It was already held up when first seen, so `arrival` is only an upper bound."""
    beyond_view: Flags
    """The queue reached the upstream end of the observed stretch at about this time."""
    stray: Flags
    """It made a stop that no green explains."""
    started: Floats
    """When the start-up wave left the stop bar, judging by its last stop of any kind."""

    def __len__(self) -> int:
        return len(self.trip)

    def __getitem__(self, index: Ints | Flags) -> "Passages":
        return Passages(*(getattr(self, field.name)[index] for field in fields(self)))


@dataclass(frozen=True)
class Sight:
    """How far upstream probes are seen, and where their arrival is timed."""

    stretch_m: float
    reference_m: float


@dataclass(frozen=True)
class Measured:
    everyone: Passages
    passages: Passages
    """Those that arrive in the time observed."""
    sight: Sight
    receiver: tuple[float, float]
    speed_mps: float
    speed_sd: float | None
    """None if no probe showed the free-flow speed."""


def measure_movement(movement: Movement) -> Measured:
    receiver = measure_receiver(movement.tracks)
    motion = measure_motion(movement.tracks, *receiver)
    speed, sd = cruising_speed(movement.tracks, motion) or (Constants().free_flow_speed_mps, None)
    speed = movement.stated.get("free_flow_speed_mps", speed)
    everyone, sight = measure_passages(movement.tracks, motion, movement.cycles, speed)
    if movement.untimed:  # no stop is tied to a green, so none has pushed the reference back
        reach_m = np.quantile(np.append(find_waits(movement.tracks, motion).began_back_m, 0), 0.95)
        sight = Sight(sight.stretch_m, float(reach_m + speed**2 / (2 * BRAKING) + 30))
    counted = everyone[inside(movement.windows, everyone.arrival)]
    return Measured(everyone, counted, sight, receiver, speed, sd)


def measure_passages(
    tracks: Tracks, motion: Motion, cycles: Cycles, speed: float, sight: Sight | None = None
) -> tuple[Passages, Sight]:
    trips = len(tracks.first)
    newell = tracks.time - tracks.distance / speed
    stops = find_stops(tracks, motion, _held_by_red(tracks, newell, cycles, speed))
    wave, cycle, explained = _tie_to_greens(tracks, stops, cycles)
    upstream = stops.upstream_m > -FRONT_M
    queued = explained & upstream
    last_stop = _last_per_trip(stops.trip, queued, trips)
    stood = tracks.time[stops.last] - tracks.time[stops.first]
    # A vehicle joins the stream anew after a stray stop, unless it had queued here before it.
    last_cycle = _pick(cycle, last_stop, -1)
    chain = queued & _unbroken(stops, cycle, queued)
    first_stop = _last_per_trip(stops.trip, chain, trips, first=True)
    before_queue = (
        np.arange(len(cycle)) < np.where(first_stop < 0, len(cycle), first_stop)[stops.trip]
    )
    stray = _last_per_trip(stops.trip, upstream & ~chain & before_queue, trips)
    first_m = _pick(stops.upstream_m, first_stop, np.nan)

    braking_m = speed**2 / (2 * BRAKING)
    if sight is None:
        reach = np.nanquantile(first_m, 0.95) if np.isfinite(first_m).any() else 0.0
        stretch = -np.quantile(tracks.distance[tracks.first], 0.05)
        sight = Sight(float(stretch), float(max(reach, 0) + braking_m + 30))
    reference = np.fmax(sight.reference_m, first_m + braking_m + 30)
    timed = _last_per_trip(tracks.trip, tracks.distance <= -reference[tracks.trip], trips)
    timed = np.where(timed < 0, tracks.first, timed)
    restart = _pick(stops.last, stray, -1)
    restarts = restart >= timed
    arrival = np.where(restarts, newell[restart] + speed / (2 * ACCELERATION), newell[timed])

    final_stop = _last_per_trip(stops.trip, upstream, trips)
    departure, crossing = _departures(tracks, motion, speed, stops, final_stop)
    blocked = _last_per_trip(stops.trip, ~upstream & (stops.upstream_m > -2 * FRONT_M), trips) >= 0
    departure[blocked | ((final_stop != last_stop) & (final_stop != stray))] = np.nan
    leaves = np.where(last_stop >= 0, last_cycle, _green_of(departure, cycles))
    previous = _last_per_trip(stops.trip, chain & (cycle == last_cycle[stops.trip] - 1), trips)

    entry_m = -tracks.distance[tracks.first]
    entry_speed = np.where(np.isnan(tracks.speed), motion.pace, tracks.speed)[tracks.first]
    at_edge = entry_m > sight.stretch_m - 40
    # A slow start in mid-block is a driveway, and its arrival time is true.
    held = ((entry_speed < 0.6 * speed) & at_edge) | (entry_m - first_m < braking_m / 3)
    censored = held & (timed == tracks.first) & ~restarts
    overflowing = censored & at_edge & ~(first_m < entry_m - braking_m)
    beyond_view = overflowing | _behind_overflow(arrival, leaves, overflowing, cycles)
    return Passages(
        trip=np.arange(trips),
        arrival=np.where(np.isnan(departure) | ~restarts, arrival, np.minimum(arrival, departure)),
        departure=departure,
        crossing=crossing,
        cycle=leaves,
        stop_m=_pick(stops.upstream_m, last_stop, np.nan),
        stood_s=_pick(stood, last_stop, 0.0),
        previous_stop_m=_pick(stops.upstream_m, previous, np.nan),
        first_stop_m=first_m,
        first_stop_cycle=_pick(cycle, first_stop, -1),
        censored=censored | beyond_view,
        beyond_view=beyond_view,
        stray=(final_stop >= 0) & (final_stop != last_stop) & (_pick(stood, final_stop, 0.0) >= 3),
        started=_pick(
            np.where(stops.last < tracks.last[stops.trip], wave, np.nan), final_stop, np.nan
        ),
    ), sight


def _held_by_red(tracks: Tracks, newell: Floats, cycles: Cycles, speed: float) -> Flags:
    """Sparse points that come after more delay than braking costs, and before the start-up wave."""
    lost = np.where(np.diff(tracks.trip, prepend=-1) == 0, np.diff(newell, prepend=0), 0)
    point = np.flatnonzero((lost > 1 + speed / (2 * BRAKING)) & (tracks.distance < FRONT_M))
    wave = tracks.time[point] + np.minimum(tracks.distance[point], 0) / (1.3 * WAVE_MPS)
    cycle = cycles.at(wave)
    held = np.zeros(len(newell), bool)
    held[point] = (wave < cycles.green[cycle]) & (wave > cycles.red[cycle] + 5)
    return held


def _tie_to_greens(tracks: Tracks, stops: Stops, cycles: Cycles) -> tuple[Floats, Ints, Flags]:
    """When each stop's start-up wave left the bar, which green that is, and whether it fits."""
    back = np.maximum(stops.upstream_m, 0)
    wave = tracks.time[stops.last] - back / WAVE_MPS
    tolerance = np.minimum(8 + 0.4 * back / WAVE_MPS, 0.45 * cycles.typical[1])
    cycle = np.minimum(np.searchsorted(cycles.green, wave - tolerance), len(cycles) - 1)
    ends_track = stops.last == tracks.last[stops.trip]
    following = np.minimum(stops.last + 1, len(tracks.time) - 1)
    unseen_s = tracks.time[following] - tracks.time[stops.last]
    in_red = (wave > cycles.red[cycle] - tolerance) & (wave < cycles.green[cycle] + tolerance)
    released = wave + unseen_s > cycles.green[cycle] - tolerance
    # Closing up within a red, or the wait for the first row to creep to the bar.
    creeps = np.append((np.diff(stops.trip) == 0) & (-np.diff(stops.upstream_m) < 25), False)
    creeps = creeps[: len(wave)] | (back < 15)
    return wave, cycle, in_red & (released | ends_track | creeps)


def _unbroken(stops: Stops, cycle: Ints, queued: Flags) -> Flags:
    """Stops from which the vehicle moved up no further than one green can carry it."""
    trip, metres, green = stops.trip[queued], stops.upstream_m[queued], cycle[queued]
    same = np.diff(trip) == 0
    jumps = np.append(same & (np.diff(green) == 0) & (-np.diff(metres) > 60), False)[: len(trip)]
    last_jump = _last_per_trip(trip, jumps, int(stops.trip.max(initial=0)) + 1)
    result = np.zeros(len(cycle), bool)
    result[queued] = np.arange(len(trip)) > last_jump[trip]
    return result


def _departures(
    tracks: Tracks, motion: Motion, speed: float, stops: Stops, final_stop: Ints
) -> tuple[Floats, Floats]:
    trips = len(tracks.first)
    before = _last_per_trip(tracks.trip, tracks.distance < 25, trips)
    point = np.minimum(np.where(before < 0, tracks.first, before + 1), tracks.last)
    previous = np.maximum(point - np.max(motion.ahead - np.arange(len(motion.ahead))), tracks.first)
    distance, time = tracks.distance[point], tracks.time[point]
    elapsed = np.where(point > previous, time - tracks.time[previous], np.nan)
    pace = (distance - tracks.distance[previous]) / elapsed
    # A mean over the last interval lags a vehicle that is still gathering speed.
    run_up = distance + _pick(stops.upstream_m, final_stop, np.inf)
    pace = np.fmin(pace + ACCELERATION * elapsed / 2, np.sqrt(2 * ACCELERATION * np.abs(run_up)))
    now = np.clip(np.where(np.isnan(tracks.speed[point]), pace, tracks.speed[point]), 0, speed)
    departure = time - distance / speed + (speed - now) ** 2 / (2 * ACCELERATION * speed)
    can_stop = now**2 < 2 * 3.0 * -distance
    driving_off = (point > _pick(stops.last, final_stop, -1)) & (run_up > 3) & (now > 2)
    # Had it stopped again before the bar, it would have reported once more.
    one_report = distance > -speed * motion.interval_s
    goes_on = (distance > -60) & ((final_stop >= 0) | ~can_stop | (distance > -FRONT_M))
    seen = driving_off & (distance < 300) & (goes_on | one_report)

    near = _last_per_trip(tracks.trip, tracks.distance < 0, trips)
    far = np.minimum(near + 1, tracks.last)
    spans = (near >= 0) & (far > near)
    gap = np.where(spans, tracks.distance[far] - tracks.distance[near], 1)
    # Traced back from the far point: the near one may be the start of a long wait.
    back_pace = np.maximum(gap / np.maximum(tracks.time[far] - tracks.time[near], 1e-3), now / 2)
    crossing = np.where(
        spans, tracks.time[far] - tracks.distance[far] / np.maximum(back_pace, 0.5), np.nan
    )
    crossing = np.where(
        spans | ~seen | (distance < -FRONT_M), crossing, time - distance / np.maximum(now, 2)
    )
    return np.where(seen, departure, np.nan), np.where(driving_off, crossing, np.nan)


def _green_of(departure: Floats, cycles: Cycles) -> Ints:
    """The green that each departure belongs to, or -1 if it lies deep in a red."""
    margin = min(8.0, cycles.typical[0] / 2)
    cycle = cycles.at(np.nan_to_num(departure) - margin)
    fits = (departure > cycles.green[cycle] - margin) & (departure < cycles.end[cycle] + margin)
    return np.where(fits, cycle, -1)


def _behind_overflow(arrival: Floats, leaves: Ints, overflowing: Flags, cycles: Cycles) -> Flags:
    """Probes that enter on a start-up wave, while others stand at the edge of view, look free."""
    waits_over = (leaves >= 0) & (arrival < cycles.red[leaves] - 8)
    edge = np.sort(arrival[overflowing & waits_over])
    near = 4 * cycles.typical[1]
    return waits_over & (
        np.searchsorted(edge, arrival + near) > np.searchsorted(edge, arrival - near)
    )


def _last_per_trip(trip: Ints, chosen: Flags, trips: int, first: bool = False) -> Ints:
    """The index of each trip's last (or first) chosen entry, or -1."""
    index = np.flatnonzero(chosen)
    edge = np.diff(trip[index], prepend=-1) if first else np.diff(trip[index], append=-1)
    result = np.full(trips, -1)
    result[trip[index[edge != 0]]] = index[edge != 0]
    return result


def _pick(values: np.ndarray, index: Ints, missing: float) -> np.ndarray:
    return np.append(values, missing)[index]
