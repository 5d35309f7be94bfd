"""What really happened at a city's movements. Nothing here uses the estimator's code."""

import tomllib
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import polars as pl
import shapely
from shapely.ops import substring

STANDING_MPS = 1.0
"""As in the truth of a single approach."""
DAWDLING_MPS = 0.65
"""How far under its wish a free SUMO car drives, on average: sigma * accel * step / 2."""
ON_PATH_M = 2.0
"""A path follows a lane, or the line between two lanes of 3.2 m."""
QUEUE_GAP_M = 30.0
"""A longer gap between places where vehicles stood ends the queue. A bus or a junction fits."""


@dataclass(frozen=True)
class Lane:
    edge: str
    length_m: float
    limit_mps: float
    shape: shapely.LineString


def _line(shape: str) -> shapely.LineString:
    return shapely.LineString([[float(v) for v in point.split(",")[:2]] for point in shape.split()])


class Network:
    def __init__(self, path: Path) -> None:
        root = ElementTree.parse(path)
        self.lanes = {
            lane.attrib["id"]: Lane(
                edge.attrib["id"],
                float(lane.attrib["length"]),
                float(lane.attrib["speed"]),
                _line(lane.attrib["shape"]),
            )
            for edge in root.iter("edge")
            for lane in edge.iter("lane")
        }
        links = [link.attrib for link in root.iter("connection")]
        onward = {f"{link['from']}_{link['fromLane']}": link.get("via") for link in links}
        self.turns: dict[tuple[str, str], list[list[str]]] = defaultdict(list)
        """Each way from one edge to the next: the lane left, those inside, the lane reached."""
        for link in links:
            if link["from"].startswith(":"):
                continue
            way, inside = [f"{link['from']}_{link['fromLane']}"], link.get("via")
            while inside:
                way.append(inside)
                inside = onward[inside]
            self.turns[link["from"], link["to"]].append([*way, f"{link['to']}_{link['toLane']}"])

    def approach(
        self, entry: str, exit_: str, path: shapely.LineString
    ) -> tuple[set[str], set[str]]:
        """All lanes along the path to the junction's far side, and those of them that lead to
        the movement's turn at the stop bar without a change of lane.
        """
        ways = self.turns[entry, exit_]
        driven = {lane for way in ways for lane in way[1:-1]}
        queued = {way[0] for way in ways}
        edges = [entry]
        while upstream := self._edge_before(edges, path):
            ways = self.turns[upstream, edges[-1]]
            driven |= {lane for way in ways for lane in way[1:-1]}
            queued |= {lane for way in ways if way[-1] in queued for lane in way[:-1]}
            edges.append(upstream)
        return driven | {name for name, lane in self.lanes.items() if lane.edge in edges}, queued

    def _edge_before(self, edges: list[str], path: shapely.LineString) -> str | None:
        offsets = [
            (shapely.distance(path, shapely.points(shape.coords)).max(), before)
            for (before, after), ways in self.turns.items()
            if after == edges[-1] and before not in edges
            for shape in (self.lanes[way[0]].shape for way in ways)
        ]
        offset_m, edge = min(offsets, default=(np.inf, None))
        return edge if offset_m < ON_PATH_M else None


