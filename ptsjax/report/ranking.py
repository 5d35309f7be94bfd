"""Each signal's totals, with the errors that its movements share, and its rank."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from ptsjax.errors import Cause
from ptsjax.fitting.estimate import Estimate, Interval
from ptsjax.fitting.measures import FREE_FLOW_ERROR_S
from ptsjax.inference.posterior import normal_score
from ptsjax.movement import Floats
from ptsjax.report.junctions import Junction
from ptsjax.report.tables import floats, rounded

MOST_NAMED = 4
_INTERVALS = {
    "total_delay_vhph": ("total_delay", 3),
    "split_failures_per_h": ("split_failures", 2),
    "worst_split_failure_rate": ("worst_split_failure_rate", 3),
    "mean_delay_s": ("mean_delay", 2),
    "volume_vph": ("volume", 1),
}
"""Each column of an estimate, the stem of its interval's two, and their digits."""


@dataclass
class Totals:
    """One junction in one period. A sum is over those that have its measure; None if none has."""

    intersection: str
    period: str
    movements: int
    movements_with_delay: int
    movements_with_volume: int
    lane_groups: int
    lane_groups_with_split_failures: int
    warnings: int
    message: str
    rank: int | None = None
    worst_lane_group: str | None = None
    total_delay_vhph: Interval | None = None
    split_failures_per_h: Interval | None = None
    worst_split_failure_rate: Interval | None = None
    mean_delay_s: Interval | None = None
    volume_vph: Interval | None = None


def by_period(estimates: list[Estimate]) -> list[list[Estimate]]:
    """For each period, the estimates in the order of the study's movements."""
    periods: dict[str, list[Estimate]] = {}
    for estimate in estimates:
        periods.setdefault(estimate.period, []).append(estimate)
    return list(periods.values())


def rank_junctions(
    junctions: list[Junction], estimates: list[Estimate], level: float
) -> list[Totals]:
    """From one period's estimates, and in the order of `junctions`."""
    totals = [
        _add_up(junction.name, [estimates[index] for index in sorted(junction.members)], level)
        for junction in junctions
    ]
    delays = [(each.total_delay_vhph.estimate, each) for each in totals if each.total_delay_vhph]
    for rank, (_, each) in enumerate(sorted(delays, key=lambda pair: -pair[0]), 1):
        each.rank = rank
    return totals


def known(interval: Interval | None) -> Interval | None:
    return interval if interval and np.isfinite(interval).all() else None


def _add_up(name: str, rows: list[Estimate], level: float) -> Totals:
    counted = [row for row in rows if known(row.volume_vph)]
    delayed = [row for row in counted if known(row.measures.get("mean_delay_s"))]
    # A lane group's queue stands under each of its movements, but fails only once.
    queues = {
        _lane_group(row): row
        for row in counted
        if known(row.measures.get("split_failure_rate")) and "green_start" in row.arrays
    }
    groups = list(dict.fromkeys(map(_lane_group, rows)))
    with_delay = {row.movement for row in delayed}
    doubts = {
        "Total delay leaves out": [row.movement for row in rows if row.movement not in with_delay],
        "The count of split failures leaves out": [name for name in groups if name not in queues],
        # The district mends such a group's volume, and may call it ok, but not its queue.
        "Split failures rest on a queue that misfits at": [
            name
            for name, row in queues.items()
            if Cause.MISFIT in row.details.get("own_causes", row.causes)
        ],
    }
    totals = Totals(
        name,
        rows[0].period,
        movements=len(rows),
        movements_with_delay=len(delayed),
        movements_with_volume=len(counted),
        lane_groups=len(groups),
        lane_groups_with_split_failures=len(queues),
        warnings=sum(row.status == "warning" for row in rows),
        message=" ".join(f"{text} {_some(names)}." for text, names in doubts.items() if names),
    )
    if counted:
        totals.volume_vph = _volume_sum(counted, np.ones(len(counted)), level)
    if delayed:
        totals.total_delay_vhph, totals.mean_delay_s = _delays(delayed, level)
    if queues:
        rates = np.array([row.measures["split_failure_rate"] for row in queues.values()])
        greens = [len(row.arrays["green_start"]) / row.hours for row in queues.values()]
        # They rise and fall with the volumes that they share, so their ends are added.
        totals.split_failures_per_h = Interval(*(greens @ rates).tolist())
        totals.worst_split_failure_rate = Interval(*rates.max(axis=0).tolist())
        totals.worst_lane_group = list(queues)[rates[:, 0].argmax()]
    return totals


