"""The jobs, as functions. The command line is a thin layer over these."""

from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from ptsjax.batch.cluster import Cluster
from ptsjax.batch.fleet import Runner, Source, open_runner, requeue_fleet, run_fleet
from ptsjax.batch.remote_points import RemotePoints
from ptsjax.district.movements import rows_in_order
from ptsjax.district.pooling import pool
from ptsjax.errors import Cause, InputError, suggestion
from ptsjax.fitting.sufficiency import SHARES, first_hours, forecast, half_width
from ptsjax.inference.calls import Progress
from ptsjax.inference.driver import Observer
from ptsjax.inference.executor import Executor, shared_executor
from ptsjax.inputs.points import read_feed
from ptsjax.inputs.study import Study, Unready, load_study, open_study
from ptsjax.inputs.study_file import check_keys, read_toml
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
    settings = _settings(options)
    given = study if isinstance(study, Study) else Path(study)
    with open_runner(device, scheduler, count_estimates(given)) as runner:
        source = None
        if isinstance(given, Path):
            given, source = read_for(given, runner)
        return estimate_study(given, settings, runner, source=source)


def count_estimates(study: Study | Path) -> int:
    """Roughly, and before any probe is read."""
    if isinstance(study, Study):
        return len(study.movements) * len(study.periods)
    keys, movements = check_keys(read_toml(study), study.parent, study.name)
    periods = sum(7 if keys.each_day or period.each_day else 1 for period in keys.period)
    return len(movements) * (periods or (7 if keys.each_day else 1))


def read_for(
    path: Path, runner: Runner | None = None, observer: Observer = lambda _: None
) -> tuple[Study, Source]:
    """A cluster's workers read the probe files themselves, if they can see them."""
    remote = RemotePoints(runner) if isinstance(runner, Cluster) else None
    study = open_study(
        path,
        lambda rows: observer(Progress("Reading rows", rows, 0)),
        remote.read if remote else read_feed,
    )
    observer(Progress("Reading rows", study.feed.rows, study.feed.rows))
    return study, remote.lane_groups(study) if remote else LaneGroups(study)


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
    source: Source | None = None,
) -> Results:
    source = source or LaneGroups(study)
    groups, resumed = run_fleet(source, settings, runner, checkpoint, observer)
    pooled = pool([each for approach in groups for each in approach], study, settings, observer)
    for group in (each for approach in groups for each in approach if "nodes" in each.arrays):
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
        # The verdict already says whether more hours help.
        troubles = [
            text for cause, text in full.warnings if full.volume_vph and cause != Cause.LITTLE_DATA
        ]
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
                " ".join([verdict, *troubles]),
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