def measure_movements(
    source: Path, net: Path, points: pl.DataFrame, trips: pl.DataFrame, window: tuple[int, int]
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """A row for each movement of the study in `source`, and one for each passage in the window."""
    network = Network(net)
    study = tomllib.loads((source / "study.toml").read_text())
    drawn = {movement["id"]: movement for movement in study["movement"]}
    listed = pl.read_csv(source / "truth.csv", infer_schema=False)
    signals = pl.read_csv(source / "signal.csv")
    passages = _passages(trips, listed, window)
    vehicles = trips.select("vehicle_id", "length_m", "speed_factor")
    rows = []
    for name, entry, exit_, cycle_s in listed.select("movement", "entry", "exit", "cycle").rows():
        line = shapely.LineString(drawn[name]["path"])
        path = substring(line, 0, line.project(shapely.Point(drawn[name]["stop_bar"])))
        driven, queued = network.approach(entry, exit_, path)
        on_path = points.filter(pl.col("lane").is_in(driven)).join(
            vehicles, on="vehicle_id", maintain_order="left"
        )
        crossings = passages.filter(movement=name)
        cycles = _cycle_starts(signals.filter(movement=name), float(cycle_s), window)
        rows.append(
            {
                "movement": name,
                "true_vph": len(crossings) * 3600 / (window[1] - window[0]),
                "mean_delay_s": _delays_s(on_path, crossings, network).mean(),
                **_queues_m(_stands(on_path, queued, path, network), cycles),
                "entry": entry,
            }
        )
    return pl.DataFrame(rows), passages


def _passages(trips: pl.DataFrame, listed: pl.DataFrame, window: tuple[int, int]) -> pl.DataFrame:
    # An edge that was not left before the run ended has the exit time -1.
    return (
        trips.select("vehicle_id", entry="edges", crossed="exit_times")
        .explode("entry", "crossed")
        .with_columns(exit=pl.col("entry").shift(-1).over("vehicle_id"))
        .filter(pl.col("crossed").is_between(*window, closed="left"))
        .join(listed, on=["entry", "exit"])
        .select("movement", "vehicle_id", "crossed")
    )


def _delays_s(on_path: pl.DataFrame, crossings: pl.DataFrame, network: Network) -> pl.Series:
    """Each passage's time lost against its own driver's free speed, second by second."""
    limits = {name: lane.limit_mps for name, lane in network.lanes.items()}
    limit_mps = pl.col("lane").cast(pl.String).replace_strict(limits)
    free_mps = limit_mps * pl.col("speed_factor") - DAWDLING_MPS
    time, crossed = pl.col("time"), pl.col("crossed")
    return (
        on_path.join(crossings, on="vehicle_id", how="semi", maintain_order="left")
        .with_columns(lost_s=1 - pl.col("speed") / free_mps)
        # A trip can use a path twice. Each unbroken run of seconds is one visit.
        .group_by("vehicle_id", visit=time - pl.int_range(pl.len()))
        .agg(pl.sum("lost_s"), entered=time.min(), left=time.max() + 1)
        .join(crossings, on="vehicle_id")
        .filter(crossed.is_between("entered", "left"))["lost_s"]
    )


def _stands(
    on_path: pl.DataFrame, queued: set[str], path: shapely.LineString, network: Network
) -> pl.DataFrame:
    """`time` and `rear_m` from the stop bar, along the path, of each point that stands."""
    stands = []
    standing = on_path.filter(pl.col("speed") < STANDING_MPS)
    for name in queued:
        lane = network.lanes[name]
        # SUMO's length of a lane need not be that of its shape.
        start, end = (path.project(shapely.Point(lane.shape.coords[tip])) for tip in (0, -1))
        front_m = path.length - start - (end - start) * pl.col("lane_m") / lane.length_m
        stands.append(
            standing.filter(lane=name).select("time", rear_m=front_m + pl.col("length_m"))
        )
    return pl.concat(stands)


def _cycle_starts(signal: pl.DataFrame, cycle_s: float, window: tuple[int, int]) -> np.ndarray:
    """Cycles begin with the longest red, so that each holds one queue from its start to its end."""
    reds = signal.filter(state="red")
    red_start = reds["start"][int(np.argmax(reds["end"] - reds["start"]))]
    return np.arange(window[0] + (red_start - window[0]) % cycle_s, window[1] + 1, cycle_s)


def _queues_m(stands: pl.DataFrame, cycle_starts: np.ndarray) -> dict[str, float]:
    """The farthest stand of a cycle may be at a bus stop or a side street, so the farthest that
    is joined to the stop bar by other stands is given too.
    """
    cycle = np.searchsorted(cycle_starts, stands["time"].to_numpy(), side="right") - 1
    rear_m = stands["rear_m"].to_numpy()
    farthest, joined = [], []
    for index in range(len(cycle_starts) - 1):
        places = np.sort(np.append(0, rear_m[cycle == index]))
        farthest.append(places[-1])
        joined.append(places[np.argmax(np.diff(places, append=np.inf) > QUEUE_GAP_M)])
    return {
        "back_of_queue_95th_m": float(np.quantile(farthest, 0.95)),
        "joined_queue_95th_m": float(np.quantile(joined, 0.95)),
    }
