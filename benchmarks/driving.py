"""Drive a whole network in SUMO, and turn some of its vehicles into probes."""

import os
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import polars as pl

from ptsjax.simulate.probes import Receiver, lasting_error
from ptsjax.simulate.sumo import run_program

WARM_UP_S = 900
DRAIN_S = 600
"""Traffic runs on after the study, so that its last probes finish their approach."""
RECEIVER = Receiver(penetration=0.1, interval_s=3, noise_m=2.5, drift_s=20)


def study_end_s(hours: float) -> int:
    return WARM_UP_S + round(3600 * hours)


@contextmanager
def whole_or_absent(folder: Path) -> Iterator[Path]:
    partial = folder.with_name(f"{folder.name}.{os.getpid()}")
    partial.mkdir(parents=True, exist_ok=True)
    try:
        yield partial
        try:
            partial.rename(folder)
        except OSError:
            if not folder.exists():  # Otherwise another process made the same folder first.
                raise
    finally:
        shutil.rmtree(partial, ignore_errors=True)


def drive(
    folder: Path, network: Path, seed: int, end_s: int, additional: Sequence[Path] = ()
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """The points and the trip of every vehicle in the folder's demand.xml. Points come each second,
    not every third, so that each probe can report on its own clock, out of step with the signals.
    """
    options = (
        f"-r demand.xml --seed {seed} --end {end_s} --no-step-log --no-warnings "
        "--fcd-output fcd.parquet --fcd-output.skip-empty "
        "--fcd-output.attributes x,y,speed,lane,pos --statistic-output statistics.xml "
        "--vehroute-output trips.xml --vehroute-output.exit-times --vehroute-output.last-route "
        "--vehroute-output.write-unfinished --vehroute-output.speedfactor"
    ).split()
    if additional:
        options += ["-a", ",".join(map(str, additional))]
    run_program("sumo", folder, "-n", str(network), *options)
    points = pl.scan_parquet(folder / "fcd.parquet").select(
        vehicle_id=pl.col("vehicle_id").cast(pl.Int32),
        time=pl.col("timestep_time").cast(pl.Float32).cast(pl.Int32),
        x=pl.col("vehicle_x").cast(pl.Float32),
        y=pl.col("vehicle_y").cast(pl.Float32),
        speed=pl.col("vehicle_speed").cast(pl.Float32),
        lane=pl.col("vehicle_lane").cast(pl.Categorical),
        lane_m=pl.col("vehicle_pos").cast(pl.Float32),
    )
    trips = _read_trips(folder / "trips.xml", [folder / "demand.xml", *additional])
    return points.drop_nulls("vehicle_id").sort("vehicle_id", "time").collect(), trips


def _read_trips(path: Path, type_files: list[Path]) -> pl.DataFrame:
    lengths = {
        kind.attrib["id"]: float(kind.attrib["length"])
        for file in type_files
        for kind in ElementTree.parse(file).iter("vType")
    }
    trips = pl.DataFrame(
        {
            "vehicle_id": int(vehicle.attrib["id"]),
            "length_m": lengths[vehicle.attrib["type"]],
            "speed_factor": float(vehicle.attrib["speedFactor"]),
            "edges": route.attrib["edges"],
            "exit_times": route.attrib["exitTimes"],
        }
        for vehicle in ElementTree.parse(path).iter("vehicle")
        for route in vehicle.iter("route")
    )
    return trips.sort("vehicle_id").with_columns(
        pl.col("vehicle_id").cast(pl.Int32),
        pl.col("edges").str.split(" "),
        pl.col("exit_times").str.split(" ").cast(pl.List(pl.Float64)),
    )


def probe_points(
    points: pl.LazyFrame, chosen: pl.DataFrame, rng: np.random.Generator
) -> pl.DataFrame:
    """What the chosen vehicles report."""
    clocks = chosen.select(
        "vehicle_id", tick=pl.Series(rng.integers(RECEIVER.interval_s, size=len(chosen)))
    )
    probes = (
        points.join(clocks.lazy(), on="vehicle_id")
        .filter(pl.col("time") % RECEIVER.interval_s == pl.col("tick"))
        .select(pl.col("vehicle_id").cast(pl.Int64), pl.col("time", "x", "y", "speed").cast(float))
        .sort("vehicle_id", "time")
        .collect()
    )
    for axis in ("x", "y"):
        drift = lasting_error(
            probes["vehicle_id"], probes["time"].to_numpy(), RECEIVER.drift_s, rng
        )
        probes = probes.with_columns((pl.col(axis) + pl.Series(RECEIVER.noise_m * drift)).round(1))
    return probes.with_columns(pl.col("speed").round(2))
