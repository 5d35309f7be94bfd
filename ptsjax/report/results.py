"""What an estimate returns, and the files that it becomes."""

import json
import platform
from collections.abc import Sequence
from dataclasses import asdict
from functools import cached_property
from importlib.metadata import version
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

import ptsjax
from ptsjax.errors import InputError
from ptsjax.files import Folder, claim, safe_name
from ptsjax.fitting.estimate import Estimate
from ptsjax.fitting.fit import Fit
from ptsjax.inputs.study import Study
from ptsjax.movement import Movement
from ptsjax.report import day_tables, signal_tables, tables
from ptsjax.report.district import District
from ptsjax.report.draws import to_netcdf
from ptsjax.report.earlier_files import RECORD, as_written, copies_to_keep, digest
from ptsjax.report.gis import to_geojson
from ptsjax.report.ranking import Totals, by_period, rank_junctions, ranking_table
from ptsjax.settings import Settings
from ptsjax.streets.lane_groups import LaneGroups

FORMAT_VERSION = 1
_OPTIONAL = {
    "profiles": "profiles.csv",
    "volumes": "volumes.csv",
    "peak_hours": "peak_hours.csv",
    "turning_counts": "turning_counts.csv",
    "signals": "signals.csv",
    "plans": "plans.csv",
    "ranking": "ranking.csv",
}
_GIS = "results.geojson"
_BESIDE_INPUT = "signals-inferred.csv"
"""In place of signals.csv, where the study itself reads that file."""


class Results:
    """Each table is a polars frame with the columns of its CSV file."""

    def __init__(
        self,
        study: Study,
        settings: Settings,
        estimates: list[Estimate],
        device: str,
        about: dict[str, Any],
    ) -> None:
        self._study, self._settings, self._estimates, self._device, self._about = (
            study,
            settings,
            estimates,
            device,
            about,
        )

    @cached_property
    def estimates(self) -> pl.DataFrame:
        return tables.estimates_table(self._estimates)

    @cached_property
    def queues(self) -> pl.DataFrame:
        return tables.queues_table(self._estimates, self._study.clock)

    @cached_property
    def measures(self) -> pl.DataFrame:
        return tables.measures_table(self._estimates)

    @cached_property
    def profiles(self) -> pl.DataFrame:
        return tables.profiles_table(self._estimates, self._settings.level)

    @cached_property
    def volumes(self) -> pl.DataFrame:
        return day_tables.volumes_table(self._estimates, self._settings.level)

    @cached_property
    def peak_hours(self) -> pl.DataFrame:
        return day_tables.peaks_table(self._estimates, self._settings.level)

    @cached_property
    def turning_counts(self) -> pl.DataFrame:
        return day_tables.turning_table(self._estimates, self._study.movements)

    @cached_property
    def signals(self) -> pl.DataFrame:
        return signal_tables.signals_table(self._study)

    @cached_property
    def plans(self) -> pl.DataFrame:
        return signal_tables.plans_table(self._study, self._settings.level)

    @cached_property
    def ranking(self) -> pl.DataFrame:
        return ranking_table(self._totals)

    @cached_property
    def _district(self) -> District:
        return District(self._study)

    @cached_property
    def _totals(self) -> list[list[Totals]]:
        junctions, level = self._district.junctions, self._settings.level
        return [rank_junctions(junctions, rows, level) for rows in by_period(self._estimates)]

    @cached_property
    def run(self) -> dict[str, Any]:
        """The contents of run.json."""
        study, feed = self._study, self._study.feed
        packages = (
            "jax",
            "jaxlib",
            "numpyro",
            "blackjax",
            "optax",
            "optimistix",
            "equinox",
            "numpy",
            "polars",
        )
        return {
            "format_version": FORMAT_VERSION,
            "versions": {"ptsjax": ptsjax.__version__, "python": platform.python_version()}
            | {name: version(name) for name in packages},
            **self._about,
            "seed": self._settings.seed,
            "settings": asdict(self._settings),
            "study": {
                "file": study.source,
                "start": study.start,
                "end": study.end,
                "timezone": study.clock.zone,
                "rows": feed.rows,
                "rows_dropped": dict(feed.dropped),
                "columns": feed.columns,
                "units": feed.units,
                "outages": study.outages.tolist(),
            },
            "movements": [
                {"movement": e.movement, "period": e.period, "status": e.status, "method": e.method}
                | {"causes": sorted(e.causes), "lane_group": e.lane_group, "basis": e.basis}
                | e.details
                for e in self._estimates
            ],
        }

    def fit(self, movement: str | None = None, period: str | None = None) -> Fit:
        """One movement's fit. Either name may be left out where the study has only one."""
        index, number = self._study.find(movement, period)
        estimate = self._estimates[index * len(self._study.periods) + number]
        loaded = LaneGroups(self._study).holding(index, estimate.period)
        if "unseen" not in estimate.arrays or not isinstance(loaded, Movement):
            raise InputError(f'Movement "{estimate.movement}" has no fit. {estimate.message}')
        return Fit(loaded, self._settings, estimate, self._device)

    def write(
        self, out: str | PathLike[str], report: bool = True, detail: Sequence[str] = ()
    ) -> None:
        """Write the files of `ptsjax estimate`. `detail` names movements to draw in the report."""
        with claim(Path(out)) as folder:
            self._publish(folder, report, detail)

    def _publish(self, folder: Folder, report: bool, detail: Sequence[str]) -> list[str]:
        """Returns where the user's own files were put, if results took their names."""
        files = {
            f"{name}.csv": tables.to_csv(getattr(self, name))
            for name in ("estimates", "queues", "measures")
        }
        files |= {
            file: tables.to_csv(table)
            for name, file in _OPTIONAL.items()
            if len(table := getattr(self, name))
        }
        for estimate in self._estimates:
            if "chains/volume_vph" in estimate.arrays:
                period = "" if len(self._study.periods) == 1 else f".{safe_name(estimate.period)}"
                files[f"draws/{safe_name(estimate.movement)}{period}.nc"] = to_netcdf(
                    estimate, FORMAT_VERSION
                )
        if self._district.plane:
            files[_GIS] = to_geojson(self._district, self._estimates)
        if report:
            from ptsjax.report.html import render_report

            files["report.html"] = render_report(
                self._study,
                self._settings,
                self._estimates,
                self.fit,
                self.turning_counts,
                self.peak_hours,
                detail,
                self._district,
                self._totals,
            ).encode()
        ours, removable = as_written(folder.path), {"report.html", _GIS, *_OPTIONAL.values()}
        if (folder.path / "signals.csv").resolve() in self._study.signal_files:
            removable -= {"signals.csv", "plans.csv"}
            if "signals.csv" in files:
                files[_BESIDE_INPUT] = files.pop("signals.csv")
        removable |= {_BESIDE_INPUT} | {name for name in ours if name.startswith("draws/")}
        digests = {name: digest(content) for name, content in files.items()}
        files[RECORD] = json.dumps(_finite(self.run) | {"files": digests}, indent=1).encode()
        kept = copies_to_keep(folder.path, files, ours)
        folder.publish(kept | files, stale=tuple(sorted(ours & removable)))
        return list(kept)


def _finite(value: Any) -> Any:
    """JSON has no NaN or infinity."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not np.isfinite(value) else value
