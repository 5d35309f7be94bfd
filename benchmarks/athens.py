"""Real vehicles with true counts: probes thinned from the pNEUMA drone tracks of Athens."""

from dataclasses import replace

import numpy as np
import polars as pl

import ptsjax
from benchmarks.district_scores import estimate, scored, show_volumes
from benchmarks.harness import Row, arguments, run_pieces, show
from benchmarks.scenarios import GPS
from benchmarks.traffic import SHARED
from ptsjax.inputs.study import Study
from ptsjax.simulate.probes import sample_probes

FOLDER = SHARED / "athens"
RECEIVER = replace(GPS, penetration=0.2)
DRAWS = 4


def athens_study(names: list[str], draw: int, signal: object = None, **keys: object) -> Study:
    lanes = dict(pl.read_csv(FOLDER / "truth.csv").select("movement", "lanes").rows())
    vehicles = (
        pl.read_parquet(FOLDER / "vehicles.parquet")
        .filter(pl.col("movement").is_in(names))
        .sort("vehicle_id", "time")
        .select("movement", pl.col("vehicle_id").rle_id(), "time", "distance", "speed")
    )
    signal = signal or {"file": str(FOLDER / "signal.csv")}
    return ptsjax.make_study(
        sample_probes(vehicles, RECEIVER, np.random.default_rng(draw)),
        [{"id": name, "lanes": lanes[name], "signal": signal} for name in names],
        start=0,
        end=4 * 3600,
        **keys,
    )


def athens_runs(draw: int, count: int | None) -> list[Row]:
    truth = pl.read_csv(FOLDER / "truth.csv")[:count]
    study = athens_study(truth["movement"].to_list(), draw)
    truth = truth.select("movement", "true_vph").with_columns(true_penetration=RECEIVER.penetration)
    results = estimate(study)
    truth = truth.with_columns(true_probes=results.estimates["probes"])
    standing = pl.read_csv(FOLDER / "standing.csv").group_by("movement", "green_start").len()
    queues = (
        results.queues.with_columns(pl.col("green_start").round(1))
        .join(
            standing.with_columns(pl.col("green_start").round(1)),
            on=["movement", "green_start"],
            how="left",
        )
        .with_columns(stood=pl.col("len").fill_null(0))
        .group_by("movement")
        .agg(
            greens=pl.len(),
            stood=pl.sum("stood"),
            queue_error=(pl.col("queue") - pl.col("stood")).sum(),
            queue_miss=(pl.col("queue") - pl.col("stood")).abs().sum(),
            queue_covered=pl.col("stood").is_between("queue_low", "queue_high").sum(),
        )
    )
    rows = scored(results, truth.join(queues, on="movement", how="left"), study="default", run=draw)
    return rows + scored(estimate(study, pool=False), truth, study="`--no-pool`", run=draw)


if __name__ == "__main__":
    options = arguments(__doc__)
    if not FOLDER.exists():
        raise SystemExit("Athens is skipped: ../shared is absent.")
    pieces = [(0, 3)] if options.small else [(draw, None) for draw in range(options.runs or DRAWS)]
    runs = run_pieces(athens_runs, pieces, options.workers)
    show_volumes("Volumes", runs, ["study"])
    greens, *sums = (
        runs.select("greens", "stood", "queue_error", "queue_miss", "queue_covered").sum().row(0)
    )
    show(
        "The queue at each start of green, against the vehicles that stood",
        ["greens", "mean standing", "mean error", "mean size of error", "coverage %"],
        [[greens, *(f"{each / greens:.1f}" for each in sums[:3]), f"{100 * sums[3] / greens:.0f}"]],
    )
