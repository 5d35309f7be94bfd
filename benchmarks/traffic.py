"""SUMO traffic for the studies, cached on disk so that every study resumes."""

import dataclasses
import hashlib
import os
from pathlib import Path

import polars as pl

from ptsjax.simulate.scenario import Scenario
from ptsjax.simulate.sumo import simulate_traffic

CACHE = Path(os.environ.get("PTSJAX_BENCHMARK_CACHE", Path(__file__).parent / ".cache"))
SHARED = Path(__file__).parents[2] / "shared" / "data"


def traffic(scenario: Scenario, stretch: int) -> pl.DataFrame:
    """Every vehicle of one stretch. Stretches and scenarios have independent seeds."""
    changed = {
        field.name: value
        for field in dataclasses.fields(scenario)
        if (value := getattr(scenario, field.name)) != field.default
    }
    key = hashlib.sha256(repr((sorted(changed.items()), stretch)).encode()).hexdigest()[:20]
    path = CACHE / "traffic" / f"{key}.parquet"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        partial = path.with_suffix(f".{os.getpid()}")
        simulate_traffic(scenario, seed=int(key[:7], 16)).write_parquet(partial)
        partial.replace(path)
    return pl.read_parquet(path)


def capacity_vph(scenario: Scenario) -> float:
    """Measured: the flow over the stop bar while the approach is flooded."""
    flooded = dataclasses.replace(scenario, volume_vph=1100 * scenario.lanes, hours=2)
    crossings = (
        traffic(flooded, 0)
        .filter(pl.col("distance") > 0)
        .group_by("vehicle_id")
        .agg(pl.min("time"))
    )
    return float(crossings["time"].is_between(0, flooded.duration_s).sum()) / flooded.hours
