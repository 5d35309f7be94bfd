"""The timing that was inferred, as tables: every change of colour, and the plans behind them."""

import datetime as dt
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
import polars as pl

from ptsjax.inference.posterior import normal_score
from ptsjax.inputs import windows
from ptsjax.inputs.clock import Clock
from ptsjax.inputs.inferred import Inferred
from ptsjax.inputs.study import Study
from ptsjax.inputs.values import WEEKDAYS
from ptsjax.report.tables import floats
from ptsjax.timing.describe import displayed_s
from ptsjax.timing.infer import Plan

_PLANS = (
    dict.fromkeys(("movement", "days", "start", "end", "kind"), pl.String)
    | {"probes": pl.Int64}
    | floats(
        *(
            f"{name}_{part}"
            for name in ("cycle", "green_start", "green")
            for part in ("s", "low", "high")
        )
    )
    | {"counted_from": pl.String}
)


def _each_inferred(study: Study) -> Iterator[tuple[str, Inferred]]:
    for index, keys in enumerate(study.movements):
        if keys.infers:
            try:
                yield keys.id, study.inferred(index)
            except Exception:  # its row of estimates.csv has failed for the same reason
                continue


def signals_table(study: Study) -> pl.DataFrame:
    """Only fixed plans: the greens that probes happen to show of others are no fair sample."""
    states, parts = pl.Series(["red", "green", "yellow"]), []
    for name, inferred in _each_inferred(study):
        if cycles := inferred.cycles:
            cycles = cycles[(cycles.end > study.start) & (cycles.red < study.end)]
            edges = np.stack([cycles.red, cycles.green, cycles.yellow, cycles.end], axis=1).round(1)
            lasts = np.diff(edges).ravel() > 0
            columns = {
                "start": study.clock.write(edges[:, :-1].ravel()[lasts]),
                "end": study.clock.write(edges[:, 1:].ravel()[lasts]),
                "state": states.gather(np.flatnonzero(lasts) % 3),
            }
            parts.append(pl.DataFrame(columns).select(pl.lit(name).alias("movement"), pl.all()))
    no_time = study.clock.write(np.empty(0))
    empty = {"movement": states[:0], "start": no_time, "end": no_time, "state": states[:0]}
    return pl.concat([pl.DataFrame(empty), *parts])


def _days_in_words(days: set[dt.date], observed: set[dt.date], clock: Clock) -> str:
    weekdays = {day.weekday() for day in days}
    if days == observed:
        return "all"
    if not clock.dated:
        return " ".join(f"day-{(day - dt.date(1970, 1, 1)).days}" for day in sorted(days))
    if len(days) > len(weekdays) and days == {day for day in observed if day.weekday() in weekdays}:
        return " ".join(WEEKDAYS[weekday] for weekday in sorted(weekdays))
    return " ".join(day.isoformat() for day in sorted(days))


def _parts_of_days(
    inferred: Inferred, clock: Clock
) -> Iterator[tuple[Plan | None, dt.date, float, float]]:
    """Each plan's minutes of each day observed, and those that have none."""
    first, last = inferred.observed[0, 0], inferred.observed[-1, 1]

    def minute(day: dt.date, time: float) -> float:
        wall = dt.datetime.fromtimestamp(time, clock.tzinfo).replace(tzinfo=None)
        return (wall - dt.datetime.combine(day, dt.time())).total_seconds() / 60

    by_day = defaultdict(list)
    for stretch in inferred.stretches:
        by_day[stretch.day].append((stretch.plan, stretch.span))
    for day in clock.days(first, last):
        whole = np.array([[clock.at(day, 0), clock.at(day, 86400)]])
        free = windows.complement(windows.union([span for _, span in by_day[day]]))
        for plan, span in [*by_day[day], *((None, s) for s in windows.intersect(whole, free))]:
            if len(seen := windows.intersect(inferred.observed, np.array([span]))):
                yield plan, day, minute(day, seen[0, 0]), minute(day, seen[-1, 1])


def _numbers(plan: Plan, member: int, level: float) -> Iterator[tuple[Any, ...]]:
    ranks, half = (0.5, (1 - level) / 2, (1 + level) / 2), normal_score(level) * plan.cycle_sd_s
    for green in plan.greens[member]:
        start = np.quantile(green.start_s, ranks)
        yield (
            "actuated" if plan.actuated else "fixed",
            int(plan.probes[member]),
            *np.round(plan.cycle_s + np.array([0, -half, half]), 5),
            *np.round(start - start[0] // plan.cycle_s * plan.cycle_s, 1),
            *np.quantile(displayed_s(green), ranks).round(1),
            "midnight" if plan.draft.from_midnight else "zero",
        )


def plans_table(study: Study, level: float) -> pl.DataFrame:
    rows = []
    for name, inferred in _each_inferred(study):
        parts = list(_parts_of_days(inferred, study.clock))
        # The days on which a plan runs at overlapping times share a row.
        joined: list[list[Any]] = []
        for plan, day, start, end in sorted(parts, key=lambda part: part[2]):
            for row in joined:
                if row[0] is plan and start < row[3]:
                    row[1], row[3] = row[1] | {day}, max(row[3], end)
                    break
            else:
                joined.append([plan, {day}, start, end])
        for plan, days, start, end in joined:
            when = [_days_in_words(days, {part[1] for part in parts}, study.clock)]
            when += ["{:02d}:{:02d}".format(*divmod(round(each), 60)) for each in (start, end)]
            found = _numbers(plan, inferred.member, level) if plan else [("none", *[None] * 11)]
            rows += [(name, *when, *numbers) for numbers in found]
    return pl.DataFrame(rows, schema=_PLANS, orient="row")
