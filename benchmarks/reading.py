"""Reading a district's GPS points: one pass over the files, then every lane group's trips."""

import json
import sys
import tempfile
from pathlib import Path

import numpy as np
import polars as pl

import ptsjax
from benchmarks.harness import arguments, show
from benchmarks.junction import export, junction_movements, simulate_junction
from benchmarks.timing import time_python
from ptsjax.streets.lane_groups import LaneGroups

JUNCTIONS = 10


def write_district(folder: Path, vehicles: pl.DataFrame, points: int) -> int:
    """Ten junctions, 700 m apart, whose hour of traffic repeats until there are enough points."""
    rng, centres = np.random.default_rng(0), 700 * np.arange(JUNCTIONS)
    hour = pl.concat(
        export(vehicles, 3, 1.0, rng, centre).with_columns(pl.col("journeyId") + f"@{centre}")
        for centre in centres
    ).sort("time")
    repeats = -(-points // len(hour))
    parts = [
        hour.lazy().with_columns(pl.col("time") + 3600 * repeat, pl.col("journeyId") + f"/{repeat}")
        for repeat in range(repeats)
    ]
    pl.concat(parts).head(points).sink_parquet(folder / "points.parquet")
    movements = [
        movement for centre in centres for movement in junction_movements(centre, f"{centre}-")
    ]
    (folder / "movements.json").write_text(json.dumps(movements))
    return len(movements)


def read_district(folder: Path) -> int:
    study = ptsjax.make_study(
        folder / "points.parquet", json.loads((folder / "movements.json").read_text())
    )
    groups = LaneGroups(study)
    loaded = (each for at in range(len(groups.approaches)) for each in groups.load(at))
    return sum(len(each.vehicles) for each in loaded)


if __name__ == "__main__":
    if sys.argv[1:2] == ["read"]:
        sys.exit(read_district(Path(sys.argv[2])) == 0)
    options = arguments(__doc__)
    vehicles, lines = simulate_junction(0.1 if options.small else 1, 0), []
    for points in (20_000,) if options.small else (5_000_000, 50_000_000):
        with tempfile.TemporaryDirectory() as name:
            movements = write_district(Path(name), vehicles, points)
            took = time_python("-m", "benchmarks.reading", "read", name)
        lines.append(
            [
                f"{points:,}",
                movements,
                f"{took.seconds:.0f}",
                f"{1e6 * took.seconds / points:.1f}",
                f"{took.peak_gib:.1f}",
            ]
        )
    show(
        "Whole process, from Parquet",
        ["points", "movements", "s", "s per million", "peak GiB"],
        lines,
    )
