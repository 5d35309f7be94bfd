"""The jobs, as functions. The command line is a thin layer over these."""

from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from ptsjax.batch.fleet import Runner, open_runner, requeue_fleet, run_fleet
from ptsjax.district.movements import rows_in_order
from ptsjax.district.pooling import pool
from ptsjax.errors import InputError, suggestion
from ptsjax.fitting.sufficiency import SHARES, first_hours, forecast, half_width
from ptsjax.inference.driver import Observer
from ptsjax.inference.executor import Executor, shared_executor
from ptsjax.inputs.study import Study, Unready, load_study
from ptsjax.movement import Movement
from ptsjax.report.results import Results
from ptsjax.report.tables import estimates_table, floats
from ptsjax.settings import Settings
from ptsjax.streets.lane_groups import LaneGroups

StudyLike = Study | str | PathLike[str]


def estimate(
    study: StudyLike, *, device: str = "auto", scheduler: str | None = None, **options: Any
) -> Results:
    """Estimate every movement and period of a study, or of the study file at a path.

    The options are the command's: `method`, `model`, `arrivals`, `level`, `seed`, `bins`, `draws`,
    `pool` and `demand`.
    """
    settings, study = _settings(options), _study(study)
    with open_runner(device, scheduler, len(study.movements) * len(study.periods)) as runner:
        return estimate_study(study, settings, runner)


def sufficiency(
    study: StudyLike, target: float, *, device: str = "auto", **options: Any
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Estimates against hours, and the hours needed to know volume to ± `target` percent."""
    settings = _settings(options)
    return study_sufficiency(_study(study), target, settings, device)


def _study(study: StudyLike) -> Study:
    return study if isinstance(study, Study) else load_study(study)


def _settings(options: dict[str, Any]) -> Settings:
    for name in options.keys() - Settings.__dataclass_fields__.keys():
        raise InputError(
            f'There is no option "{name}". {suggestion(name, Settings.__dataclass_fields__)}'
        )
    return Settings(**options)


def estimate_study(
    study: Study,
    settings: Settings,
    runner: Runner,
    checkpoint: Path | None = None,
    observer: Observer = lambda _: None,
) -> Results:
    source = LaneGroups(study)
    groups, resumed = run_fleet(source, settings, runner, checkpoint, observer)
    pooled = pool([each for approach in groups for each in approach], study, settings, observer)
    for group in (each for approach in groups for each in approach if each.volume_vph):
        for key in pooled.keys() & {(name, group.period) for name in group.turns}:
            group.arrays["target"] = pooled[key].target
    if pooled:
        groups = requeue_fleet(source, groups, settings, runner, observer)
    estimates = rows_in_order(
        [each for approach in groups for each in approach], pooled, study, settings
    )
    work = {name: round(value) for name, value in runner.statistics.items()}
    about = {
        "device": runner.description,
        "work": work
        | {
            "read_ms": round(1e3 * study.reading_s),
            "load_ms": round(1e3 * sum(study.loading_s)),
            "resumed": resumed,
        },
    }
    return Results(
        study, settings, estimates, runner.name if isinstance(runner, Executor) else "cpu", about
    )


class _Prefixes:
    """Every lane group and period, cut to each share of its hours."""

    def __init__(self, study: Study) -> None:
        self._groups = LaneGroups(study)
        self.approaches = self._groups.approaches

    def load(self, approach: int) -> list[Movement | Unready]:
        return [
            entry if isinstance(entry, Unready) else first_hours(entry, share)
            for entry in self._groups.load(approach)
            for share in SHARES
        ]


def study_sufficiency(
    study: Study,
    target: float,
    settings: Settings,
    device: str,
    observer: Observer = lambda _: None,
) -> tuple[pl.DataFrame, pl.DataFrame]:
    if not 0 < target < 100:
        raise InputError(
            f"target is {target:g}. Give the interval's half-width in percent of the volume, "
            "such as 5."
        )
    fitted, _ = run_fleet(_Prefixes(study), settings, shared_executor(device), observer=observer)
    by_share = []
    for index in range(len(SHARES)):
        groups = [each for approach in fitted for each in approach[index :: len(SHARES)]]
        by_share.append(
            rows_in_order(groups, pool(groups, study, settings, observer), study, settings)
        )
    estimates = [each for steps in zip(*by_share, strict=True) for each in steps]
    widths = pl.Series([half_width(estimate) for estimate in estimates], dtype=pl.Float64).round(2)
    rows = []
    for full in by_share[-1]:
        floor, needed, verdict = forecast(full, target, settings.level)
        numbers = [
            None if value is None else float(np.round(value, 2))
            for value in (full.hours, half_width(full), floor, target, needed)
        ]
        rows.append(
            (
                full.movement,
                full.period,
                full.status,
                *numbers,
                " ".join(
                    [verdict, *(finding.text for finding in full.warnings if full.volume_vph)]
                ),
                round(100 * full.details["count_gain"], 1)
                if "count_gain" in full.details
                else None,
            )
        )
    numeric = floats(
        "hours", "half_width_percent", "floor_percent", "target_percent", "hours_needed"
    )
    schema = (
        dict.fromkeys(("movement", "period", "status"), pl.String)
        | numeric
        | {"message": pl.String, "count_gain_percent": pl.Float64}
    )
    return estimates_table(estimates).with_columns(half_width_percent=widths), pl.DataFrame(
        rows, schema=schema, orient="row"
    )
