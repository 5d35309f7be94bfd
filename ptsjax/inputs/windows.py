"""The time observed: sorted, disjoint [start, end) rows, and the periods that cut them."""

from dataclasses import dataclass

import numpy as np

from ptsjax.inputs.clock import Clock
from ptsjax.inputs.schema import PeriodKeys
from ptsjax.movement import Floats, Ints

OUTAGE_MINUTES = 15
OUTAGE_TRIPS = 15
"""A silence is an outage if this many trips were due at the rate on both sides of it."""


def union(spans: Floats | list[tuple[float, float]]) -> Floats:
    rows = np.reshape(np.asarray(spans, float), (-1, 2))
    rows = rows[rows[:, 1] > rows[:, 0]]
    rows = rows[np.argsort(rows[:, 0], kind="stable")]
    reach = np.maximum.accumulate(rows[:, 1])
    opens = np.append(True, rows[1:, 0] > reach[:-1] + 1e-3)[: len(rows)]
    return np.stack([rows[opens, 0], reach[np.roll(opens, -1)]], axis=1)


def complement(spans: Floats) -> Floats:
    return np.concatenate([[-np.inf], spans.ravel(), [np.inf]]).reshape(-1, 2)


def intersect(left: Floats, right: Floats) -> Floats:
    return union(complement(union(np.concatenate([complement(left), complement(right)]))))


def hours(spans: Floats) -> float:
    return float(np.diff(spans).sum() / 3600)


def find_silences(minutes: Ints, start: float, end: float) -> tuple[Floats, Floats]:
    """Outages within the feed, and unlikely silences at the window's two ends.

    `minutes` are the sorted minutes in which the feed has any point. Trips take about two
    minutes, so the share of minutes occupied gives their rate.
    """
    minutes = minutes[(minutes >= start // 60) & (minutes < end / 60)]
    if len(minutes) == 0:
        return union([]), union([])
    marks = np.concatenate([[start // 60 - 1], minutes, [np.ceil(end / 60)]])
    gap = np.flatnonzero(np.diff(marks) > OUTAGE_MINUTES)
    before = np.searchsorted(minutes, marks[gap], "right") - np.searchsorted(
        minutes, marks[gap] - 60, "right"
    )
    after = np.searchsorted(minutes, marks[gap + 1] + 60) - np.searchsorted(minutes, marks[gap + 1])
    at_end = (gap == 0) | (gap == len(minutes))
    occupied = np.where(at_end, np.maximum(before, after), np.minimum(before, after)) / 61
    unlikely = -np.log1p(-occupied) / 2 * (np.diff(marks)[gap] - 1) > OUTAGE_TRIPS
    spans = 60 * np.stack([marks[gap] + 1, marks[gap + 1]], axis=1)
    return union(spans[unlikely & ~at_end]), union(spans[unlikely & at_end])


@dataclass(frozen=True)
class Period:
    label: str
    name: str
    """The study's period that it comes from; with `each_day`, several share one."""
    windows: Floats


def cut_periods(
    periods: list[PeriodKeys], each_day: bool, window: Floats, clock: Clock
) -> list[Period]:
    if not periods and not each_day:
        return [Period("all", "all", window)]
    result = []
    for period in periods or [PeriodKeys(name="all")]:
        length = (period.end - period.start) % 86400 or 86400
        by_day = {
            day: intersect(
                window, union([(clock.at(day, period.start), clock.at(day, period.start + length))])
            )
            for day in clock.days(window[0, 0], window[-1, 1])
            if period.days is None or day.weekday() in period.days
        }
        by_day = {day: spans for day, spans in by_day.items() if len(spans)}
        if by_day and (each_day or period.each_day):
            for day, spans in by_day.items():
                date = day.isoformat() if clock.dated else f"day {day.toordinal() - 719162}"
                result.append(
                    Period(f"{period.name} {date}" if periods else date, period.name, spans)
                )
        else:
            result.append(
                Period(
                    period.name, period.name, union(np.concatenate([union([]), *by_day.values()]))
                )
            )
    return result
