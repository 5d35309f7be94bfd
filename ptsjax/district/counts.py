"""What a true count says of a movement's unseen vehicles, and whether all else agrees with it."""

from dataclasses import dataclass

import numpy as np

from ptsjax.errors import Cause, Finding
from ptsjax.inputs import windows
from ptsjax.inputs.study import Study
from ptsjax.movement import Floats, inside

COUNT_ERROR = 0.02
"""Of a careful count by hand or by video."""
DEMAND_SWING = 0.5
"""How far the rate may differ in the part of a count's time that the feed does not cover."""
LEAST_COVERED = 0.5
AT_ODDS_SDS = 3.5


@dataclass(frozen=True)
class Count:
    """The vehicles and the probes of the same time."""

    vehicles: float
    probes: int
    log_unseen: float
    """In the whole period."""
    variance: float


def count_for(study: Study, name: str, observed: Floats, arrival: Floats) -> Count | Finding | None:
    """A count measures penetration, whatever its hours. It serves each period that it overlaps."""
    rows = study.counts.get(name, np.empty((0, 3)))
    rows = rows[[len(windows.intersect(row[None, :2], observed)) > 0 for row in rows]]
    if not len(rows):
        return None
    fed = windows.intersect(study.window, windows.complement(study.outages))
    covered = np.array([windows.hours(windows.intersect(row[None, :2], fed)) for row in rows])
    covered = covered * 3600 / (rows[:, 1] - rows[:, 0])
    rows, covered = rows[covered >= LEAST_COVERED], covered[covered >= LEAST_COVERED]
    if not len(rows):
        return Finding(
            Cause.INPUT,
            "Its count was not used: the probes cover under half of its time. Give counts for "
            "shorter stretches.",
        )
    spans, vehicles = windows.intersect(windows.union(rows[:, :2]), fed), rows[:, 2] @ covered
    both = int(inside(spans, arrival).sum())
    probes, elsewhere = both, windows.intersect(spans, windows.complement(observed))
    if len(elsewhere):
        tracks = study.trips(study.find(name, study.periods[0].label)[0]).tracks
        nearest = np.lexsort((np.abs(tracks.distance), tracks.trip))[tracks.first]
        probes += int(inside(elsewhere, tracks.time[nearest]).sum())
    if vehicles < probes:
        return Finding(
            Cause.INPUT,
            f"Its count of {vehicles:,.0f} vehicles was not used: {probes:,} probes passed in that "
            "time. Check the count's movement and times.",
        )
    unseen, seen, everyone = vehicles - probes + 0.5, probes + 0.5, len(arrival) + 0.5
    # Two shares of probes differ by chance only as far as their vehicles do.
    chance = (1 / seen + 1 / everyone - 2 * (both + 0.5) / (seen * everyone)) * (1 + seen / unseen)
    prorated = DEMAND_SWING * (1 - vehicles / max(rows[:, 2].sum(), 1)) * (vehicles > 0)
    error = (COUNT_ERROR**2 + prorated**2) * (1 + seen / unseen) ** 2
    return Count(vehicles, probes, float(np.log(unseen * everyone / seen)), chance + error)


def at_odds(counts: list[Count], predicted: Floats) -> dict[int, float]:
    """By index, each count that the queues and the other counts rule out, with the log of their
    ratio. `predicted` are [draws, counts] of the log unseen, made without any count.
    """
    gap = np.array([count.log_unseen for count in counts]) - predicted.mean(axis=0)
    covariance = np.cov(predicted.T) + np.diag([count.variance for count in counts])
    kept, odd = list(range(len(counts))), {}
    while kept:
        precision = np.linalg.inv(covariance[np.ix_(kept, kept)])
        left_out = precision @ gap[kept] / np.diag(precision)
        scores = np.abs(left_out) * np.sqrt(np.diag(precision))
        if scores.max() < AT_ODDS_SDS:
            break
        odd[kept.pop(int(scores.argmax()))] = float(left_out[scores.argmax()])
    return odd


def count_gains(log_volumes: Floats) -> Floats:
    """For each movement, the share by which counting it would narrow the intervals of all."""
    draws, centred = len(log_volumes), log_volumes - log_volumes.mean(axis=0)
    variance = np.mean(centred**2, axis=0)
    # Each squared covariance holds this much noise from the draws.
    squares = np.sum(centred * (centred @ centred.T @ centred), axis=0) / draws**2
    explained = np.maximum(squares - variance * variance.sum() / draws, variance**2)
    return 1 - np.sqrt(np.maximum(1 - explained / (variance + COUNT_ERROR**2) / variance.sum(), 0))
