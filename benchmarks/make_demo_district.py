"""Make the district that `ptsjax demo` ships: python -m benchmarks.make_demo_district"""

import tempfile
from datetime import UTC, datetime
from itertools import permutations
from pathlib import Path

import numpy as np
import polars as pl
import sumolib

from benchmarks.demo_town import SIGNALS, write_map
from benchmarks.driving import DRAIN_S, RECEIVER, WARM_UP_S, drive, probe_points, study_end_s
from benchmarks.make_sample import SAMPLE
from benchmarks.osm_traffic import (
    Route,
    find_routes,
    import_map,
    in_degrees,
    time_signals,
    write_demand,
)
from benchmarks.signal_truth import true_movements

DISTRICT = SAMPLE / "district"
SEED, HOURS = 0, 3
START = datetime(2025, 5, 13, 15, tzinfo=UTC)
ENDS_VPH = {"Market Street": 480, "Mill Road": 280, "Station Road": 210, "Quarry Lane": 160}
"""What enters at each open end of a street. With more, the longest queues would need larger arrays
than the sample's, and the demo would compile its programs twice."""
SIDE_STREET_VPH = 8
STAYING = 3
"""How much likelier a trip is to end at the other end of its own street."""
WORST = ("Market Street", "Mill Road")
"""It serves its four arms one by one."""
TIMINGS = dict(zip(SIGNALS, [(90, 12), (90, 40), (90, 70), (60, 48)], strict=True))
"""Cycle and offset."""
TURNS = {"s": "through", "l": "left", "r": "right"}


def flows_vph(net: sumolib.net.Net, network: Path) -> dict[Route, float]:
    """From each open end to each other one, in proportion to both."""
    ends = [
        (node.getOutgoing()[0], node.getIncoming()[0])
        for node in net.getNodes()
        if len(node.getIncoming()) == 1
    ]
    streets = np.array([edge.getName() for edge, _ in ends])
    sizes = np.array([ENDS_VPH.get(street, SIDE_STREET_VPH) for street in streets])
    pull = sizes * np.where(streets == streets[:, None], STAYING, 1) * (1 - np.eye(len(ends)))
    vph = sizes[:, None] * pull / pull.sum(axis=1, keepdims=True)
    pairs = list(permutations(range(len(ends)), 2))
    routes = find_routes(
        network, [(ends[a][0].getID(), ends[b][1].getID()) for a, b in pairs], SEED
    )
    return {routes[index]: vph[pair] for index, pair in enumerate(pairs)}


def truth_table(truth: pl.DataFrame, net: sumolib.net.Net, names: dict[str, str]) -> pl.DataFrame:
    longitude, latitude = net.convertXY2LonLat(np.array(truth["bar_x"]), np.array(truth["bar_y"]))
    quarter = (pl.col("bar_heading") / 90).round().cast(int) % 4
    return truth.select(
        intersection=pl.col("signal").replace_strict(names),
        approach=quarter.replace_strict(dict(enumerate(("NB", "EB", "SB", "WB")))),
        turn=pl.col("turn").str.to_lowercase().replace_strict(TURNS),
        lanes="lanes",
        cycle_s=pl.col("cycle_s").cast(int),
        counted_vph=pl.col("true_vph").round(1),
        counted_probes="true_probes",
        stop_bar_longitude=pl.Series(longitude).round(6),
        stop_bar_latitude=pl.Series(latitude).round(6),
    ).sort("intersection", "approach", "turn")


def make_district(out: Path, scratch: Path) -> None:
    rng, network = np.random.default_rng(SEED), scratch / "net.xml"
    nodes = write_map(out / "town.osm")
    layout = f'<nodes><node id="{nodes[WORST]}" type="traffic_light" tlLayout="incoming"/></nodes>'
    (scratch / "layout.xml").write_text(layout)
    net = import_map(out / "town.osm", network, "-n", "layout.xml", "--no-turnarounds")
    signals = {pair: net.getNode(node).getTLSID() for pair, node in nodes.items()}
    flows, window = flows_vph(net, network), (WARM_UP_S, study_end_s(HOURS))
    time_signals(network, flows, {signals[pair]: TIMINGS[pair] for pair in SIGNALS})
    write_demand(scratch / "demand.xml", flows, window[1] + DRAIN_S, rng)
    points, trips = drive(scratch, network, SEED, window[1] + DRAIN_S)
    chosen = trips.filter(rng.random(len(trips)) < RECEIVER.penetration)
    probes = probe_points(points.lazy().filter(pl.col("time").is_between(*window)), chosen, rng)
    in_degrees(probes, net).with_columns(
        time=pl.lit(START) + pl.duration(seconds=pl.col("time").cast(int) - WARM_UP_S),
        speed=pl.col("speed").round(1),
    ).write_parquet(out / "probes.parquet", compression_level=19, statistics=False)
    truth, _ = true_movements([network], trips, chosen, window)
    names = {signal: " at ".join(pair) for pair, signal in signals.items()}
    truth_table(truth, net, names).write_csv(out / "truth.csv")


if __name__ == "__main__":
    DISTRICT.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory() as name:
        make_district(DISTRICT, Path(name))
