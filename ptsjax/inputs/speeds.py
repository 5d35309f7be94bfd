"""Reported speeds against the positions: their unit, and the vehicles whose speeds are wrong."""

from functools import partial
from itertools import permutations
from typing import NamedTuple

import numpy as np

from ptsjax.errors import NoEstimateError
from ptsjax.movement import Flags, Floats, Tracks

SPEED_UNITS = {
    "m/s": 1.0,
    "km/h": 3.6,
    "mph": 2.23694,
    "ft/s": 3.28084,
    "knots": 1.94384,
    "0.02 m/s": 50.0,
    "cm/s": 100.0,
}
"""Each unit's reading for 1 m/s."""
FASTEST_MPS = 70.0
UNAVAILABLE = (163.82, 8191.0)
"""SAE J2735's code, decoded and raw. Fleets use 65534 and 65535."""
SAME_UNIT = 0.22
"""The log ratio within which speeds and positions agree. Units lie twice as far apart."""
DENSE_S = 10.5
"""Between points further apart, a vehicle can stop and start unseen."""
HARDEST_MPS2 = 4.0
POSITION_ERROR_M = 15.0
"""The most by which two positions of one receiver plausibly differ."""
ERRORS = 6
"""Times the median error of a step, which is four standard deviations."""
FEWEST_STEPS = 4
"""In fewer, one that brakes and one that moves off may be all there is."""
FEWEST_HOLDS = 3
JUNCTION_M, MOVING_MPS, NEARLY_ALL = 45.0, 3.0, 0.8
JUDGED_M = 100.0
"""A trip must drive this far before the error of its positions is small beside it."""


class Speeds(NamedTuple):
    mps: Floats
    unit: str | None
    wrong_trips: int
    """Those whose speeds were set aside, throughout or where they stood."""
    ratio: float | None
    """Of the speeds to what the positions give, where points are dense enough to tell."""


def check_speeds(tracks: Tracks, stated: str | None) -> Speeds:
    if not len(tracks.trip) or np.isnan(tracks.speed).all():
        return Speeds(tracks.speed, None, 0, None)
    speed, trip = _without_codes(tracks.speed), tracks.trip
    slowest, fastest = (pick.reduceat(speed, tracks.first) for pick in (np.fmin, np.fmax))
    varies = fastest > slowest
    # A stuck speed says nothing of the unit, unless the vehicle drives steadily.
    telling = np.where((varies if varies.any() else _drives_steadily(tracks))[trip], speed, np.nan)
    elapsed, moved, step = np.diff(tracks.time), np.diff(tracks.distance), np.diff(trip) == 0
    # A longer step may hide a whole stop between two points at speed.
    unbroken = step & (
        elapsed <= max(DENSE_S / 2, 1.5 * np.median(elapsed[step] if step.any() else 0))
    )
    unit, ratio = _find_unit(tracks, telling, unbroken, stated)
    speed = speed / SPEED_UNITS[unit] if unit else speed * np.nan
    speed[speed >= FASTEST_MPS] = np.nan

    dense = unbroken & (elapsed <= DENSE_S)
    # Past the junction a vehicle may leave the path, and then its distance says nothing.
    judged = dense & (tracks.distance[1:] < JUNCTION_M)
    claimed = (speed[1:] + speed[:-1]) / 2 * elapsed
    checked = np.where(varies[trip] & _impossible(tracks, speed, claimed, judged), np.nan, speed)
    held = varies[trip] & _held(tracks, speed, judged)
    moving = judged & (np.maximum(claimed, moved) > MOVING_MPS * elapsed)
    total = partial(np.bincount, trip[1:][moving], minlength=len(varies))
    wrong, steps = np.zeros(len(varies), bool), total()
    for more, less in permutations((claimed[moving], moved[moving])):
        # In nearly every step, since one jump of position is no fault of the speeds.
        throughout = total(more > less * np.exp(SAME_UNIT)) > NEARLY_ALL * steps
        throughout &= steps >= FEWEST_STEPS
        wrong |= throughout & (
            total(more) > np.maximum(JUDGED_M, total(less) * np.exp(2 * SAME_UNIT))
        )
    # One that keeps a constant speed has gone that speed times the time.
    drift = np.append(0, np.cumsum(np.where(judged, np.nan_to_num(moved - claimed), 0)))
    spread = np.fmax.reduceat(drift, tracks.first) - np.fmin.reduceat(drift, tracks.first)
    steady = ~varies & (fastest > 0) & (tracks.last - tracks.first >= FEWEST_STEPS)
    wrong |= steady & (spread > JUDGED_M / 2)
    # However far apart two stops are in time, nobody averages this between them.
    hurries = np.append(step & (moved > 2 * MOVING_MPS * elapsed + POSITION_ERROR_M), False)
    wrong |= (fastest == 0) & np.logical_or.reduceat(hurries, tracks.first)
    reported = np.logical_or.reduceat(~np.isnan(tracks.speed), tracks.first)
    lost = reported & (wrong | np.isnan(fastest) | np.logical_or.reduceat(held, tracks.first))
    lost |= reported & (unit is None and not varies.any()) & (fastest > 0)
    is_dense = 2 * dense.sum() > step.sum()
    checked[wrong[trip] | held] = np.nan
    return Speeds(checked, unit, int(lost.sum()), ratio if is_dense else None)


