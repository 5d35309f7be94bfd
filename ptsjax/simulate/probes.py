"""What a data vendor would deliver from simulated traffic."""

from dataclasses import dataclass

import numpy as np
import polars as pl


@dataclass(frozen=True)
class Receiver:
    penetration: float = 0.1
    interval_s: int = 1
    noise_m: float = 0.0
    stop_bar_error_m: float = 0.0
    with_speed: bool = True
    stretch_m: float = float("inf")


def sample_probes(
    traffic: pl.DataFrame, receiver: Receiver, rng: np.random.Generator
) -> pl.DataFrame:
    """Each vehicle is a probe by a coin toss, and reports on its own clock."""
    vehicle = traffic["vehicle_id"].to_numpy()
    count = int(vehicle.max(initial=0)) + 1
    chosen, tick = (
        rng.random(count) < receiver.penetration,
        rng.integers(receiver.interval_s, size=count),
    )
    probes = traffic[np.flatnonzero(chosen[vehicle])]
    vehicle = probes["vehicle_id"].to_numpy()
    reports = np.round(probes["time"].to_numpy()) % receiver.interval_s == tick[vehicle]
    probes = probes.filter(reports & (probes["distance"].to_numpy() >= -receiver.stretch_m))
    error = receiver.stop_bar_error_m + receiver.noise_m * rng.standard_normal(len(probes))
    probes = probes.with_columns(distance=(pl.col("distance") + pl.Series(error)).round(2))
    return probes if receiver.with_speed else probes.drop("speed")
