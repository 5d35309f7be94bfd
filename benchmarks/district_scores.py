"""Score every movement of a district against its truth, whatever its status."""

from collections.abc import Sequence
from typing import Any

import polars as pl

from benchmarks.harness import Row, show
from benchmarks.traffic import CACHE
from ptsjax.api import estimate_study
from ptsjax.digest import code_digest
from ptsjax.inference.executor import shared_executor
from ptsjax.inputs.study import Study
from ptsjax.report.results import Results
from ptsjax.settings import Settings

WRONG_BY = 1.2
"""The penetration of the second yardstick, over the true one."""
MEASURES = {"mean_delay_s": "mean_delay_s", "back_of_queue_95th_m": "joined_queue_95th_m"}


def estimate(study: Study, pool: bool = True) -> Results:
    """Default settings. The checkpoint lets variants of one study share their lane groups' fits."""
    folder = CACHE / code_digest()[:12]
    folder.mkdir(parents=True, exist_ok=True)
    return estimate_study(study, Settings(pool=pool), shared_executor(), folder / "lane-groups")


def scored(results: Results, truth: pl.DataFrame, **labels: Any) -> list[Row]:
    """A movement without a volume counts as 100% wrong, and as a miss."""
    table = results.estimates.join(truth, on="movement", maintain_order="left")
    for name, true_name in MEASURES.items():
        if true_name in truth.columns:
            found = results.measures.filter(measure=name).select(
                "movement", "estimate", "low", "high"
            )
            table = (
                table.join(found, on="movement", how="left")
                .with_columns(
                    (pl.col("estimate") - pl.col(true_name)).alias(f"{name}_error"),
                    pl.col(true_name)
                    .is_between("low", "high")
                    .fill_null(False)
                    .alias(f"{name}_covered"),
                    pl.col(true_name).alias(f"{name}_truth"),
                )
                .drop("estimate", "low", "high")
            )
    volumes = pl.col("volume_vph", "volume_low", "volume_high").fill_null(0)
    yardstick = pl.col("true_probes") / pl.col("hours") / pl.col("true_penetration")
    return [row | labels for row in table.with_columns(volumes, yardstick=yardstick).to_dicts()]


def show_volumes(title: str, runs: pl.DataFrame, by: Sequence[str]) -> None:
    truth, volume = pl.col("true_vph"), pl.col("volume_vph")
    covered, ok = truth.is_between("volume_low", "volume_high"), pl.col("status") == "ok"
    total = (volume.sum() / truth.sum() - 1).over(*by, "run")
    columns = {
        "total, mean": pl.col("total").mean(),
        "total, worst": pl.col("total").get(pl.col("total").abs().arg_max()),
        "MAPE": (volume / truth - 1).abs().mean(),
        "count over true share": (pl.col("yardstick") / truth - 1).abs().mean(),
        "count over one 20% off": (pl.col("yardstick") / WRONG_BY / truth - 1).abs().mean(),
        "coverage": covered.mean(),
        "median width": ((pl.col("volume_high") - pl.col("volume_low")) / truth).median(),
        "`ok`": ok.mean(),
        "coverage of `ok`": covered.filter(ok).mean(),
        "GEH under 5": (2 * (volume - truth) ** 2 / (volume + truth) < 25).mean(),
    }
    table = (
        runs.with_columns(total=total)
        .group_by(by, maintain_order=True)
        .agg(
            runs=pl.col("run").n_unique(),
            **{name: (100 * each).round(1) for name, each in columns.items()},
        )
    )
    show(f"{title}, in percent", table.columns, table.rows())


def show_measures(runs: pl.DataFrame) -> None:
    lines = []
    for name in MEASURES:
        for (city,), part in runs.drop_nulls(f"{name}_truth").group_by("city", maintain_order=True):
            error = part[f"{name}_error"]
            figures = (
                part[f"{name}_truth"].median(),
                error.median(),
                error.abs().median(),
                error.abs().mean(),
            )
            coverage = 100 * part[f"{name}_covered"].mean()
            lines.append(
                [
                    f"`{name}`",
                    city,
                    len(part),
                    error.null_count(),
                    *(f"{each:.1f}" for each in (*figures, coverage)),
                ]
            )
    header = [
        "measure",
        "city",
        "rows",
        "missing",
        "median truth",
        "median error",
        "median size of error",
        "mean size",
        "coverage %",
    ]
    show("Measures against SUMO's", header, lines)
