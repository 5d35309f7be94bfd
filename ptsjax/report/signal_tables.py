"""The timing that was inferred, as tables: every change of colour, and the plans behind them."""

import datetime as dt
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from ptsjax.inference.posterior import normal_score
from ptsjax.inputs import windows
from ptsjax.inputs.clock import Clock
from ptsjax.inputs.inferred import Inferred
from ptsjax.inputs.study import Study
from ptsjax.inputs.values import WEEKDAYS
from ptsjax.movement import Floats
from ptsjax.report.tables import floats
from ptsjax.timing.describe import displayed_s
from ptsjax.timing.infer import Plan

MINUTE = dt.timedelta(minutes=1)
SAME_MINUTES = 10
"""Days on which a plan begins and ends within this of each other share a row."""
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


@dataclass
class _Part:
    """A part of the day, with one plan or none."""

    plan: Plan | None
    days: set[dt.date]
    minutes: Floats
    seen: Floats
    """The first and last of them that were observed."""


def _parts_of_days(inferred: Inferred, clock: Clock) -> list[_Part]:
    def minutes(day: dt.date, span: Any) -> Floats:
        walls = (dt.datetime.fromtimestamp(at, clock.tzinfo).replace(tzinfo=None) for at in span)
        return np.array([(at - dt.datetime.combine(day, dt.time())) / MINUTE for at in walls])

    by_day, parts = defaultdict(list), list[_Part]()
    for stretch in inferred.stretches:
        by_day[stretch.day].append((stretch.plan, stretch.span))
    for day in clock.days(inferred.observed[0, 0], inferred.observed[-1, 1]):
        whole = np.array([[clock.at(day, 0), clock.at(day, 86400)]])
        free = windows.complement(windows.union([span for _, span in by_day[day]]))
        for plan, span in [*by_day[day], *((None, s) for s in windows.intersect(whole, free))]:
            if not len(observed := windows.intersect(inferred.observed, np.array([span]))):
                continue
            own, seen = minutes(day, span), minutes(day, observed.ravel()[[0, -1]])
            for part in parts:
                if part.plan is plan and np.abs(part.minutes - own).max() <= SAME_MINUTES:
                    part.days.add(day)
                    part.seen = np.array([min(part.seen[0], seen[0]), max(part.seen[1], seen[1])])
                    break
            else:
                parts.append(_Part(plan, {day}, own, seen))
    return sorted(parts, key=lambda part: (part.seen[0], min(part.days)))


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
        parts = _parts_of_days(inferred, study.clock)
        observed = {day for part in parts for day in part.days}
        for part in parts:
            when = [_days_in_words(part.days, observed, study.clock)]
            when += ["{:02d}:{:02d}".format(*divmod(round(each), 60)) for each in part.seen]
            found = part.plan and list(_numbers(part.plan, inferred.member, level))
            rows += [(name, *when, *numbers) for numbers in found or [("none", *[None] * 11)]]
    return pl.DataFrame(rows, schema=_PLANS, orient="row")
