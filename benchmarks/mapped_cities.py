"""What `ptsjax discover` is given for each city, a map and probes, and the truth kept from it."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import polars as pl
import sumolib

from benchmarks.city_traffic import CITIES, HOURS, city_files, city_run
from benchmarks.driving import RECEIVER, WARM_UP_S, probe_points, study_end_s, whole_or_absent
from benchmarks.hersfeld import HERSFELD, MAP, hersfeld_run
from benchmarks.osm_traffic import in_degrees
from benchmarks.signal_truth import true_movements

MAPPED = (*CITIES, HERSFELD)


@dataclass(frozen=True)
class MappedCity:
    map: Path
    probes: Path
    truth: pl.DataFrame
    """In the metres of the SUMO network. Its signal times are in signal.csv, beside the probes."""
    projection: sumolib.net.Net | None
    """The network, if the probes are in degrees."""


def mapped_city(city: str, seed: int, hours: float = HOURS) -> MappedCity:
    if city == HERSFELD:
        run = hersfeld_run(seed, hours)
        files = [run / "net.xml"]
        map_file, net = MAP, sumolib.net.readNet(str(files[0]))
    else:
        run, files = city_run(city, seed, hours=hours), city_files(city)
        map_file, net = files[0], None
    folder = run / "mapped"
    if not folder.exists():
        rng, window = np.random.default_rng(seed), (WARM_UP_S, study_end_s(hours))
        trips = pl.read_parquet(run / "routes.parquet")
        chosen = trips.filter(rng.random(len(trips)) < RECEIVER.penetration)
        # A discovered study spans its probes, so they are cut to the time of the truth.
        points = pl.scan_parquet(run / "points.parquet").filter(pl.col("time").is_between(*window))
        probes = probe_points(points, chosen, rng)
        truth, signals = true_movements(files, trips, chosen, window)
        with whole_or_absent(folder) as partial:
            (in_degrees(probes, net) if net else probes).write_parquet(partial / "probes.parquet")
            truth.write_parquet(partial / "truth.parquet")
            signals.write_csv(partial / "signal.csv")
    truth = pl.read_parquet(folder / "truth.parquet")
    return MappedCity(map_file, folder / "probes.parquet", truth, net)
