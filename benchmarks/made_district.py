"""Districts whose results are made up, not estimated, for trying the report at any size."""

import json
import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from ptsjax.errors import Cause, Finding
from ptsjax.fitting.estimate import Estimate, Interval
from ptsjax.inputs.study import Study
from ptsjax.report.results import Results
from ptsjax.settings import Settings

Keys = dict[str, Any]
CROSSROADS = {"NB": 90, "SB": 270, "EB": 0, "WB": 180}
"""Each approach's heading, in degrees anticlockwise from east."""
PLAN = {"cycle": 90, "green_start": 0, "green": 40}
BLOCK_M = 300.0


def browser_path() -> str | None:
    return shutil.which("chromium") or shutil.which("chromium-browser")


def junction(
    name: str,
    centre: Sequence[float] = (0, 0),
    headings: dict[str, float] = CROSSROADS,
    left_hand: bool = False,
    bar_m: float = 15,
) -> list[Keys]:
    """A movement from each leg to each other, in metres."""

    def point(heading: float, ahead: float) -> list[float]:
        spot = complex(ahead, 4 if left_hand else -4) * np.exp(1j * np.radians(heading))
        return [centre[0] + spot.real, centre[1] + spot.imag]

    movements = []
    for approach, heading in headings.items():
        for other, back in headings.items():
            angle = (back - heading) % 360 - 180
            turn = "through" if abs(angle) < 30 else "left" if angle > 0 else "right"
            way = [(heading, -200), (heading, -bar_m), (back + 180, bar_m), (back + 180, 80)]
            movements += [
                {"id": f"{name}, {approach} to {other} leg", "lanes": 1, "signal": PLAN}
                | {"intersection": name, "approach": approach, "turn": turn}
                | {"path": [point(*each) for each in way], "stop_bar": point(heading, -bar_m)}
            ] * (other != approach)
    return movements


def grid(side: int) -> tuple[list[Keys], Keys]:
    """The movements of a square of crossroads, and streets with winding lanes between them."""
    movements = [
        movement
        for x in range(side)
        for y in range(side)
        for movement in junction(f"Avenue {x + 1} at Street {y + 1}", (x * BLOCK_M, y * BLOCK_M))
    ]
    features, steps = [], np.linspace(0, BLOCK_M, 12)
    for row in range(-8, 4 * side + 5):
        for block in range(-2, side + 1):
            line = np.column_stack([block * BLOCK_M + steps, np.full(12, row * BLOCK_M / 4)])
            line[:, 1] += 4 * np.sin(steps / BLOCK_M * 4 * np.pi) * bool(row % 4)
            for kind, points in (("Street", line), ("Avenue", line[:, ::-1])):
                name = f"{kind} {row // 4 + 1}{' abc'[row % 4]}".strip()
                features.append(street(points.tolist(), name, 3 if row % 4 else row // 4 % 3))
    return movements, {"type": "FeatureCollection", "features": features}


def street(points: Any, name: Any = None, rank: Any = 1) -> Keys:
    shape = {"type": "LineString", "coordinates": points}
    return {"type": "Feature", "geometry": shape, "properties": {"name": name, "rank": rank}}


def made_study(
    movements: list[Keys], folder: Path, streets: Keys | None = None, **keys: Any
) -> Study:
    """With one probe, since a study needs some."""
    if streets is not None:
        (folder / "streets.geojson").write_text(json.dumps(streets))
        keys["streets"] = "streets.geojson"
    first, probe = movements[0], {"vehicle_id": ["a", "a"], "time": [10.0, 20.0]}
    if "path" in first:
        probe |= dict(zip("xy", zip(*first["path"][:2], strict=True), strict=True))
    else:
        probe |= {"distance": [-100.0, 0.0], "movement": [first["id"]] * 2}
    given = {"trajectories": pl.DataFrame(probe), "movement": movements, "start": 0, "end": 86400}
    return Study(given | keys, folder, "study.toml")


def made_estimate(
    movement: str,
    period: str = "all",
    volume: float = 360,
    delay: float = 20,
    failing: float = 0.1,
    **fields: Any,
) -> Estimate:
    """Two hours of 40 greens each. Every interval reaches a fifth to either side."""

    def around(value: float) -> Interval:
        return Interval(value, 0.8 * value, 1.2 * value)

    measures = {
        "mean_delay_s": delay,
        "queue_95th_vehicles": volume / 40,
        "queue_95th_m": volume / 6,
        "back_of_queue_95th_m": volume / 5,
        "arrivals_on_green": 0.5,
        "split_failure_rate": failing,
        "volume_to_capacity": volume / 900,
    }
    usual: Keys = {
        "probes": round(volume / 5),
        "hours": 2.0,
        "volume_vph": around(volume),
        "penetration": around(0.1),
        "method": "pooled",
        "measures": {name: around(value) for name, value in measures.items()},
        "details": {"group": {"penetration": 0.1, "penetration_sd": 0.005}},
        "arrays": {"green_start": 90.0 * np.arange(80)},
        "lane_group": movement,
        "basis": "queues",
    }
    return Estimate(movement, period, **usual | fields)


def failed_estimate(movement: str, period: str = "all", text: str = "No probes.") -> Estimate:
    return Estimate(movement, period, warnings=[Finding(Cause.INPUT, text)])


def random_estimates(study: Study, seed: int = 0) -> list[Estimate]:
    rng, estimates = np.random.default_rng(seed), []
    loads = {keys.intersection: rng.lognormal(0, 0.5) for keys in study.movements}
    for keys in study.movements:
        for period in study.periods:
            volume, delay = loads[keys.intersection] * rng.lognormal(np.log([80, 22]), 0.4)
            volume *= 4 if keys.turn == "through" else 1
            made = made_estimate(keys.id, period.label, volume, delay, min(delay / 120, 0.9) ** 2)
            made.warnings = [Finding(Cause.LITTLE_DATA, "Few probes stopped.")] * int(volume < 30)
            estimates.append(failed_estimate(keys.id, period.label) if volume < 20 else made)
    return estimates


def made_results(study: Study, estimates: list[Estimate]) -> Results:
    return Results(study, Settings(), estimates, "cpu", {})
