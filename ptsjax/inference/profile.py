"""The prior on the arrival profile: log rates are a cyclic Gaussian process over the bins.

The probes' arrival times choose its amplitude and length, and say whether there is a profile.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.special import logsumexp

from ptsjax.movement import Floats

AMPLITUDES = np.array([0.15, 0.3, 0.6, 1.2, 2.4])
LENGTHS = (0.08, 0.2, 0.5)
"""Correlation lengths, as shares of the cycle."""
SMOOTH_RANK = 18


@dataclass(frozen=True)
class Shape:
    """Log rates are `basis @ z` plus a constant, with z standard normal a priori."""

    basis: Floats
    mode: Floats
    precision: Floats
    """Of z, given the probes' arrival times."""
    relative: Floats
    """The rate in each bin at the mode, over the mean rate."""
    log_evidence: float = 0.0
    """Against uniform arrivals."""

    @staticmethod
    def uniform() -> "Shape":
        return Shape(np.zeros((1, 0)), np.zeros(0), np.zeros((0, 0)), np.ones(1))


@lru_cache(maxsize=16)
def _bases(edges: tuple[float, ...], smooth: bool) -> Floats:
    centres = np.add(edges[1:], edges[:-1]) / 2
    chord = np.abs(np.sin(np.pi * np.subtract.outer(centres, centres))) / np.pi
    centring = np.eye(len(centres)) - 1 / len(centres)
    bases = []
    for length in LENGTHS:
        kernel = np.exp(-2 * (chord / length) ** 2) if smooth else np.exp(-chord / length)
        values, vectors = np.linalg.eigh(centring @ kernel @ centring)
        root = vectors[:, ::-1] * np.sqrt(np.maximum(values[::-1], 0))
        bases.append(root[:, : SMOOTH_RANK if smooth else None])
    return np.concatenate([amplitude * np.array(bases) for amplitude in AMPLITUDES])


def fit_shapes(bases: Floats, probes: Floats, observed: Floats) -> Shape:
    """Laplace's approximation under each candidate basis; the best one is kept."""
    total, log_time = probes.sum(), np.log(np.maximum(observed / observed.sum(), 1e-300))
    z = np.zeros((len(bases), bases.shape[2]))
    across = bases.transpose(0, 2, 1)

    def log_shares(z: Floats) -> Floats:
        log_mass = (bases @ z[..., None])[..., 0] + log_time
        log_mass -= log_mass.max(axis=1, keepdims=True)
        return log_mass - np.log(np.exp(log_mass).sum(axis=1, keepdims=True))

    for _ in range(40):
        share = np.exp(log_shares(z))
        mean = across @ share[..., None]
        information = (across * share[:, None]) @ bases - mean @ mean.transpose(0, 2, 1)
        precision = total * information + np.eye(z.shape[1])
        slope = across @ (probes - total * share)[..., None] - z[..., None]
        step = np.linalg.solve(precision, slope)
        largest = np.abs(bases @ step).max(axis=1)
        z = z + step[..., 0] / np.maximum(largest / 1.5, 1)
        if largest.max() < 1e-2:
            break
    log_relative = log_shares(z) - log_time
    evidence = (
        log_relative @ probes - 0.5 * (z**2).sum(axis=1) - 0.5 * np.linalg.slogdet(precision)[1]
    )
    best = np.argmax(evidence)
    average = float(logsumexp(evidence) - np.log(len(evidence)))
    return Shape(bases[best], z[best], precision[best], np.exp(log_relative[best]), average)


def fit_shape(edges: Floats, probes: Floats, observed: Floats, smooth: bool) -> Shape:
    return fit_shapes(_bases(tuple(edges), smooth), probes, observed)
