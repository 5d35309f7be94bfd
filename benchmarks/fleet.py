"""Studies of hundreds of movements, for timing: one easy movement many times, or real kinds."""

import json
import tempfile
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.city_traffic import CITIES, city_study
from benchmarks.scenarios import GPS
from benchmarks.timing import Process, time_python
from benchmarks.traffic import CACHE, traffic
from ptsjax.inputs.study_file import read_toml
from ptsjax.simulate.probes import sample_probes
from ptsjax.simulate.scenario import Scenario

APART_M = 50_000
RUNS = ((1, 1.0), (2, 1.0), (3, 0.7))
"""The seeds and loads of the city networks."""


def uniform_fleet(count: int, scenario: Scenario, hours: int) -> Path:
    """Draws of probes from four SUMO stretches."""
    folder = CACHE / f"fleet-{count}"
    if not (folder / "study.toml").exists():
        folder.mkdir(parents=True, exist_ok=True)
        for stretch in range(min(count, 4)):
            vehicles = traffic(scenario, stretch).filter(pl.col("time") < 3600 * hours + 120)
            rng = np.random.default_rng(stretch)
            pl.concat(
                sample_probes(vehicles, GPS, rng).with_columns(movement=pl.lit(str(index)))
                for index in range(stretch, count, 4)
            ).write_parquet(folder / f"{stretch}.parquet")
        rows = [{"id": index, "lanes": 2, **scenario.plan} for index in range(count)]
        pl.DataFrame(rows).write_csv(folder / "movements.csv")
        (folder / "study.toml").write_text(
            'trajectories = "*.parquet"\nmovements = "movements.csv"\n'
            f"start = 0\nend = {3600 * hours}\n"
        )
    return folder / "study.toml"


def city_fleet(count: int) -> Path:
    """Both cities side by side, again and again, each a district with its own draw of probes."""
    folder = CACHE / f"city-fleet-{count}"
    if (folder / "study.toml").exists():
        return folder / "study.toml"
    folder.mkdir(parents=True, exist_ok=True)
    movements: list[str] = []
    while len(movements) < count:
        copy = len(list(folder.glob("*.parquet")))
        seed, load = RUNS[copy // 2 % len(RUNS)]
        path, _ = city_study(list(CITIES)[copy % 2], seed, 100 + copy, load=load)
        keys, shift = read_toml(path), np.array([APART_M * copy, 0])
        pl.read_parquet(path.with_name("probes.parquet")).with_columns(
            pl.col("x") + APART_M * copy, pl.col("vehicle_id") + 10**7 * copy
        ).write_parquet(folder / f"{copy}.parquet")
        signal = pl.read_csv(path.with_name("signal.csv"))
        signal.with_columns(movement=f"{copy}-" + pl.col("movement")).write_csv(
            folder / f"{copy}.csv"
        )
        movements += [
            f'[[movement]]\nid = "{copy}-{each["id"]}"\ngroup = "{copy}"\nlanes = {each["lanes"]}\n'
            f'signal = {{ file = "{copy}.csv" }}\npath = {(each["path"] + shift).tolist()}\n'
            f"stop_bar = {(each['stop_bar'] + shift).tolist()}\n"
            for each in keys["movement"]
        ]
    (folder / "study.toml").write_text(
        f'trajectories = "*.parquet"\nstart = {keys["start"]}\nend = {keys["end"]}\n'
        + "".join(movements[:count])
    )
    return folder / "study.toml"


def estimate(study: Path, *options: str, **process: object) -> tuple[Process, dict]:
    """The whole process, from files to tables, and its run.json."""
    with tempfile.TemporaryDirectory() as out:
        took = time_python(
            "-m", "ptsjax", "estimate", study, "--out", out, "--no-report", *options, **process
        )
        return took, json.loads((Path(out) / "run.json").read_text())
