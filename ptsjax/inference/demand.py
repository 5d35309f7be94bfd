"""Volume by quarter-hour of the day, shared over days: a Gaussian process on the log rate."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ptsjax.inference.calls import Job, call
from ptsjax.model.adjoint import adjoint_term
from ptsjax.model.arrivals import unseen_counts
from ptsjax.model.events import Events
from ptsjax.movement import Floats, Ints

SLOTS = 96
AMPLITUDES = (0.05, 0.15, 0.4, 1.0)
LENGTHS_H = (0.5, 1.0, 2.0, 4.0, 8.0)
DRAWS = 400
_ROUNDS = 3
_GAP = 0.03


def event_slopes(
    events: Events, unseen: Float[Array, " bins"], demand: Float[Array, "2 events"]
) -> Array:
    """The queue term's slope in the log demand of each event, at two sets of demands."""

    def term(log_demand: Array) -> Array:
        return adjoint_term(events, unseen_counts(events, unseen, jnp.exp(log_demand)))

    return jax.vmap(jax.grad(term))(jnp.log(demand))


@dataclass(frozen=True)
class DayData:
    event_slot: Ints
    event_level: Floats
    """The factor that each event's exposure already carries."""
    probes: Floats
    censored: Floats
    seconds: Floats
    """For each slot, over all days."""


def fit_demand(
    events: Events, unseen: Floats, data: DayData, calibration_sd: float, rng: np.random.Generator
) -> Job[Floats]:
    """Draws of veh/h as [draws, slots], NaN where a slot was never observed.

    Laplace's method, in the log probe rate of each slot and the log odds of being unseen. The
    filter supplies each slot's slope and curvature at the current mode.
    """
    used = np.flatnonzero(data.seconds > 30)
    probes, seconds = data.probes[used], data.seconds[used]
    mean_unseen = unseen @ events.observed / np.sum(events.observed)
    log_odds = float(np.log(mean_unseen * seconds.sum() / probes.sum()))
    log_seen = np.full(len(used), np.log(probes.sum() / seconds.sum()))
    slope = curvature = np.zeros(len(used))
    padding = (0, len(events.live) - len(data.event_slot))
    for round_ in range(_ROUNDS + 1):
        if round_:
            level = (
                np.interp(data.event_slot, used, np.exp(log_seen + log_odds), period=SLOTS)
                / mean_unseen
            )
            demand = np.outer(
                np.exp([-_GAP, _GAP]), np.pad(level / data.event_level, padding, constant_values=1)
            )
            sides = yield from call(event_slopes, events, unseen, demand)
            low, high = (
                np.bincount(data.event_slot, side[: len(level)], SLOTS)[used] for side in sides
            )
            slope, curvature = (
                (low + high) / 2 - data.censored[used],
                np.maximum(low - high, 0) / (2 * _GAP),
            )
        fits = [
            _fit(kernel, probes, seconds, np.append(log_seen, log_odds), slope, curvature)
            for kernel in _kernels(used)
        ]
        evidence = np.array([fit[0] for fit in fits])
        weight = np.exp(evidence - evidence.max()) / np.exp(evidence - evidence.max()).sum()
        mode = weight @ np.array([fit[1] for fit in fits])
        log_seen, log_odds = mode[:-1], float(mode[-1])
    points = rng.permutation(
        np.concatenate(
            [
                mean + np.linalg.solve(root.T, rng.standard_normal((len(mean), count))).T
                for (_, mean, root), count in zip(fits, rng.multinomial(DRAWS, weight), strict=True)
            ]
        )
    )
    odds = np.exp(points[:, -1:] + calibration_sd * rng.standard_normal((DRAWS, 1)))
    draws = np.full((DRAWS, SLOTS), np.nan)
    draws[:, used] = 3600 * np.exp(points[:, :-1]) * (1 + odds)
    return draws


def _kernels(slots: Ints) -> list[Floats]:
    """Matern 3/2 around the clock: smooth, yet free to have sharp peaks."""
    apart_h = 24 / np.pi * np.abs(np.sin(np.pi * np.subtract.outer(slots, slots) / SLOTS))
    scaled = [np.sqrt(3) * apart_h / length for length in LENGTHS_H]
    return [
        size**2 * (1 + gap) * np.exp(-gap) + 1e-6 * np.eye(len(slots))
        for size in AMPLITUDES
        for gap in scaled
    ]


def _fit(
    kernel: Floats, probes: Floats, seconds: Floats, start: Floats, slope: Floats, curvature: Floats
) -> tuple[float, Floats, Floats]:
    """The log evidence, the mode and the Cholesky root of the precision."""
    size = len(probes)
    prior = np.zeros((size + 1, size + 1))
    covariance = kernel + 25  # the constant leaves the mean level free
    prior[:-1, :-1], prior[-1, -1] = np.linalg.inv(covariance), 0.1
    centre = np.append(np.full(size, np.log(probes.sum() / seconds.sum())), start[-1])
    to_unseen = np.concatenate([np.eye(size), np.ones((size, 1))], axis=1)
    queue_precision = to_unseen.T * curvature @ to_unseen
    point = start.copy()
    for _ in range(30):
        expected = seconds * np.exp(point[:-1])
        precision = prior + queue_precision + np.diag(np.append(expected, 0))
        gradient = (
            np.append(probes - expected, 0) + slope @ to_unseen - queue_precision @ (point - start)
        )
        step = np.linalg.solve(precision, gradient - prior @ (point - centre))
        point += step / max(np.abs(step).max(), 1)
        if np.abs(step).max() < 3e-3:
            break
    moved, root = point - start, np.linalg.cholesky(precision)
    fit = (
        probes @ point[:-1]
        - seconds @ np.exp(point[:-1])
        + slope @ to_unseen @ moved
        - moved @ queue_precision @ moved / 2
    )
    penalty = (point - centre) @ prior @ (point - centre) + np.linalg.slogdet(covariance)[1]
    return float(fit - penalty / 2 - np.log(np.diag(root)).sum()), point, root