def _lane_group(row: Estimate) -> str:
    return row.lane_group or row.movement


def _some(names: list[str]) -> str:
    rest = f" and {len(names) - MOST_NAMED} more" if len(names) > MOST_NAMED else ""
    return "; ".join(names[:MOST_NAMED]) + rest


def _errs_with_the_rest(row: Estimate) -> bool:
    """Nothing says which part of its error is its own, or it rests on the junction's timing."""
    inferred = bool(row.details.get("inputs", {}).get("timing"))
    return "group" not in row.details or (inferred and row.basis == "queues")


def _sum(rows: list[Estimate], terms: Floats, common: Floats) -> Interval:
    """Of intervals whose errors all share as far as `common`, and a lane group beyond that.

    Errors that are common add up. Only those of different lane groups add as squares.
    """
    errors = np.abs(terms[:, 1:] - terms[:, :1])
    common = np.where([_errs_with_the_rest(row) for row in rows], np.inf, common)
    shared = np.minimum(errors, common[:, None])
    own: dict[str, Floats] = {}
    for row, part in zip(rows, np.sqrt(errors**2 - shared**2), strict=True):
        own[_lane_group(row)] = own.get(_lane_group(row), 0) + part
    below, above = np.linalg.norm([shared.sum(axis=0), *own.values()], axis=0).tolist()
    total = float(terms[:, 0].sum())
    return Interval(total, max(total - below, 0), total + above)


def _volume_sum(rows: list[Estimate], weights: Floats, level: float) -> Interval:
    """Every volume of a district is off by as much as its penetration is."""
    terms = np.array([row.volume_vph for row in rows]) * weights[:, None]
    districts = [row.details.get("group") for row in rows]
    sds = np.array(
        [each["penetration_sd"] / each["penetration"] if each else 0 for each in districts]
    )
    return _sum(rows, terms, normal_score(level) * sds * terms[:, 0])


def _delays(rows: list[Estimate], level: float) -> tuple[Interval, Interval]:
    """In vehicle-hours an hour, and in seconds a vehicle."""
    volumes = np.array([row.volume_vph for row in rows])[:, 0]
    delays, shares = (
        np.array([row.measures["mean_delay_s"] for row in rows]),
        volumes / volumes.sum(),
    )
    mean = _sum(rows, delays * shares[:, None], normal_score(level) * FREE_FLOW_ERROR_S * shares)
    weights = delays[:, 0] / mean.estimate if mean.estimate else np.ones(len(rows))
    # More vehicles also wait longer, so the low end is that of both, and so is the high end.
    total = np.multiply(_volume_sum(rows, weights, level), mean) / 3600
    return Interval(*total.tolist()), mean


def ranking_table(periods: list[list[Totals]]) -> pl.DataFrame:
    counts = (
        "movements",
        "movements_with_volume",
        "movements_with_delay",
        "lane_groups",
        "lane_groups_with_split_failures",
        "warnings",
    )
    schema: dict[str, Any] = {"intersection": pl.String, "period": pl.String, "rank": pl.Int64}
    for name, (stem, _) in _INTERVALS.items():
        schema |= floats(name, f"{stem}_low", f"{stem}_high")
    schema |= dict.fromkeys(counts, pl.Int64) | {
        "worst_lane_group": pl.String,
        "message": pl.String,
    }
    rows = [
        (
            each.intersection,
            each.period,
            each.rank,
            *(
                value
                for name, (_, digits) in _INTERVALS.items()
                for value in rounded(getattr(each, name), digits)
            ),
            *(getattr(each, name) for name in counts),
            each.worst_lane_group,
            each.message or None,
        )
        for totals in periods
        for each in sorted(totals, key=lambda each: each.rank or np.inf)
    ]
    return pl.DataFrame(rows, schema=schema, orient="row")
