"""Priors on a rate's shape: log rates are a cyclic Gaussian process over bins.

The counts in the bins choose its amplitude and length, and say whether there is a shape at all.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float
from scipy.special import logsumexp

from ptsjax.inference.calls import Job, call
from ptsjax.movement import Floats

KERNELS = {
    "rough": lambda gap: np.exp(-gap),
    "smooth": lambda gap: np.exp(-2 * gap**2),
    "peaked": lambda gap: (1 + np.sqrt(3) * gap) * np.exp(-np.sqrt(3) * gap),
}
"""Correlation against distance in lengths: exponential, squared-exponential and Matern 3/2."""
LEAST_EIGENVALUE = 1e-3
"""Of the largest. A direction in which the prior allows less than this is left out."""
_ROOM = (96, 32)
"""Bins and directions are padded to at least these, so that one program serves most shapes."""


@dataclass(frozen=True)
class Family:
    kernel: str
    amplitudes: tuple[float, ...]
    lengths: tuple[float, ...]
    """As shares of the period."""
    most_rank: int


@dataclass(frozen=True)
class Shape:
    """Log rates are `basis @ z` plus a constant, with z standard normal a priori."""

    basis: Floats
    mode: Floats
    precision: Floats
    """Of z, given the counts."""
    relative: Floats
    """The rate in each bin at the mode, over the mean rate."""
    log_evidence: float = 0.0
    """Against a flat rate."""

    @staticmethod
    def flat(bins: int) -> "Shape":
        return Shape(np.zeros((bins, 0)), np.zeros(0), np.zeros((0, 0)), np.ones(bins))


@lru_cache(maxsize=32)
def _bases(family: Family, centres: tuple[float, ...], used: tuple[bool, ...]) -> Floats:
    """For each amplitude and length. Bins that were never observed keep the mean."""
    at = np.array(centres)[list(used)]
    chord = np.abs(np.sin(np.pi * np.subtract.outer(at, at))) / np.pi
    centring, rank = np.eye(len(at)) - 1 / len(at), min(family.most_rank, len(at))
    bases = np.zeros((len(family.lengths), len(centres), rank))
    for basis, length in zip(bases, family.lengths, strict=True):
        values, vectors = np.linalg.eigh(
            centring @ KERNELS[family.kernel](chord / length) @ centring
        )
        values = np.where(values > max(LEAST_EIGENVALUE * values[-1], 1e-9), values, 0)
        basis[list(used)] = (vectors * np.sqrt(values))[:, ::-1][:, :rank]
    return np.concatenate([amplitude * bases for amplitude in family.amplitudes])


def shape_modes(
    bases: Float[Array, "priors bins rank"],
    counts: Float[Array, " bins"],
    time: Float[Array, " bins"],
) -> Float[Array, "priors rank"]:
    """The problem is convex and small, so L-BFGS needs only a backtracking search."""
    import optax
    import optimistix

    search = optax.scale_by_backtracking_linesearch(20, decrease_factor=0.5, increase_factor=2.0)
    solver: Any = optimistix.OptaxMinimiser(optax.lbfgs(linesearch=search), rtol=0, atol=0.02)

    def depth(z: Array, basis: Array) -> Array:
        log_rate = basis @ z
        return counts.sum() * jax.nn.logsumexp(log_rate, b=time) - counts @ log_rate + z @ z / 2

    def mode(basis: Array) -> Array:
        # Directions differ mostly in size, so each is scaled by its own curvature.
        scale = (1 + counts @ basis**2) ** -0.5
        found: Any = optimistix.minimise(
            lambda y, _: depth(y * scale, basis), solver, 0 * scale, max_steps=100, throw=False
        )
        return found.value * scale

    return jax.lax.map(mode, bases)


def fit_shape(
    family: Family, centres: Floats, counts: Floats, seconds: Floats, step: Floats | None = None
) -> Job[Shape]:
    """Laplace's approximation under each prior of the family; the likeliest is kept.

    `step` is one more direction of log rates, which every prior allows.
    """
    bases, time = _bases(family, tuple(centres), tuple(seconds > 0)), seconds / seconds.sum()
    if step is not None:
        bases = np.concatenate(
            [bases, np.tile((step - step.mean())[:, None], (len(bases), 1, 1))], axis=2
        )
    bins, rank = (max(room - size, 0) for room, size in zip(_ROOM, bases.shape[1:], strict=True))
    padded = (
        np.pad(bases, ((0, 0), (0, bins), (0, rank))),
        *np.pad([counts, time], ((0, 0), (0, bins))),
    )
    z = np.asarray((yield from call(shape_modes, *padded)), float)[:, : bases.shape[2]]
    log_rate = (bases @ z[..., None])[..., 0]
    log_rate -= logsumexp(log_rate, axis=1, b=time, keepdims=True)
    share = np.exp(log_rate) * time
    centred = bases - share[:, None] @ bases
    precision = counts.sum() * (centred.mT * share[:, None]) @ centred + np.eye(z.shape[1])
    evidence = log_rate @ counts - 0.5 * (np.sum(z**2, axis=1) + np.linalg.slogdet(precision)[1])
    best = np.argmax(evidence)
    kept = np.flatnonzero(bases[best].any(axis=0))
    return Shape(
        bases[best][:, kept],
        z[best, kept],
        precision[best][np.ix_(kept, kept)],
        np.exp(log_rate[best]),
        float(logsumexp(evidence) - np.log(len(evidence))),
    )
