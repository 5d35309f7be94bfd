"""Cologne and Bologna with default settings: the shared probes, and reruns under other seeds."""

import tempfile
from pathlib import Path

import polars as pl

from benchmarks.city_traffic import CITIES, city_study
from benchmarks.district_scores import estimate, scored, show_measures, show_volumes
from benchmarks.harness import Row, arguments, run_pieces
from benchmarks.traffic import SHARED
from ptsjax.api import estimate_study
from ptsjax.inference.executor import Executor
from ptsjax.inputs.study import Study
from ptsjax.inputs.study_file import read_toml
from ptsjax.settings import Settings

SEEDS, COUNTED = 2, 3


def in_float32(study: Study, truth: pl.DataFrame, usual: list[Row], labels: Row) -> list[Row]:
    """As a GPU computes it. `moved` is each volume's change over its interval's width."""
    results = estimate_study(study, Settings(), Executor("cpu", float32=True))
    return [
        row
        | {
            "moved": abs(row["volume_vph"] - own["volume_vph"])
            / (own["volume_high"] - own["volume_low"])
        }
        for row, own in zip(scored(results, truth, study="float32", **labels), usual, strict=False)
    ]


def city_runs(city: str, seed: int, uneven: bool, hours: float) -> list[Row]:
    """Seed 0 is the shared file. Every seed has its own draw of probes and of counted movements."""
    if seed:
        path, truth = city_study(city, seed, seed, uneven, hours=hours)
    else:
        path = SHARED / city / "study.toml"
        truth = pl.read_csv(path.with_name("truth.csv")).with_columns(true_penetration=0.1)
    keys = read_toml(path)
    study = Study(keys, path.parent, path.name)
    labels = {"city": city, "run": seed}
    if uneven:
        return scored(estimate(study), truth, study="4-10% probes by origin", **labels)
    rows = scored(estimate(study), truth, study="no counts", **labels)
    rows += scored(estimate(study, pool=False), truth, study="`--no-pool`", **labels)
    if not seed:
        rows += in_float32(study, truth, rows, labels)
    busier = truth.filter(pl.col("true_vph") > pl.median("true_vph"))
    counts = busier.sample(COUNTED, seed=seed).select(
        "movement",
        start=keys["start"],
        end=keys["end"],
        vehicles=(pl.col("true_vph") * hours).round(),
    )
    with tempfile.TemporaryDirectory() as folder:
        counts.write_csv(file := Path(folder) / "counts.csv")
        counted = Study(keys | {"counts": str(file)}, path.parent, path.name)
    return rows + scored(estimate(counted), truth, study="three counts", **labels)


if __name__ == "__main__":
    options = arguments(__doc__)
    if not SHARED.exists():
        raise SystemExit("The cities are skipped: ../shared is absent.")
    pieces = [
        (city, seed, uneven, 8.0)
        for seed in range((options.runs or SEEDS) + 1)
        for uneven in (False, True)[: 1 + bool(seed)]
        for city in CITIES
        if options.only in city
    ]
    runs = run_pieces(
        city_runs, [("cologne", 1, False, 0.25)] if options.small else pieces, options.workers
    )
    show_volumes("Volumes", runs.sort("study", "city", maintain_order=True), ["study", "city"])
    show_measures(runs.filter(study="no counts"))
    if "moved" in runs.columns:
        moved = runs["moved"].drop_nulls()
        print(
            f"\nIn float32, volumes move by {moved.median():.3f} of their interval at the "
            f"median, and {moved.max():.3f} at most."
        )
