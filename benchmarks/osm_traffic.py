"""From an OpenStreetMap file to something SUMO can drive: a network, signal plans and demand."""

from collections.abc import Sequence
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import polars as pl
import sumolib

from ptsjax.simulate.sumo import run_program

IMPORT = (
    # The defaults of SUMO's own osmBuild.py, for cars only.
    "--geometry.remove --ramps.guess --junctions.join --tls.guess-signals --tls.discard-simple "
    "--tls.join --output.street-names --osm.turn-lanes --keep-edges.by-vclass passenger "
    "--keep-edges.components 1 --tls.default-type static --tls.allred.time 2 --no-warnings"
)
LEAST_GREEN_S = 6
Route = tuple[str, ...]


def import_map(osm: Path, network: Path, *options: str) -> sumolib.net.Net:
    files = ("--osm-files", str(osm.resolve()), "-o", network.name)
    run_program("netconvert", network.parent, *files, *IMPORT.split(), *options)
    return sumolib.net.readNet(str(network))


def find_routes(network: Path, ends: Sequence[tuple[str, str]], seed: int) -> dict[int, Route]:
    """A quick route, not always the quickest, for each pair of edges that has one."""
    trips = "".join(
        f'<trip id="{index}" depart="0" from="{origin}" to="{destination}"/>'
        for index, (origin, destination) in enumerate(ends)
    )
    (network.parent / "ends.xml").write_text(f"<routes>{trips}</routes>")
    options = "-r ends.xml -o routes.xml --ignore-errors --no-warnings --weights.random-factor 1.3"
    run_program("duarouter", network.parent, "-n", network.name, f"--seed={seed}", *options.split())
    return {
        int(vehicle.attrib["id"]): tuple(route.attrib["edges"].split())
        for vehicle in ElementTree.parse(network.parent / "routes.xml").iter("vehicle")
        for route in vehicle.iter("route")
    }


def time_signals(
    network: Path, flows_vph: dict[Route, float], timings: dict[str, tuple[int, int]]
) -> None:
    """Give each signal its cycle and offset. It keeps netconvert's phases, and shares its green
    between them by their busiest lanes.
    """
    tree = ElementTree.parse(network)
    turns_vph: dict[tuple[str, str], float] = {}
    for route, vph in flows_vph.items():
        for turn in zip(route, route[1:], strict=False):
            turns_vph[turn] = turns_vph.get(turn, 0) + vph
    links = pl.DataFrame(
        {key: link.attrib[key] for key in ("tl", "from", "to", "fromLane", "linkIndex")}
        | {"vph": float(turns_vph.get((link.attrib["from"], link.attrib["to"]), 0))}
        for link in tree.iterfind("connection[@tl]")
    ).with_columns(pl.col("vph") / pl.len().over("from", "to"), pl.col("linkIndex").cast(int))
    for plan in tree.iter("tlLogic"):
        cycle_s, offset_s = timings[plan.attrib["id"]]
        _share_green(list(plan.iter("phase")), links.filter(tl=plan.attrib["id"]), cycle_s)
        plan.set("offset", str(offset_s))
    tree.write(network, encoding="utf-8")


def _share_green(phases: list[ElementTree.Element], links: pl.DataFrame, cycle_s: int) -> None:
    greens = [each for each in phases if float(each.attrib["duration"]) >= LEAST_GREEN_S]
    greens = [each for each in greens if "y" not in each.attrib["state"]]
    clearing_s = sum(int(each.attrib["duration"]) for each in phases if each not in greens)
    served = np.array([[light == "G" for light in each.attrib["state"]] for each in greens])
    # A link that is green in several phases asks each for a part of its time.
    parts = (served / np.maximum(served.sum(axis=0), 1))[:, links["linkIndex"].to_numpy()]
    loads = np.array(
        [
            links.with_columns(pl.col("vph") * part)
            .group_by("from", "fromLane")
            .agg(pl.sum("vph"))["vph"]
            .max()
            for part in parts
        ]
    )
    spare_s = cycle_s - clearing_s - LEAST_GREEN_S * len(greens)
    ends_s = np.round(spare_s * np.cumsum(loads + 1) / np.sum(loads + 1))
    for phase, extra_s in zip(greens, np.diff(ends_s, prepend=0), strict=True):
        phase.set("duration", str(LEAST_GREEN_S + int(extra_s)))


def write_demand(
    path: Path, flows_vph: dict[Route, float], end_s: int, rng: np.random.Generator
) -> None:
    """Steady Poisson departures on each route."""
    routes, vph = list(flows_vph), np.array(list(flows_vph.values()))
    departures = np.sort(rng.uniform(0, end_s, rng.poisson(vph.sum() * end_s / 3600)))
    taken = rng.choice(len(routes), len(departures), p=vph / vph.sum())
    lines = ['<vType id="car" length="4.6" minGap="2.2" speedDev="0.1"/>']
    lines += [f'<route id="r{at}" edges="{" ".join(edges)}"/>' for at, edges in enumerate(routes)]
    lines += [
        f'<vehicle id="{index}" type="car" route="r{route}" depart="{time:.2f}" '
        'departLane="best" departSpeed="max"/>'
        for index, (time, route) in enumerate(zip(departures, taken, strict=True))
    ]
    path.write_text("\n".join(["<routes>", *lines, "</routes>"]))


def in_degrees(probes: pl.DataFrame, net: sumolib.net.Net) -> pl.DataFrame:
    longitude, latitude = net.convertXY2LonLat(*(np.array(probes[axis]) for axis in "xy"))
    return probes.select(
        "vehicle_id",
        "time",
        pl.Series("longitude", longitude).round(6),
        pl.Series("latitude", latitude).round(6),
        "speed",
    )
