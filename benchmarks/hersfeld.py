"""Bad Hersfeld's real map, driven in SUMO with made-up demand and fixed-time signals."""

import shutil
import tempfile
from pathlib import Path

import numpy as np
import sumolib

from benchmarks.driving import DRAIN_S, drive, study_end_s, whole_or_absent
from benchmarks.osm_traffic import Route, find_routes, import_map, time_signals, write_demand
from benchmarks.traffic import CACHE, SHARED

HERSFELD = "bad-hersfeld"
MAP = SHARED / HERSFELD / "map.osm.gz"
TOWN = "9.675,50.845,9.745,50.888"
"""West, south, east and north of what is driven. It holds every signal."""
TRIPS_VPH, PAIRS = 3400, 4000
GATEWAY_SHARE = 0.45
"""Of a trip's ends, those on a road out of town. The others are spread along its streets."""
GATEWAY_WEIGHTS = {"motorway": 3, "trunk": 3, "primary": 3, "secondary": 2, "tertiary": 1}
CENTRE_M = 1200.0
"""Streets draw fewer trips, by a factor of e, with each such distance from the signals' middle."""
CYCLES_S = (70, 80, 90, 100, 110)
JOINED_CYCLE_S = 120
"""netconvert serves the arms of a signal over several junctions one by one, which takes longer."""


def hersfeld_run(seed: int, hours: float) -> Path:
    """The folder with the network, every vehicle, and SUMO's teleports in statistics.xml."""
    folder = CACHE / "cities" / f"{HERSFELD}-seed{seed}-{hours:g}h"
    if folder.exists():
        return folder
    with whole_or_absent(folder) as partial, tempfile.TemporaryDirectory() as name:
        scratch, rng = Path(name), np.random.default_rng(seed)
        network, end_s = scratch / "net.xml", study_end_s(hours) + DRAIN_S
        net = import_map(MAP, network, "--keep-edges.in-geo-boundary", TOWN)
        flows_vph = _flows_vph(net, network, seed, rng)
        cycles_s = {each.getID(): int(rng.choice(CYCLES_S)) for each in net.getTrafficLights()}
        cycles_s |= {signal: JOINED_CYCLE_S for signal in cycles_s if signal.startswith("joined")}
        timings = {signal: (cycle, int(rng.integers(cycle))) for signal, cycle in cycles_s.items()}
        time_signals(network, flows_vph, timings)
        write_demand(scratch / "demand.xml", flows_vph, end_s, rng)
        points, trips = drive(scratch, network, seed, end_s)
        points.drop("lane", "lane_m").write_parquet(partial / "points.parquet")
        trips.write_parquet(partial / "routes.parquet")
        for kept in ("net.xml", "statistics.xml"):
            shutil.copyfile(scratch / kept, partial / kept)
    return folder


def _flows_vph(
    net: sumolib.net.Net, network: Path, seed: int, rng: np.random.Generator
) -> dict[Route, float]:
    edges = net.getEdges()
    kinds = [edge.getType().removeprefix("highway.") for edge in edges]
    middle = np.median([node.getCoord() for node in net.getNodes() if node.getTLSID()], axis=0)
    away_m = np.linalg.norm([edge.getShape()[0] for edge in edges] - middle, axis=1)
    streets = np.exp(-away_m / CENTRE_M) * [
        edge.getLength() * (kind in ("residential", "unclassified", "tertiary", "secondary"))
        for edge, kind in zip(edges, kinds, strict=True)
    ]
    ends = []
    for beyond in (sumolib.net.edge.Edge.getIncoming, sumolib.net.edge.Edge.getOutgoing):
        gateways = (away_m > CENTRE_M) * [
            GATEWAY_WEIGHTS.get(kind, 0) * edge.is_fringe(beyond(edge))
            for edge, kind in zip(edges, kinds, strict=True)
        ]
        chance = GATEWAY_SHARE * gateways / gateways.sum()
        chance += (1 - GATEWAY_SHARE) * streets / streets.sum()
        ends.append([edges[at].getID() for at in rng.choice(len(edges), PAIRS, p=chance)])
    routes = list(find_routes(network, list(zip(*ends, strict=True)), seed).values())
    return {route: TRIPS_VPH * routes.count(route) / len(routes) for route in dict.fromkeys(routes)}
