"""`ptsjax discover` on ten million points and a city's map: Bad Hersfeld, many times over."""

import tempfile
from pathlib import Path

import osmium
import polars as pl

from benchmarks.city_traffic import HOURS
from benchmarks.driving import whole_or_absent
from benchmarks.harness import arguments, show
from benchmarks.hersfeld import HERSFELD
from benchmarks.mapped_cities import mapped_city
from benchmarks.timing import time_python
from benchmarks.traffic import CACHE, SHARED

COLUMNS, STEP_DEGREES = 4, (0.2, 0.07)
"""The copies' roads come near each other, and do not touch."""
ID_STEP = 10**11
"""Above every id in the map and in the probes."""


def shift(tile: int) -> tuple[float, float]:
    return tile % COLUMNS * STEP_DEGREES[0], tile // COLUMNS * STEP_DEGREES[1]


def write_map(source: Path, target: Path, tiles: int) -> None:
    """Every node and way, buildings too, since a user's extract has them."""
    nodes, ways = [], []
    for item in osmium.FileProcessor(source):
        if isinstance(item, osmium.osm.Node):
            nodes.append((item.id, item.lon, item.lat, dict(item.tags)))
        elif isinstance(item, osmium.osm.Way):
            ways.append((item.id, [node.ref for node in item.nodes], dict(item.tags)))
    Node, Way = osmium.osm.mutable.Node, osmium.osm.mutable.Way
    with osmium.SimpleWriter(target) as writer:
        for tile in range(tiles):
            first, (east, north) = tile * ID_STEP, shift(tile)
            for number, lon, lat, tags in nodes:
                writer.add_node(
                    Node(id=first + number, location=(lon + east, lat + north), tags=tags)
                )
        for first in range(0, tiles * ID_STEP, ID_STEP):
            for number, refs, tags in ways:
                writer.add_way(
                    Way(id=first + number, nodes=[first + ref for ref in refs], tags=tags)
                )


def tiled_city(points: int, hours: float) -> Path:
    """The folder with city.osm.pbf and probes.parquet, whose rows are in order of time."""
    folder = CACHE / "cities" / f"{HERSFELD}-tiled-{points}-{hours:g}h"
    if not folder.exists():
        town = mapped_city(HERSFELD, 1, hours)
        probes = pl.read_parquet(town.probes)
        tiles = -(-points // len(probes))
        copies = [
            probes.with_columns(
                pl.col("vehicle_id") + tile * ID_STEP,
                pl.col("longitude") + shift(tile)[0],
                pl.col("latitude") + shift(tile)[1],
            )
            for tile in range(tiles)
        ]
        with whole_or_absent(folder) as partial:
            write_map(town.map, partial / "city.osm.pbf", tiles)
            pl.concat(copies).sort("time").write_parquet(partial / "probes.parquet")
    return folder


if __name__ == "__main__":
    options = arguments(__doc__)
    if not SHARED.exists():
        raise SystemExit("Discovery's size is skipped: ../shared is absent.")
    city = tiled_city(50_000, 1) if options.small else tiled_city(10_000_000, HOURS)
    probes, network = city / "probes.parquet", city / "city.osm.pbf"
    with tempfile.TemporaryDirectory() as out:
        took = time_python("-m", "ptsjax", "discover", probes, "--network", network, "--out", out)
        movements = len(pl.read_csv(Path(out) / "movements.csv", infer_schema=False))
    cells = {
        "points": f"{pl.scan_parquet(probes).select(pl.len()).collect().item():,}",
        "map, MB": f"{network.stat().st_size / 1e6:.0f}",
        "movements": movements,
        "s": f"{took.seconds:.0f}",
        "peak GiB": f"{took.peak_gib:.1f}",
    }
    show("Whole process, from Parquet and PBF", list(cells), [list(cells.values())])
