"""What the points alone show: their noise, the free-flow speed and where vehicles stood."""

from dataclasses import dataclass

import numpy as np

from ptsjax.movement import Flags, Floats, Ints, Tracks

STOPPED_MPS = 1.0


@dataclass(frozen=True)
class Stops:
    """Spells of standing still, in order of trip and time."""

    trip: Ints
    first: Ints
    last: Ints
    """Indices of the spell's first and last points."""
    upstream_m: Floats


@dataclass(frozen=True)
class Motion:
    noise_m: float
    interval_s: float
    ahead: Ints
    """For each point, the point of its trip far enough ahead to measure a speed through noise."""
    pace: Floats
    """The mean speed from each point to that one; NaN at the end of a trip."""


def measure_receiver(tracks: Tracks) -> tuple[float, float]:
    """The standard deviation of a position in metres, and the usual seconds between points."""
    same_trip = np.diff(tracks.trip) == 0
    moves = np.diff(tracks.distance)[same_trip]
    # Vehicles do not reverse, so backward moves are the difference of two position errors.
    backward = -moves[moves < 0]
    noisy = len(backward) >= max(3, 0.01 * len(moves))
    noise = float(np.median(backward)) / (0.6745 * np.sqrt(2)) if noisy else 0.0
    interval = np.median(np.diff(tracks.time)[same_trip]) if len(moves) else 1.0
    return noise, float(interval)


def measure_motion(tracks: Tracks, noise: float, interval: float) -> Motion:
    lag = int(np.clip(np.ceil(max(2 * noise, 1) / interval - 0.2), 1, 200))
    point = np.arange(len(tracks.trip))
    ahead = np.where(point + lag <= tracks.last[tracks.trip], point + lag, point)
    elapsed = np.where(ahead > point, tracks.time[ahead] - tracks.time, np.nan)
    return Motion(noise, interval, ahead, (tracks.distance[ahead] - tracks.distance) / elapsed)


def cruising_speed(tracks: Tracks, motion: Motion) -> tuple[float, float] | None:
    """The free-flow speed and its standard error, or None if nobody is seen moving upstream."""
    moving = np.flatnonzero((motion.pace > 3) & (tracks.distance < 0))
    if len(moving) < 3:
        return None
    speeds = np.sort(motion.pace[moving])
    # Weighted by the distance driven, so that time spent in queues counts for little.
    driven = np.cumsum(speeds)
    fast = speeds[np.searchsorted(driven, 0.8 * driven[-1])]
    cruising = speeds[(speeds > 0.7 * fast) & (speeds < 1.5 * fast)]
    return float(np.median(cruising)), float(1.25 * cruising.std() / np.sqrt(len(tracks.first)))


def find_stops(tracks: Tracks, motion: Motion, held: Flags) -> Stops:
    """`held` marks points that are known to be standing even if no neighbour shows it."""
    count = len(tracks.trip)
    moved = tracks.distance[motion.ahead] - tracks.distance
    still = (motion.pace < STOPPED_MPS) & (moved < 3) | (moved < 2.5 * motion.noise_m)
    starts = np.flatnonzero(still & ~np.isnan(motion.pace))
    opened = np.bincount(starts, minlength=count) - np.bincount(
        motion.ahead[starts], minlength=count
    )
    joins_next = np.cumsum(opened) > 0
    by_position = joins_next | np.roll(joins_next, 1) | held
    points = np.flatnonzero(
        np.where(np.isnan(tracks.speed), by_position, tracks.speed < STOPPED_MPS)
    )
    distance = tracks.distance[points]
    elapsed = np.diff(tracks.time[points])
    new = np.ones(len(points), bool)
    new[1:] = (np.diff(tracks.trip[points]) != 0) | (np.diff(distance) > 3 + 5 * motion.noise_m)
    new[1:] |= (np.diff(points) > 1) & (np.diff(distance) > 1 + 3 * motion.noise_m) & (elapsed > 0)
    head = np.flatnonzero(new)
    tail = np.append(head[1:], len(points))[: len(head)] - 1
    ordered = distance[np.lexsort((distance, np.cumsum(new)))]
    median = (ordered[(head + tail) // 2] + ordered[(head + tail + 1) // 2]) / 2
    return Stops(tracks.trip[points[head]], points[head], points[tail], -median)
