"""Slow changes in demand within a period, as the probes' own arrival times show them.

Probes are seen mostly when traffic is heavy, so a model that took a varying demand for a steady
one would overstate the volume by the square of its coefficient of variation.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_solve_banded, cholesky_banded
from scipy.special import gammaln, logsumexp

from ptsjax.movement import Floats

SLOT_S = 900.0
AMPLITUDES = (0.1, 0.2, 0.4, 0.8, 1.6)
LENGTHS_S = (3600.0, 4 * 3600.0, 16 * 3600.0)
LEAST_EVIDENCE = 2.0
SURGE_GUESS_SD = 0.8
"""Of the log: scatter pins a surge's variance down only if surges are gamma distributed."""


@dataclass(frozen=True)
class Level:
    """Demand over its mean, at the middle of each slot."""

    time: Floats
    factor: Floats
    error: float = 0.0
    """Relative, on the demand that probes find, beyond what their count implies."""

    def __call__(self, time: Floats) -> Floats:
        return np.interp(time, self.time, self.factor)


STEADY = Level(np.zeros(1), np.ones(1))


def time_observed(windows: Floats, time: Floats) -> Floats:
    """Seconds observed up to each time."""
    lengths = np.diff(windows)[:, 0]
    return np.interp(
        time,
        windows.ravel(),
        np.stack([np.cumsum(lengths) - lengths, np.cumsum(lengths)], 1).ravel(),
    )


def fit_level(arrival: Floats, windows: Floats) -> Level:
    """A Poisson count per slot, with an Ornstein-Uhlenbeck prior on the log rate."""
    edges = np.arange(windows[0, 0], windows[-1, 1] + SLOT_S, SLOT_S)
    seconds = np.diff(time_observed(windows, edges))
    used = seconds > 1
    time, counts = edges[:-1][used] + SLOT_S / 2, np.histogram(arrival, edges)[0][used]
    expected = seconds[used] * len(arrival) / seconds.sum()
    hourly = (
        [np.add.reduceat(values, np.arange(0, len(values), 4)) for values in (counts, expected)]
        if len(time) > 3
        else []
    )
    if not hourly or np.sum((hourly[0] - hourly[1]) ** 2 / hourly[1]) < len(hourly[0]) + np.sqrt(
        2 * len(hourly[0])
    ):
        return STEADY
    fits = [
        _fit(time, counts, expected, size, length) for size in AMPLITUDES for length in LENGTHS_S
    ]
    evidence = np.array([fit[0] for fit in fits])
    if logsumexp(evidence) - np.log(len(fits)) < LEAST_EVIDENCE:
        return STEADY
    factor = np.exp(evidence - evidence.max()) @ np.exp([fit[1] for fit in fits])
    return Level(time, factor / np.average(factor, weights=expected))


def with_surges(level: Level, arrival: Floats, spans: Floats, due: Floats, guess: float) -> Level:
    """Each span's own factor is gamma distributed, so its probes give its mean in closed form.

    The gamma's variance starts from `guess` and is corrected by how the probes cluster.
    """
    opens, closes = spans[:, 0], np.maximum(spans[:, 1], spans[:, 0] + 0.1)
    seen = np.diff(np.searchsorted(np.sort(arrival), np.stack([opens, closes])), axis=0)[0]
    due = np.maximum(due * level(closes), 1e-9)
    scores = np.linspace(-3, 3, 25)
    shape = 1 / (guess * np.exp(SURGE_GUESS_SD * scores))[:, None]
    fit = (
        gammaln(shape + seen)
        - gammaln(shape)
        + shape * np.log(shape)
        - (shape + seen) * np.log(shape + due)
    )
    fit = fit.sum(axis=1) - scores**2 / 2
    weight = np.exp(fit - logsumexp(fit))
    factors = (shape + seen) / (shape + due)
    found = np.log(factors @ seen / max(seen.sum(), 1) + 1e-9)
    factor, one = weight @ factors, np.ones(len(seen))
    time = np.maximum.accumulate(
        np.stack([opens, opens + 0.01, closes, closes + 0.01], axis=1).ravel()
    )
    error = float(np.sqrt(weight @ (found - weight @ found) ** 2))
    return Level(time, level(time) * np.stack([one, factor, factor, one], axis=1).ravel(), error)


def _fit(
    time: Floats, counts: np.ndarray, expected: Floats, size: float, length: float
) -> tuple[float, Floats]:
    """The log evidence against a steady rate, by Laplace's method, and the mode."""
    kept = np.exp(-np.diff(time) / length)
    tight = 1 / (size**2 * (1 - kept**2))
    diagonal = np.append(size**-2, tight) + np.append(kept**2 * tight, 0)
    beside = np.append(0, -kept * tight)

    def pull(values: Floats) -> Floats:
        return diagonal * values + beside * np.roll(values, 1) + np.roll(beside * values, -1)

    mode = np.zeros(len(time))
    for _ in range(30):
        mean = expected * np.exp(mode)
        root = cholesky_banded([beside, diagonal + mean], check_finite=False)
        step = cho_solve_banded((root, False), counts - mean - pull(mode), check_finite=False)
        mode += np.clip(step, -1, 1)
        if np.abs(step).max() < 0.01:
            break
    fit = counts @ mode - expected @ np.expm1(mode) - 0.5 * mode @ pull(mode)
    return float(fit + 0.5 * np.log(tight).sum() - np.log(size) - np.log(root[1]).sum()), mode
