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
    drift_s: float = 0.0
    """How long the error of a position lasts. At 0, every point has its own."""
    with_class: bool = False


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
    drift = lasting_error(probes["vehicle_id"], probes["time"].to_numpy(), receiver.drift_s, rng)
    error = receiver.stop_bar_error_m + receiver.noise_m * drift
    probes = probes.with_columns(distance=(pl.col("distance") + pl.Series(error)).round(2))
    hidden = ["speed"] * (not receiver.with_speed) + ["vehicle_class"] * (not receiver.with_class)
    return probes.drop(hidden, strict=False)


def lasting_error(
    vehicle: pl.Series, time: np.ndarray, drift_s: float, rng: np.random.Generator
) -> np.ndarray:
    """A standard Ornstein-Uhlenbeck process along each vehicle's points, which are in order."""
    error = rng.standard_normal(len(time))
    if not drift_s or not len(time):
        return error
    follows = np.diff(vehicle.rle_id().to_numpy().astype(int), prepend=-1) == 0
    gap = np.abs(np.diff(time, prepend=0))
    kept = np.exp(-gap / drift_s) * follows
    error *= np.sqrt(1 - kept**2)
    # The recursion, by doubling: each pass reaches twice as far back.
    step = 1
    while kept.any():
        error[step:] += kept[step:] * error[:-step]
        kept[step:] = kept[step:] * kept[:-step]
        step *= 2
    return error