def _drives_steadily(tracks: Tracks) -> Flags:
    """Trips that keep near the straight line from their first point to their last."""
    first, last = tracks.first[tracks.trip], tracks.last[tracks.trip]
    time, distance = tracks.time, tracks.distance
    share = (time - time[first]) / np.maximum(time[last] - time[first], 1e-9)
    off = np.abs(distance - distance[first] - share * (distance[last] - distance[first]))
    return np.maximum.reduceat(off, tracks.first) < POSITION_ERROR_M


def _held(tracks: Tracks, speed: Floats, judged: Flags) -> Flags:
    """Points of a receiver that repeats its last speed while the vehicle stands."""
    repeats = np.append(False, judged & (np.diff(speed) == 0) & (speed[1:] > 0))
    run, first = np.cumsum(~repeats) - 1, np.flatnonzero(~repeats)
    last = np.append(first[1:], len(speed)) - 1
    claimed = speed[first] * (tracks.time[last] - tracks.time[first])
    short = claimed - (tracks.distance[last] - tracks.distance[first])
    stands = short > claimed / 2
    plain = stands & (short > POSITION_ERROR_M)
    # Once a feed has shown the habit, its short waits are taken so too.
    habit = plain.sum() >= FEWEST_HOLDS
    return (plain | (stands & habit & (speed[first] <= MOVING_MPS)))[run]


def _without_codes(speed: Floats) -> Floats:
    coded = np.any([np.abs(speed - code) < 1e-3 for code in UNAVAILABLE], axis=0)
    speed = np.where((speed >= 0) & (speed < 65_000) & ~coded, speed, np.nan)
    # Any other code, such as 255 or 999, stands alone far above all real speeds.
    top = np.fmax.reduce(speed)
    below = speed[speed < top]
    if len(np.unique(below[:1000])) >= 10 and top > 1.5 * below.max():
        speed[speed == top] = np.nan
    return speed


def _impossible(tracks: Tracks, speed: Floats, claimed: Floats, judged: Flags) -> Flags:
    """Points whose speed no driver could join to the steps on both sides of them."""
    elapsed, moved = np.diff(tracks.time), np.diff(tracks.distance)
    errors = np.abs(moved - claimed)[judged & np.isfinite(claimed)]
    noise = min(ERRORS * np.median(errors) + 1, POSITION_ERROR_M) if len(errors) else np.inf
    slack, stuck = HARDEST_MPS2 * elapsed**2 / 2 + noise, np.diff(speed) == 0
    # A path that bends away also makes the positions too slow, so a fast speed must be stuck.
    ahead, behind = (
        np.where(judged & ((short > 0) | stuck), np.abs(short) / slack, 0)
        for short in (moved - speed[:-1] * elapsed, moved - speed[1:] * elapsed)
    )
    ahead, behind = np.append(ahead, 0), np.append(0, behind)
    # A trip's ends have one side, which must be twice as plain.
    behind[tracks.first], ahead[tracks.last] = ahead[tracks.first] / 2, behind[tracks.last] / 2
    return (ahead > 1) & (behind > 1)


def _find_unit(
    tracks: Tracks, speed: Floats, unbroken: Flags, stated: str | None
) -> tuple[str | None, float | None]:
    """Whichever makes the middle vehicle's speeds agree with its positions, and how well."""
    reported, elapsed = (speed[1:] + speed[:-1]) / 2, np.diff(tracks.time)
    usable = unbroken & (np.minimum(speed[1:], speed[:-1]) > 0)
    # The faster steps of each trip, so that vehicles in a smaller unit still have their say.
    usable &= reported >= np.fmax.reduceat(speed, tracks.first)[tracks.trip[1:]] / 2
    trip = tracks.trip[1:][usable]
    said, went = (
        np.bincount(trip, each[usable]) for each in (reported * elapsed, np.diff(tracks.distance))
    )
    if usable.sum() < 5 or not (went > 0).any():
        return (stated if usable.any() else None), None
    ratios = (said / np.where(went > 0, went, np.nan))[went > 0]
    ratio = float(np.quantile(ratios, 0.5, weights=went[went > 0], method="inverted_cdf"))

    def misfit(unit: str) -> float:
        return abs(np.log(ratio / SPEED_UNITS[unit]))

    # Knots lie near mph and feet near km/h, so the rarer unit must be stated.
    evident = min(("m/s", "km/h", "mph", "0.02 m/s", "cm/s"), key=misfit)
    unit = stated or ("ft/s" if misfit("ft/s") < 0.03 else evident)
    if misfit(unit) > SAME_UNIT:
        raise NoEstimateError(
            f"The speeds are {ratio:.3g} times what the positions give in m/s, so they are "
            + (f"{evident}, not {unit}. " if misfit(evident) <= SAME_UNIT else "in no known unit. ")
            + "Check units.speed, units.distance and units.time, and crs for projected coordinates."
            + (' Spreadsheet days need units.time = "excel".' if ratio < 1e-3 else "")
        )
    return unit, ratio / SPEED_UNITS[unit]
