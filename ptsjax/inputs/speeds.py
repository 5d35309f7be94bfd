"""Reported speeds against the positions: their unit, and the vehicles whose speeds are wrong."""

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
JUNCTION_M, MOVING_MPS, NEARLY_ALL = 45.0, 3.0, 0.8
JUDGED_M = 100.0
"""A trip must drive this far before the error of its positions is small beside it."""


class Speeds(NamedTuple):
    mps: Floats
    unit: str | None
    wrong_trips: int
    """Those whose speeds were all set aside."""
    ratio: float | None
    """Of the speeds to what the positions give, where points are dense enough to tell."""


def check_speeds(tracks: Tracks, stated: str | None) -> Speeds:
    if not len(tracks.trip) or np.isnan(tracks.speed).all():
        return Speeds(tracks.speed, None, 0, None)
    speed, trip = _without_codes(tracks.speed), tracks.trip
    slowest, fastest = (pick.reduceat(speed, tracks.first) for pick in (np.fmin, np.fmax))
    varies = fastest > slowest
    # A stuck speed says nothing of the unit, unless all vehicles drive steadily.
    telling = np.where(varies[trip], speed, np.nan) if varies.any() else speed
    unit, ratio = _find_unit(tracks, telling, stated)
    speed = speed / SPEED_UNITS[unit] if unit else speed * np.nan
    speed[speed >= FASTEST_MPS] = np.nan

    elapsed, moved = np.diff(tracks.time), np.diff(tracks.distance)
    step = np.diff(trip) == 0
    dense = step & (elapsed <= DENSE_S)
    # Past the junction a vehicle may leave the path, and then its distance says nothing.
    judged = dense & (tracks.distance[1:] < JUNCTION_M)
    impossible = _impossible(speed, elapsed, moved, judged)
    checked = np.where(impossible & varies[trip], np.nan, speed)
    claimed = (checked[1:] + checked[:-1]) / 2 * elapsed
    known = judged & np.isfinite(claimed)
    moving = known & (np.maximum(claimed, moved) > MOVING_MPS * elapsed)

    def total(values: np.ndarray) -> Floats:
        return np.bincount(trip[1:][moving], values[moving], len(varies))

    wrong = np.zeros(len(varies), bool)
    for more, less in ((claimed, moved), (moved, claimed)):
        # In nearly every step, since one jump of position is no fault of the speeds.
        throughout = total(more > less * np.exp(SAME_UNIT)) > NEARLY_ALL * total(moving)
        wrong |= throughout & (
            total(more) > np.maximum(JUDGED_M, total(less) * np.exp(2 * SAME_UNIT))
        )
    wrong |= ~varies & np.logical_or.reduceat(impossible, tracks.first)
    travelled = tracks.distance[tracks.last] - tracks.distance[tracks.first]
    wrong |= (fastest == 0) & (travelled > JUDGED_M)
    reported = np.logical_or.reduceat(~np.isnan(tracks.speed), tracks.first)
    lost = reported & (wrong | (np.isnan(fastest) if unit else True))
    is_dense = 2 * dense.sum() > step.sum()
    return Speeds(
        np.where(wrong[trip], np.nan, checked), unit, int(lost.sum()), ratio if is_dense else None
    )


def _without_codes(speed: Floats) -> Floats:
    coded = np.any([np.abs(speed - code) < 1e-3 for code in UNAVAILABLE], axis=0)
    speed = np.where((speed >= 0) & (speed < 65_000) & ~coded, speed, np.nan)
    # Any other code, such as 255 or 999, stands alone far above all real speeds.
    top = np.fmax.reduce(speed)
    below = speed[speed < top]
    if len(np.unique(below[:1000])) >= 10 and top > 1.5 * below.max():
        speed[speed == top] = np.nan
    return speed


def _impossible(speed: Floats, elapsed: Floats, moved: Floats, dense: Flags) -> Flags:
    """Points whose speed no driver could join to the steps on both sides of them."""
    slack = HARDEST_MPS2 * elapsed**2 / 2 + POSITION_ERROR_M
    stuck = np.diff(speed) == 0
    # A path that bends away also makes the positions too slow, so a fast speed must be stuck.
    to_next, from_last = (
        dense & ((short > slack) | ((short < -slack) & stuck))
        for short in (moved - speed[:-1] * elapsed, moved - speed[1:] * elapsed)
    )
    return np.append(to_next, False) & np.append(False, from_last)


def _find_unit(
    tracks: Tracks, speed: Floats, stated: str | None
) -> tuple[str | None, float | None]:
    """Whichever makes the middle vehicle's speeds agree with its positions, and how well."""
    reported, elapsed = (speed[1:] + speed[:-1]) / 2, np.diff(tracks.time)
    usable = (np.diff(tracks.trip) == 0) & (np.minimum(speed[1:], speed[:-1]) > 0)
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
