"""A four-leg SUMO junction with turn lanes, exported as a vendor would: are trips assigned
rightly?
"""

import tempfile
from pathlib import Path

import numpy as np
import polars as pl
import pyproj

import ptsjax
from benchmarks.harness import Row, arguments, run_pieces, show
from benchmarks.scenarios import GPS
from ptsjax.inputs.store import hash_ids
from ptsjax.simulate.probes import lasting_error
from ptsjax.simulate.sumo import drive_vehicles, run_program

LEG_M, BAR_M, LANE_M = 300, 13.6, 3.2
LEGS = "SENW"
"""Anticlockwise, so that the leg to a driver's right is the next one."""
TURNS = {"right": (0, 1, 120), "through": (1, 2, 330), "left": (2, 3, 150)}
"""Each turn's lane, how many legs round it leads, and its veh/h."""
CYCLE, YELLOW = 100, 4
GREENS = {
    ("SN", False): (0, 27),
    ("SN", True): (32, 13),
    ("EW", False): (50, 27),
    ("EW", True): (82, 13),
}
TO_DEGREES = pyproj.Transformer.from_crs(
    "+proj=aeqd +lat_0=42.5 +lon_0=-83.2 +ellps=WGS84", "EPSG:4326", always_xy=True
)
MOVEMENTS = [(leg, turn) for leg in LEGS for turn in TURNS]


def _exit(leg: str, turn: str) -> str:
    return LEGS[(LEGS.index(leg) + TURNS[turn][1]) % 4]


def _green(leg: str, turn: str) -> tuple[int, int]:
    return next(
        times for (legs, left), times in GREENS.items() if leg in legs and left == (turn == "left")
    )


def _on_leg(leg: str, out_m: float, beside_m: float) -> complex:
    """`beside_m` is to the right of a driver who is coming in."""
    return (beside_m - 1j * out_m) * 1j ** LEGS.index(leg)


def simulate_junction(hours: float, seed: int) -> pl.DataFrame:
    def colour(second: int, leg: str, turn: str) -> str:
        start, green = _green(leg, turn)
        return (
            "G"
            if 0 <= second - start < green
            else "y"
            if 0 <= second - start < green + YELLOW
            else "r"
        )

    ends = {leg: _on_leg(leg, LEG_M, 0) for leg in LEGS}
    links = [
        f'from="{leg}in" to="{_exit(leg, turn)}out" fromLane="{TURNS[turn][0]}" '
        f'toLane="{TURNS[turn][0]}"'
        for leg, turn in MOVEMENTS
    ]
    phases = "".join(
        '<phase duration="1" '
        f'state="{"".join(colour(second, *movement) for movement in MOVEMENTS)}"/>'
        for second in range(CYCLE)
    )
    files = {
        "nodes": '<node id="C" x="0" y="0" type="traffic_light"/>'
        + "".join(
            f'<node id="{leg}" x="{end.real:.1f}" y="{end.imag:.1f}"/>' for leg, end in ends.items()
        ),
        "edges": "".join(
            f'<edge id="{leg}{way}" from="{tail}" to="{head}" numLanes="3" speed="13.89"/>'
            for leg in LEGS
            for way, tail, head in (("in", leg, "C"), ("out", "C", leg))
        ),
        "connections": "".join(f"<connection {link}/>" for link in links),
        "tlLogics": f'<tlLogic id="C" type="static" programID="0" offset="0">{phases}</tlLogic>'
        + "".join(
            f'<connection {link} tl="C" linkIndex="{index}"/>' for index, link in enumerate(links)
        ),
        "routes": '<vType id="car" lcSpeedGain="0" lcKeepRight="0"/>'
        + "".join(
            f'<flow id="{leg}-{turn}" type="car" from="{leg}in" to="{_exit(leg, turn)}out" '
            f'end="{3600 * hours}" period="exp({TURNS[turn][2] / 3600})" '
            f'departLane="{TURNS[turn][0]}" departSpeed="max"/>'
            for leg, turn in MOVEMENTS
        ),
    }
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for tag, content in files.items():
            (folder / f"{tag}.xml").write_text(f"<{tag}>{content}</{tag}>")
        run_program(
            "netconvert",
            folder,
            "-n",
            "nodes.xml",
            "-e",
            "edges.xml",
            "-x",
            "connections.xml",
            "-i",
            "tlLogics.xml",
            "--no-turnarounds",
            "--offset.disable-normalization",
            "-o",
            "net.xml",
        )
        return drive_vehicles(folder, seed, "--fcd-output.attributes=x,y,speed")


