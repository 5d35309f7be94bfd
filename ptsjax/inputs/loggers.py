"""Mend what loggers do to a track: resend a stale position, or fall silent while standing."""

import numpy as np

from ptsjax.inputs.signal_evidence import STANDING_MPS, position_before
from ptsjax.inputs.speeds import JUNCTION_M
from ptsjax.movement import Flags, Floats, Tracks

FEWEST_TRIPS = 3
LEAST_SHARE = 0.05
"""A habit of the feed shows in at least this many trips, and this share. Less is chance."""
JUMP = 1.5
"""A step this many times faster than nearly all others was not driven."""
DRIVING_MPS = 3.0
SILENT_STEPS = 1.9
"""A gap of this many usual steps has lost a point."""
SILENT_SHARE, BY_CHANCE = 0.15, 3
"""Gaps must hold this share of the standing time, beyond this many times their share of driving."""
LONGEST_HIDDEN_M = 60.0
"""In a longer gap, the place of a stop is anyone's guess."""
GENTLE_MPS2 = 1.5
"""Of braking and of moving off."""
WALKING_MPS, WALK_M, WALK_S = 2.5, 80.0, 10.0
"""Who covers this distance at an even pace, and never beats this speed for this long, walks."""
WALK_STEPS = 5
"""Fewer points, far apart, can make a queue look like an even pace."""


def _is_habit(trips: int, among: int) -> bool:
    return trips >= max(FEWEST_TRIPS, LEAST_SHARE * among)


def stale_points(tracks: Tracks, beside: Floats) -> Flags:
    """Exact repeats of a position, in a feed where such repeats end in a jump.

    All of them go, since a stale one cannot be told from one that stands. A true wait is then a
    silence, which `fill_waits` mends.
    """
    step, moved = np.diff(tracks.trip) == 0, np.diff(tracks.distance)
    repeats = np.append(False, step & (moved == 0) & (np.diff(beside) == 0))[: len(tracks.trip)]
    if not repeats.any():
        return repeats
    pace = moved / np.where(step, np.diff(tracks.time), np.nan)
    driven = pace[~repeats[:-1] & (pace > DRIVING_MPS)]
    fast = np.quantile(driven, 0.9) if len(driven) >= FEWEST_TRIPS else np.inf
    jumps = repeats[:-1] & (pace > JUMP * fast) & (moved > 2 * DRIVING_MPS)
    # Or the repeat claims a speed, from a sensor that is not stuck, and the vehicle drives on.
    slowest, fastest = (pick.reduceat(tracks.speed, tracks.first) for pick in (np.fmin, np.fmax))
    claims = (tracks.speed > DRIVING_MPS) & (fastest > slowest)[tracks.trip]
    resent = (repeats & claims)[:-1] & (pace > DRIVING_MPS)
    shown = len(np.unique(tracks.trip[1:][jumps | resent]))
    return repeats & _is_habit(shown, len(tracks.first))


