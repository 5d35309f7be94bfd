"""The jobs, as functions. The command line is a thin layer over these."""

from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from ptsjax.batch.fleet import Runner, open_runner, run_fleet
from ptsjax.errors import InputError, suggestion
from ptsjax.fitting.estimate import Estimate
from ptsjax.fitting.sufficiency import SHARES, first_hours, forecast, half_width
from ptsjax.inference.driver import Observer
from ptsjax.inference.executor import Executor, shared_executor
from ptsjax.inputs.study import Study, Unready, load_study
from ptsjax.movement import Movement
from ptsjax.report.results import Results
from ptsjax.report.tables import estimates_table, floats
from ptsjax.settings import Settings

StudyLike = Study | str | PathLike[str]


def estimate(
    study: StudyLike, *, device: str = "auto", scheduler: str | None = None, **options: Any
) -> Results:
    """Estimate every movement and period of a study, or of the study file at a path.

    The options are the command's: `method`, `model`, `arrivals`, `level`, `seed`, `bins`, `draws`,
    `pool` and `demand`.
    """
    settings = _settings(options)
    with open_runner(device, scheduler) as runner:
        return estimate_study(_study(study), settings, runner)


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
    estimates, resumed = run_fleet(study, settings, runner, checkpoint, observer)
    if settings.pool:
        from ptsjax.fitting.pooling import pool

        estimates = pool(
            estimates, {keys.id: keys.group or "" for keys in study.movements}, settings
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
    """A study in which every period is repeated, cut to each share of its hours."""

    def __init__(self, study: Study) -> None:
        self._study, self.movements = study, study.movements
        self.periods = [period for period in study.periods for _ in SHARES]

    def load(self, index: int) -> list[Movement | Unready]:
        return [
            entry if isinstance(entry, Unready) else first_hours(entry, share)
            for entry in self._study.load(index)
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
    estimates, _ = run_fleet(_Prefixes(study), settings, shared_executor(device), observer=observer)
    widths = pl.Series([half_width(estimate) for estimate in estimates], dtype=pl.Float64).round(2)
    whole: list[Estimate] = estimates[len(SHARES) - 1 :: len(SHARES)]
    rows = []
    for full in whole:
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
            )
        )
    numeric = floats(
        "hours", "half_width_percent", "floor_percent", "target_percent", "hours_needed"
    )
    schema = (
        dict.fromkeys(("movement", "period", "status"), pl.String)
        | numeric
        | {"message": pl.String}
    )
    return estimates_table(estimates).with_columns(half_width_percent=widths), pl.DataFrame(
        rows, schema=schema, orient="row"
    )
