"""Every signalised movement of a SUMO run. Nothing here uses the estimator's code."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import polars as pl
import shapely

from benchmarks.city_truth import Network

HEADING_M = 10.0
"""A heading is that of this much road: before the stop bar, or after the junction."""
STATES = {"G": "green", "g": "green", "y": "yellow", "Y": "yellow"}
Phases = list[tuple[float, str]]


def heading(line: shapely.LineString, from_m: float, to_m: float) -> float:
    """Degrees clockwise from the y axis."""
    start, end = (line.interpolate(max(at_m, 0)) for at_m in (from_m, to_m))
    return float(np.degrees(np.arctan2(end.x - start.x, end.y - start.y)) % 360)


def true_movements(
    files: Sequence[Path], trips: pl.DataFrame, probes: pl.DataFrame, window: tuple[int, int]
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Each turn that is ever shown red and was made in the window, however seldom, and the times
    of its signal. `files` are the network and what adds to it. Places are in the network's metres.
    """
    network, roots = Network(files[0]), [ElementTree.parse(file) for file in files]
    plans = {plan.attrib["id"]: plan for root in roots for plan in root.iter("tlLogic")}
    names = {edge.attrib["id"]: edge.get("name") for edge in roots[0].iter("edge")}
    links = defaultdict(list)
    for link in roots[0].iterfind("connection[@tl]"):
        if not link.attrib["from"].startswith(":"):
            links[link.attrib["from"], link.attrib["to"]].append(link.attrib)
    passages = _passages(trips, probes, window).partition_by("entry", "exit", as_dict=True)
    rows, signals = [], []
    for (entry, exit_), turn in links.items():
        plan = plans[turn[0]["tl"]]
        phases = _phases(plan, [int(link["linkIndex"]) for link in turn])
        made = passages.get((entry, exit_))
        if made is None or all(state != "red" for _, state in phases):
            continue
        name = f"{entry} to {exit_}"
        rows.append(
            {
                "movement": name,
                "true_vph": len(made) * 3600 / (window[1] - window[0]),
                "true_probes": made["is_probe"].sum(),
                "lanes": len({link["fromLane"] for link in turn}),
                "turn": turn[0]["dir"],
                "street": names[entry],
                "signal": turn[0]["tl"],
                "cycle_s": sum(seconds for seconds, _ in phases),
                **_places(network, entry, exit_, made),
            }
        )
        times = _signal_times(phases, float(plan.attrib["offset"]), window[1])
        signals.append(times.select(pl.lit(name).alias("movement"), pl.all()))
    return pl.DataFrame(rows, schema_overrides={"street": pl.String}), pl.concat(signals)


def _passages(trips: pl.DataFrame, probes: pl.DataFrame, window: tuple[int, int]) -> pl.DataFrame:
    edge = pl.col("entry")
    steps = {"before": 1, "exit": -1, "after": -2}
    return (
        trips.select("vehicle_id", entry="edges", crossed="exit_times")
        .explode("entry", "crossed")
        .with_columns(
            **{name: edge.shift(step).over("vehicle_id") for name, step in steps.items()},
            is_probe=pl.col("vehicle_id").is_in(probes["vehicle_id"].unique().to_list()),
        )
        .filter(pl.col("crossed").is_between(*window, closed="left"))
    )


def _places(network: Network, entry: str, exit_: str, made: pl.DataFrame) -> dict[str, float]:
    """The middle of the stop bar and of the exit, across the lanes that make the turn."""
    # An edge can be a metre long, so a heading may need the usual edge beyond it.
    before, after = (
        [edge for edge, _ in Counter(made[side].drop_nulls()).most_common(1)]
        for side in ("before", "after")
    )
    ways = network.turns[entry, exit_]
    approaches = [
        _joined(network, [*_beside(network, before, way[0], upstream=True), way[0]])
        for way in {way[0]: way for way in ways}.values()
    ]
    exits = [
        _joined(network, [way[-1], *_beside(network, after, way[-1], upstream=False)])
        for way in ways
    ]
    bar_x, bar_y = np.mean([line.coords[-1] for line in approaches], axis=0)
    exit_x, exit_y = np.mean([line.interpolate(HEADING_M / 2).coords[0] for line in exits], axis=0)
    length_m = approaches[0].length
    return {
        "bar_x": bar_x,
        "bar_y": bar_y,
        "bar_heading": heading(approaches[0], length_m - HEADING_M, length_m),
        "exit_x": exit_x,
        "exit_y": exit_y,
        "exit_heading": heading(exits[0], 0, HEADING_M),
    }


def _beside(network: Network, edges: list[str], lane: str, upstream: bool) -> list[str]:
    """The lanes that join `lane` to one of `edges`, with that edge's own, in driving order."""
    own = network.lanes[lane].edge
    for edge in edges:
        for way in network.turns[(edge, own) if upstream else (own, edge)]:
            if way[-1 if upstream else 0] == lane:
                return way[:-1] if upstream else way[1:]
    return []


def _joined(network: Network, lanes: list[str]) -> shapely.LineString:
    return shapely.LineString([at for lane in lanes for at in network.lanes[lane].shape.coords])


def _phases(plan: ElementTree.Element, links: list[int]) -> Phases:
    """A movement shows the most permissive of its links' lights."""
    phases = []
    for phase in plan.iter("phase"):
        shown = {STATES.get(phase.attrib["state"][link], "red") for link in links}
        state = min(shown, key=("green", "yellow", "red").index)
        phases.append((float(phase.attrib["duration"]), state))
    return phases


def _signal_times(phases: Phases, offset_s: float, end_s: int) -> pl.DataFrame:
    seconds, states = zip(*phases, strict=True)
    cycle_s = sum(seconds)
    cycles = int(end_s // cycle_s) + 2
    ends = offset_s % cycle_s - cycle_s + np.cumsum(seconds * cycles)
    table = pl.DataFrame({"start": ends - seconds * cycles, "end": ends, "state": states * cycles})
    return (
        table.group_by(run=pl.col("state").rle_id(), maintain_order=True)
        .agg(pl.min("start").clip(0), pl.max("end"), pl.first("state"))
        .filter(pl.col("end") > 0)
        .drop("run")
    )