def fill_waits(tracks: Tracks, unbroken: Flags, is_stale: bool) -> tuple[Tracks, Floats]:
    """Standing points in each gap that is far too long for the distance. Also those distances.

    Only in a feed that lost its stale points, or whose gaps come with standing and not by chance.
    `unbroken` marks the steps in which no point was dropped for lying off the path.
    """
    trip, elapsed = tracks.trip, np.diff(tracks.time)
    step, moved = np.diff(trip) == 0, np.maximum(np.diff(tracks.distance), 0)
    if not step.any():
        return tracks, np.empty(0)
    own = np.minimum.reduceat(np.append(np.where(step, elapsed, np.inf), np.inf), tracks.first)
    usual = np.maximum(own, max(np.median(elapsed[step]), 1))[trip[1:]]
    # Past the junction a vehicle may leave the path, and its points there were never read.
    step &= tracks.distance[:-1] < JUNCTION_M
    silent, slow = unbroken & (elapsed > SILENT_STEPS * usual), moved < WALKING_MPS * elapsed
    standing, driving = (
        elapsed[step & kind & silent].sum() / max(elapsed[step & kind].sum(), 1)
        for kind in (slow, ~slow)
    )
    if not is_stale and standing < SILENT_SHARE + BY_CHANCE * driving:
        return tracks, np.empty(0)
    gap = np.flatnonzero(step & silent & (moved < LONGEST_HIDDEN_M))
    # The gap is shared between braking and moving off as the squares of the two speeds.
    before, after = (np.square(tracks.speed[at]) + 0.01 for at in (gap, gap + 1))
    braking = moved[gap] * np.nan_to_num(before / (before + after), nan=0.5)
    blind = np.isnan(before + after)
    braking[blind] = _braking_without_speeds(tracks, gap[blind], moved[gap[blind]])
    if len(gap) and not is_stale:
        # The shortest steps show how far a vehicle can roll on before its logger writes again.
        steps = np.append(np.where(step, moved, np.inf), np.inf)
        trigger = np.quantile(np.minimum.reduceat(steps, tracks.first)[trip[gap]], 0.1)
        braking = np.minimum(braking, trigger / 2)
    start = tracks.time[gap] + np.sqrt(2 * braking / GENTLE_MPS2)
    end = tracks.time[gap + 1] - np.sqrt(2 * (moved[gap] - braking) / GENTLE_MPS2)
    count = np.where(end > start + 1, np.ceil((end - start) / usual[gap]) + 1, 0).astype(int)
    if not _is_habit(len(np.unique(trip[gap[count > 0]])), len(tracks.first)):
        return tracks, np.empty(0)
    wait = np.repeat(np.arange(len(gap)), count)
    part = (np.arange(len(wait)) - (np.cumsum(count) - count)[wait]) / (count[wait] - 1)
    time = start[wait] + part * (end - start)[wait]
    new = (time > tracks.time[gap[wait]] + 0.5) & (time < tracks.time[gap[wait] + 1] - 0.5)
    at, place = gap[wait][new], (tracks.distance[gap] + braking)[wait][new]
    columns = zip(
        (trip, tracks.time, tracks.distance, tracks.speed),
        (trip[at], time[new], place, 0.0),
        strict=True,
    )
    return Tracks(*(np.insert(old, at + 1, more) for old, more in columns)), moved[gap[count > 0]]


def _braking_without_speeds(tracks: Tracks, gap: np.ndarray, moved: Floats) -> Floats:
    """The speeds at a gap's two ends follow from the steps beside it."""
    squares = []
    for near, far in (
        (gap, np.maximum(gap - 1, tracks.first[tracks.trip[gap]])),
        (gap + 1, np.minimum(gap + 2, tracks.last[tracks.trip[gap]])),
    ):
        elapsed = np.maximum(np.abs(tracks.time[far] - tracks.time[near]), 1e-3)
        pace = np.abs(tracks.distance[far] - tracks.distance[near]) / elapsed
        squares.append(np.maximum(pace - GENTLE_MPS2 * elapsed / 2, STANDING_MPS) ** 2)
    return moved * squares[0] / (squares[0] + squares[1])


def on_foot(tracks: Tracks) -> Flags:
    """For each trip. A vehicle that is as slow overall stands for most of the time."""
    progress = tracks.distance[tracks.last] - tracks.distance[tracks.first]
    lasted = tracks.time[tracks.last] - tracks.time[tracks.first]
    slow = (progress > WALK_M) & (progress < WALKING_MPS * lasted)
    slow &= tracks.last - tracks.first >= WALK_STEPS
    slow &= ~np.logical_or.reduceat(tracks.speed > DRIVING_MPS, tracks.first)
    if slow.any():
        own = tracks.select(slow[tracks.trip])
        pace = (own.distance - position_before(own, np.arange(len(own.trip)), WALK_S)) / WALK_S
        top = np.fmax.reduceat(pace, own.first)
        slow[slow] = (top < WALKING_MPS) & (progress[slow] > top * lasted[slow] / 2)
    return slow