def degrees(places: np.ndarray) -> np.ndarray:
    return np.column_stack(TO_DEGREES.transform(places.real, places.imag))


def junction_movements(centre: complex = 0, prefix: str = "") -> list[dict]:
    movements = []
    for leg, turn in MOVEMENTS:
        beside, (start, green) = LANE_M * (2.5 - TURNS[turn][0]), _green(leg, turn)
        corners = [
            (leg, LEG_M, beside),
            (leg, BAR_M, beside),
            (_exit(leg, turn), BAR_M, -beside),
            (_exit(leg, turn), 120, -beside),
        ]
        path = degrees(centre + np.array([_on_leg(*corner) for corner in corners])).tolist()
        signal = {"cycle": CYCLE, "green_start": start, "green": green, "yellow": YELLOW}
        movements.append(
            {
                "id": f"{prefix}{leg}-{turn}",
                "lanes": 1,
                "path": path,
                "stop_bar": path[1],
                "signal": signal,
            }
        )
    return movements


def export(
    vehicles: pl.DataFrame,
    interval: int,
    share: float,
    rng: np.random.Generator,
    centre: complex = 0,
) -> pl.DataFrame:
    """Geographic points with 3 m of lasting error in each direction, and speed in km/h."""
    number = vehicles["vehicle_id"].rank("dense").to_numpy() - 1
    chosen, tick = (
        rng.random(number.max() + 1) < share,
        rng.integers(interval, size=number.max() + 1),
    )
    points = vehicles.filter(
        chosen[number] & (vehicles["timestep_time"].to_numpy() % interval == tick[number])
    )
    points = points.sort("vehicle_id", "timestep_time")
    track = points["vehicle_id"], points["timestep_time"].to_numpy(), GPS.drift_s, rng
    error = 3 * (lasting_error(*track) + 1j * lasting_error(*track))
    lon, lat = degrees(
        centre + points["vehicle_x"].to_numpy() + 1j * points["vehicle_y"].to_numpy() + error
    ).T
    return points.select(
        journeyId="vehicle_id",
        time="timestep_time",
        latitude=pl.Series(lat).round(6),
        longitude=pl.Series(lon).round(6),
        speed=(pl.col("vehicle_speed") * 3.6).round(1),
    )


def junction_runs(hours: float, seed: int, estimate: bool) -> list[Row]:
    vehicles, rows = simulate_junction(hours, seed), []
    for interval in (3, 10):
        probes = export(vehicles, interval, 0.15, np.random.default_rng([seed, interval]))
        study = ptsjax.make_study(probes, junction_movements(), start=0, end=3600 * hours)
        names = probes["journeyId"].unique()
        assigned = np.array(
            [
                np.isin(hash_ids(names), study.trips(index).vehicle)
                for index in range(len(MOVEMENTS))
            ]
        )
        drove = np.array(
            [names.str.starts_with(f"{leg}-{turn}.").to_numpy() for leg, turn in MOVEMENTS]
        )
        row = {
            "interval": interval,
            "trips": len(names),
            "right": 100 * (assigned == drove).all(axis=0).mean(),
            "wrong": 100 * (assigned & ~drove).any(axis=0).mean(),
        }
        if estimate:
            table, truth = (
                ptsjax.estimate(study).estimates,
                np.array([TURNS[turn][2] for _, turn in MOVEMENTS]),
            )
            error = 100 * (table["volume_vph"].to_numpy() / truth - 1)
            row |= {
                "bias": error.mean(),
                "mape": np.abs(error).mean(),
                "covered": 100
                * np.mean(
                    (table["volume_low"].to_numpy() <= truth)
                    & (truth <= table["volume_high"].to_numpy())
                ),
            }
        rows.append(row)
    return rows


if __name__ == "__main__":
    options = arguments(__doc__)
    pieces = [(0.5, 0, False)] if options.small else [(6, seed, True) for seed in range(8)]
    means = (
        run_pieces(junction_runs, pieces, options.workers)
        .group_by("interval", maintain_order=True)
        .mean()
    )
    header = [
        "s between points",
        "trips a run",
        "assigned rightly %",
        "to a wrong movement %",
        "volume bias %",
        "MAPE %",
        "coverage %",
    ]
    show(
        "Twelve movements, 15% probes",
        header[: means.width],
        [
            [interval, f"{trips:.0f}", *(f"{value:.1f}" for value in values)]
            for interval, trips, *values in means.rows()
        ],
    )
