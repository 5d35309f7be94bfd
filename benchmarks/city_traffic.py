"""Other people's city networks, rerun in SUMO: studies of probes, with their truth.

A run is cached whole, so a new draw of probes costs a second or so.
"""

import re
import shutil
import tempfile
import zlib
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import polars as pl

from benchmarks.city_truth import measure_movements
from benchmarks.driving import (
    DRAIN_S,
    RECEIVER,
    WARM_UP_S,
    drive,
    probe_points,
    study_end_s,
    whole_or_absent,
)
from benchmarks.traffic import CACHE, SHARED

HOURS = 8.0
"""The length of the shared studies, and so of their signal logs."""
UNEVEN_PENETRATION = (0.04, 0.10)


@dataclass(frozen=True)
class City:
    network: str
    demand: tuple[str, ...]
    """Files that hold one hour of trips between them."""
    share_of_demand: float = 1.0
    additional: tuple[str, ...] = ()


CITIES = {
    "cologne": City("cologne8.net.xml", ("cologne8.rou.xml",)),
    "bologna-acosta": City(
        "acosta_buslanes.net.xml",
        ("acosta.rou.xml", "acosta_busses.rou.xml"),
        share_of_demand=0.7,
        additional=("acosta_vtypes.add.xml", "acosta_bus_stops.add.xml", "acosta_tls.add.xml"),
    ),
}


def city_study(
    city: str, seed: int, draw: int, uneven: bool = False, load: float = 1.0, hours: float = HOURS
) -> tuple[Path, pl.DataFrame]:
    """The study file and each movement's truth. `seed` fixes the traffic, `draw` the probes."""
    run = city_run(city, seed, load, hours)
    folder = run / f"draw{draw}{'-uneven' * uneven}"
    if not folder.exists():
        with whole_or_absent(folder) as partial:
            rng = np.random.default_rng([_number(city), seed, draw, uneven])
            trips = pl.read_parquet(run / "trips.parquet")
            chance = np.array([_probe_chance(origin, draw, uneven) for origin in trips["origin"]])
            chosen = trips.filter(rng.random(len(trips)) < chance)
            points = pl.scan_parquet(run / "points.parquet")
            probe_points(points, chosen, rng).write_parquet(partial / "probes.parquet")
            _probe_truth(run, chosen, float(chance.mean())).write_parquet(partial / "truth.parquet")
            study = (SHARED / city / "study.toml").read_text()
            study = re.sub(r"(?m)^end = .*$", f"end = {study_end_s(hours)}", study, count=1)
            (partial / "study.toml").write_text(study)
            # Every signal is fixed-time, so its log is the same whatever the traffic.
            shutil.copyfile(SHARED / city / "signal.csv", partial / "signal.csv")
    return folder / "study.toml", pl.read_parquet(folder / "truth.parquet")


def city_run(city: str, seed: int, load: float = 1.0, hours: float = HOURS) -> Path:
    """The folder with every vehicle of one run, and SUMO's count of teleports in statistics.xml."""
    if city not in CITIES:
        raise ValueError(f"No city is called {city!r}. Choose from {', '.join(CITIES)}.")
    if not 0 < hours <= HOURS or load <= 0:
        raise ValueError(f"load must be positive, and hours above 0 and at most {HOURS:g}.")
    folder = CACHE / "cities" / f"{city}-seed{seed}-load{load:g}-{hours:g}h"
    if folder.exists():
        return folder
    with whole_or_absent(folder) as partial, tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        points, trips = _drive(city, seed, load, study_end_s(hours) + DRAIN_S, scratch)
        network = city_files(city)[0]
        window = (WARM_UP_S, study_end_s(hours))
        movements, passages = measure_movements(SHARED / city, network, points, trips, window)
        movements.write_parquet(partial / "movements.parquet")
        passages.write_parquet(partial / "passages.parquet")
        points.drop("lane", "lane_m").write_parquet(partial / "points.parquet")
        trips.write_parquet(partial / "routes.parquet")
        origins = trips.select("vehicle_id", origin=pl.col("edges").list.first())
        origins.write_parquet(partial / "trips.parquet")
        shutil.copyfile(scratch / "statistics.xml", partial / "statistics.xml")
    return folder


def city_files(city: str) -> list[Path]:
    """The network, then the files that add to it."""
    sources = (SHARED / city / "sumo").resolve()
    return [sources / name for name in (CITIES[city].network, *CITIES[city].additional)]


def _number(name: str) -> int:
    """A seed for a name that, unlike `hash`, is the same in every process."""
    return zlib.crc32(name.encode())


def _write_demand(city: str, seed: int, load: float, end_s: int, path: Path) -> None:
    """Steady Poisson departures, each a copy of a trip drawn from the source's hour. Buses too."""
    sources = [ElementTree.parse(SHARED / city / "sumo" / name) for name in CITIES[city].demand]
    elements = [element for source in sources for element in source.getroot()]
    trips = [element for element in elements if element.tag in ("trip", "vehicle")]
    rng = np.random.default_rng([_number(city), seed])
    count = rng.poisson(len(trips) * CITIES[city].share_of_demand * load * end_s / 3600)
    routes = ElementTree.Element("routes")
    routes.extend(element for element in elements if element.tag == "vType")
    for vehicle_id, depart in enumerate(np.sort(rng.uniform(0, end_s, count))):
        trip = trips[rng.integers(len(trips))]
        departure = {"depart": f"{depart:.2f}", "departLane": "best", "departSpeed": "max"}
        attributes = trip.attrib | departure | {"id": str(vehicle_id)}
        ElementTree.SubElement(routes, trip.tag, attributes).extend(trip)
    ElementTree.ElementTree(routes).write(path)


def _drive(
    city: str, seed: int, load: float, end_s: int, folder: Path
) -> tuple[pl.DataFrame, pl.DataFrame]:
    _write_demand(city, seed, load, end_s, folder / "demand.xml")
    network, *additional = city_files(city)
    return drive(folder, network, seed, end_s, additional)


@cache
def _probe_chance(origin: str, draw: int, uneven: bool) -> float:
    if not uneven:
        return RECEIVER.penetration
    return float(np.random.default_rng([_number(origin), draw]).uniform(*UNEVEN_PENETRATION))


def _probe_truth(run: Path, chosen: pl.DataFrame, penetration: float) -> pl.DataFrame:
    passages = pl.read_parquet(run / "passages.parquet").join(chosen, on="vehicle_id", how="semi")
    counts = passages.group_by("movement").agg(true_probes=pl.len().cast(pl.Int64))
    movements = pl.read_parquet(run / "movements.parquet")
    return movements.join(counts, on="movement", how="left", maintain_order="left").select(
        "movement",
        "true_vph",
        pl.col("true_probes").fill_null(0),
        pl.lit(penetration).alias("true_penetration"),
        pl.exclude("movement", "true_vph", "true_probes"),
    )
