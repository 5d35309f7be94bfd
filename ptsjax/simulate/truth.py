"""What really happened, from every vehicle's trajectory. Nothing here uses the estimator's code."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from ptsjax.movement import Floats
from ptsjax.simulate.scenario import Scenario


@dataclass(frozen=True)
class Truth:
    arrival: Floats
    """When each vehicle would have reached the stop bar at its own cruising speed."""
    greens: Floats
    queue: Floats
    """At each displayed start of green: vehicles that have arrived and not crossed."""
    measures: dict[str, float]


def true_state(traffic: pl.DataFrame, scenario: Scenario, hours: float | None = None) -> Truth:
    end = 3600 * (hours or scenario.hours)
    time, distance = pl.col("time"), pl.col("distance")
    cruising = pl.col("speed").filter(distance < distance.first() + 60).quantile(0.7)
    vehicles = traffic.group_by("vehicle_id").agg(
        entered=time.first(),
        entry_m=distance.first(),
        left=time.last(),
        exit_m=distance.last(),
        crossed=time.filter(distance > 0).first(),
        cruising=cruising.clip(0.7 * scenario.speed_mps),
        first_stop=(time - distance / scenario.speed_mps).filter(pl.col("speed") < 1).first(),
    )
    arrival = (vehicles["entered"] - vehicles["entry_m"] / vehicles["cruising"]).to_numpy()
    departure = (vehicles["left"] - vehicles["exit_m"] / vehicles["cruising"]).to_numpy()
    crossed = vehicles["crossed"].fill_null(np.inf).to_numpy()
    table = scenario.green_table(0, end)
    greens = table[(table[:, 0] >= 0) & (table[:, 0] < end)]
    queue = np.searchsorted(np.sort(arrival), greens[:, 0]) - np.searchsorted(
        np.sort(np.maximum(crossed, arrival)), greens[:, 0]
    )
    within = (arrival >= 0) & (arrival < end)
    showing = table[np.maximum(np.searchsorted(table[:, 0], arrival[within]) - 1, 0)]
    # A split fails if a vehicle that came while the green still showed is left for the next one.
    order = np.argsort(arrival)
    last_to_cross = np.append(-np.inf, np.maximum.accumulate(crossed[order]))
    failed = last_to_cross[np.searchsorted(arrival[order], greens[:, 1] - 3)] > greens[:, 2] + 5
    tallest = (
        float(
            np.interp(
                0.95, np.cumsum(np.bincount(queue)) / len(queue), np.arange(queue.max() + 1) + 0.5
            )
        )
        if len(queue)
        else np.nan
    )
    measures = {
        "mean_delay_s": float(np.mean((departure - arrival)[within])) if within.any() else np.nan,
        "queue_95th_vehicles": tallest,
        "queue_95th_m": tallest * scenario.jam_spacing_m / scenario.lanes,
        "arrivals_on_green": float(
            np.mean((arrival[within] >= showing[:, 0]) & (arrival[within] < showing[:, 1]))
        )
        if within.any()
        else np.nan,
        "split_failure_rate": float(failed.mean()) if len(failed) else np.nan,
    }
    return Truth(arrival[within], greens[:, 0], queue.astype(float), measures)
