"""`ptsjax discover` on three cities, against every signalised movement that SUMO drove."""

import argparse
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.city_traffic import HOURS
from benchmarks.district_scores import estimate
from benchmarks.driving import RECEIVER
from benchmarks.harness import show
from benchmarks.mapped_cities import MAPPED, MappedCity, mapped_city
from benchmarks.matching import pair, read_found
from benchmarks.traffic import CACHE, SHARED
from ptsjax.inputs.study import load_study

BUSY_VPH = 60
TRUE, FOUND = pl.col("movement").is_not_null(), pl.col("found").is_not_null()
BUSY = TRUE & (pl.col("true_vph") > BUSY_VPH)


def discover(city: MappedCity, out: Path) -> pl.DataFrame:
    shutil.rmtree(out, ignore_errors=True)
    command = ["-m", "ptsjax", "discover", city.probes, "--network", city.map, "--out", out]
    done = subprocess.run([sys.executable, *map(str, command)], capture_output=True, text=True)
    if done.returncode:
        raise SystemExit(done.stdout + done.stderr)
    return pair(read_found(out, city.projection), city.truth)


def with_volumes(pairs: pl.DataFrame, study: Path, hours: float) -> pl.DataFrame:
    """A movement that was missed, or has no volume, gets 0: it is 100% wrong, and not covered."""
    volumes = ("volume_vph", "volume_low", "volume_high")
    estimates = estimate(load_study(study)).estimates
    estimates = estimates.select(*volumes, "status", "message", found="movement")
    return pairs.join(estimates, on="found", how="left").with_columns(
        pl.col(*volumes).fill_null(0),
        yardstick=pl.col("true_probes") / hours / RECEIVER.penetration,
    )


def _percent(share: pl.Expr) -> pl.Expr:
    return (100 * share).round(1)


def _show_by_city(title: str, pairs: pl.DataFrame, columns: dict[str, pl.Expr]) -> None:
    table = pairs.group_by("city", maintain_order=True).agg(**columns)
    show(title, table.columns, table.rows())


def show_discovery(pairs: pl.DataFrame) -> None:
    error_m, right_lanes = pl.col("bar_error_m"), pl.col("lanes") == pl.col("found_lanes")
    columns = {
        "true": TRUE.sum(),
        f"over {BUSY_VPH} veh/h": BUSY.sum(),
        "of those, found %": _percent(FOUND.filter(BUSY).mean()),
        "listed": FOUND.sum(),
        "of those, false %": _percent((~TRUE).filter(FOUND).mean()),
        "stop bar's error, median m": error_m.median().round(1),
        "90th percentile": error_m.quantile(0.9, "linear").round(1),
        "median m downstream": pl.col("bar_ahead_m").median().round(1),
        "right lanes %": _percent(right_lanes.mean()),
    }
    _show_by_city("Movements", pairs, columns)


def show_totals(pairs: pl.DataFrame) -> None:
    volume, truth = pl.col("volume_vph"), pl.col("true_vph")
    columns = {
        "all listed over all true": volume.sum() / truth.sum() - 1,
        "lost with the missed": -truth.filter(~FOUND).sum() / truth.sum(),
        "added by the false": volume.filter(~TRUE).sum() / truth.sum(),
        "the paired alone": volume.filter(TRUE).sum() / truth.filter(FOUND).sum() - 1,
    }
    percents = {name: _percent(share) for name, share in columns.items()}
    _show_by_city("Error of the total volume, in percent", pairs, percents)


def show_errors(title: str, pairs: pl.DataFrame) -> None:
    truth = pl.col("true_vph")
    mape, yardstick = (
        (pl.col(name) / truth - 1).abs().mean() for name in ("volume_vph", "yardstick")
    )
    columns = {
        "movements": pl.len(),
        "without a volume": (pl.col("volume_vph") == 0).sum(),
        "MAPE %": _percent(mape),
        "count over true share %": _percent(yardstick),
        "ratio": (mape / yardstick).round(2),
        "coverage %": _percent(truth.is_between("volume_low", "volume_high").mean()),
        "median width %": _percent(
            ((pl.col("volume_high") - pl.col("volume_low")) / truth).median()
        ),
    }
    _show_by_city(title, pairs, columns)


def show_mistakes(name: str, city: MappedCity, pairs: pl.DataFrame) -> None:
    """Places are in the probes' coordinates."""
    kinds = {
        "missed": BUSY & ~FOUND,
        "false": ~TRUE,
        "stop bar": pl.col("bar_error_m") > 5,
        "lanes": pl.col("lanes") != pl.col("found_lanes"),
    }
    pairs = pairs.with_columns(
        x=pl.coalesce("found_x", "bar_x"), y=pl.coalesce("found_y", "bar_y")
    ).sort("x")
    x, y = np.array(pairs["x"]), np.array(pairs["y"])
    if city.projection:
        x, y = city.projection.convertXY2LonLat(x, y)
    table = pairs.with_columns(
        x=x.round(6 if city.projection else 0), y=y.round(6 if city.projection else 0)
    ).select(
        "x",
        "y",
        "found",
        "movement",
        "street",
        "turn",
        "true_probes",
        "lanes",
        "found_lanes",
        pl.col("true_vph", "bar_heading", "exit_heading", "bar_error_m", "bar_ahead_m").round(),
    )
    rows = [
        [kind, *("" if cell is None else cell for cell in row)]
        for kind, wrong in kinds.items()
        for row in table.filter(wrong).rows()
    ]
    show(f"Mistakes in {name}", ["mistake", *table.columns], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="half an hour of Cologne")
    parser.add_argument("--only", default="", help="only the cities whose name holds this")
    parser.add_argument("--seed", type=int, default=1, help="of the traffic and the probes")
    parser.add_argument("--list", action="store_true", help="list each mistake, with its place")
    parser.add_argument("--estimate", action="store_true", help="go on to the volumes")
    parser.add_argument(
        "--out", type=Path, default=CACHE / "discovered", help="for each city's study and pairs.csv"
    )
    options = parser.parse_args()
    if not SHARED.exists():
        raise SystemExit("Discovery is skipped: ../shared is absent.")
    names = ["cologne"] if options.small else [name for name in MAPPED if options.only in name]
    if not names:
        parser.error(f"--only matches none of {', '.join(MAPPED)}")
    hours, parts = 0.5 if options.small else HOURS, []
    for name in names:
        city, out = mapped_city(name, options.seed, hours), options.out / f"{name}-{options.seed}"
        pairs = discover(city, out)
        if options.list:
            show_mistakes(name, city, pairs)
        if options.estimate:
            pairs = with_volumes(pairs, out / "study.toml", hours)
        pairs.write_csv(out / "pairs.csv")
        parts.append(pairs.with_columns(city=pl.lit(name)))
    pairs = pl.concat(parts, how="vertical_relaxed")
    show_discovery(pairs)
    if options.estimate:
        show_totals(pairs)
        show_errors("Every true movement that was found", pairs.filter(TRUE & FOUND))
        show_errors(f"Every true movement over {BUSY_VPH} veh/h, found or not", pairs.filter(BUSY))


if __name__ == "__main__":
    main()
