"""One simulated run: the estimator gets raw probe points, lanes and displayed timing, and is
scored.
"""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

import ptsjax
from benchmarks.harness import Row
from ptsjax.errors import NoEstimateError
from ptsjax.fitting.estimate import Estimate
from ptsjax.fitting.job import solve_movement
from ptsjax.inference.driver import drive
from ptsjax.inference.executor import shared_executor
from ptsjax.inputs.study import Study
from ptsjax.movement import Cycles, Movement, Tracks
from ptsjax.passages.facts import Passages
from ptsjax.settings import Settings
from ptsjax.simulate.scenario import Scenario

MODELS = ("paper", "calibrated")
LEVELS = (75, 85, 95)
ASSUMED_PENETRATION = 0.09
"""The middle of the 3-15% that cities have."""


def study_of(probes: pl.DataFrame, scenario: Scenario, hours: float, **keys: Any) -> Study:
    with tempfile.TemporaryDirectory() as folder:
        signal: dict[str, Any] = scenario.plan
        if scenario.greens:
            rows = [
                row
                for start, yellow, end in scenario.greens
                for row in ((start, yellow, "green"), (yellow, end, "yellow"))
            ]
            signal = {"file": str(Path(folder) / "signal.csv")}
            pl.DataFrame(rows, ["start", "end", "state"], orient="row").write_csv(signal["file"])
        movement = {"id": "approach", "lanes": scenario.lanes, "signal": signal}
        return ptsjax.make_study(probes, movement, start=0, end=3600 * hours, **keys)


def movement_of(probes: pl.DataFrame, scenario: Scenario, hours: float) -> Movement:
    """What `study_of` would load from clean, sorted points, without the cost of the readers."""
    probes = probes.filter(
        pl.len().over("vehicle_id") > 1, pl.min("distance").over("vehicle_id") < 0
    )
    trip = probes["vehicle_id"].rle_id().to_numpy().astype(np.int64)
    tracks = Tracks(trip, *(probes[name].to_numpy() for name in ("time", "distance", "speed")))
    greens, window = (
        scenario.green_table(-1800, 3600 * hours + 1800),
        np.array([[0, 3600.0 * hours]]),
    )
    return Movement(
        "approach", "all", scenario.lanes, tracks, Cycles(greens[:-1, 2], *greens[1:].T), window
    )


def score(movement: Movement, volume: float, penetration: float) -> list[Row]:
    """Both models by the product's own steps, stopped at the posterior, so one fit gives every
    level.
    """
    rows = []
    for model in MODELS:
        job = solve_movement(
            movement, Settings(model=model), Estimate(movement.id, movement.period)
        )
        try:
            [(problem, solution, _)] = drive([job], shared_executor(), spread=False)
        except NoEstimateError:
            rows.append({"model": model, "failed": True})
            continue
        posterior, probes = solution.posterior, problem.measured.passages
        row: Row = {"model": model, "failed": False}
        for name, marginal, truth in (
            ("volume", posterior.volume_vph, volume),
            ("penetration", posterior.penetration, penetration),
        ):
            row[f"{name}_error"] = 100 * (marginal.estimate / truth - 1)
            for level in LEVELS:
                low, high = marginal.interval(level / 100)
                row |= {
                    f"{name}_covered_{level}": 100.0 * (low <= truth <= high),
                    f"{name}_width_{level}": high - low,
                }
        rows.append(row | baselines(movement, probes, volume))
    return rows


def baselines(movement: Movement, probes: Passages, volume: float) -> Row:
    """The probe count over an assumed penetration, and a line through stop position against time
    in red.
    """
    cycles = movement.cycles
    cycle = cycles.at(probes.arrival)
    used = np.isfinite(probes.first_stop_m) & (probes.arrival < cycles.green[cycle])
    row = {"count_error": 100 * (len(probes) / movement.hours / ASSUMED_PENETRATION / volume - 1)}
    if used.sum() > 2:
        slope = np.polyfit(
            (probes.arrival - cycles.red[cycle])[used], probes.first_stop_m[used], 1
        )[0]
        row["regression_error"] = 100 * (slope / 7.5 * movement.lanes * 3600 / volume - 1)
    return row
