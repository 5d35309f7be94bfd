"""Importance sampling from Laplace's approximation, weighted by the exact filter."""

import numpy as np
from scipy.stats import genpareto

from ptsjax.inference.calls import Call, Job
from ptsjax.inference.density import Density
from ptsjax.inference.kernels import WIDTH, queue_terms
from ptsjax.inference.laplace import Gaussian
from ptsjax.inference.posterior import Posterior, resample
from ptsjax.movement import Floats

DRAW_COUNTS = (128, 1024)
CANDIDATES_PER_DRAW = 32
LEAST_ESS = 100
MOST_PARETO_K = 0.7


def importance_posterior(
    density: Density, gaussian: Gaussian, rng: np.random.Generator
) -> Job[Posterior]:
    """A small sample first, and a large one if its weights are poor."""
    for count in DRAW_COUNTS:
        points, log_proposal, candidates_ess = _propose(density, gaussian, count, rng)
        parts = np.split(density.unseen(points), count // WIDTH)
        queue = np.concatenate(
            (yield [Call(queue_terms, (density.events, part)) for part in parts])
        )
        weights, pareto_k = smoothed_weights(queue + density.closed_form(points) - log_proposal)
        ess = float(1 / (np.sum(weights**2) + 1 / candidates_ess))
        # Nearly equal weights can have any tail shape, and it does not matter.
        reliable = ess >= LEAST_ESS and (pareto_k < MOST_PARETO_K or ess > 0.7 * count)
        if reliable:
            break
    warning = (
        f"Importance sampling is unreliable (ESS {ess:.0f}, Pareto k {pareto_k:.2f}). Use "
        "--method auto."
    )
    return density.summarise(
        "importance",
        points,
        weights,
        rng,
        diagnostics={"ess": ess, "pareto_k": pareto_k},
        warnings=() if reliable else (warning,),
    )


def _propose(
    density: Density, gaussian: Gaussian, count: int, rng: np.random.Generator
) -> tuple[Floats, Floats, float]:
    """Draws from the Gaussian with its closed-form part made exact, their log density and ESS.

    Empty bins skew the count term, which costs nothing to evaluate. Correcting that first
    leaves few points for the filter.
    """
    points, normal = gaussian.draw(count * CANDIDATES_PER_DRAW, rng)
    size, step = len(gaussian.mean), 0.02
    offsets = step * np.concatenate([np.zeros((1, size)), gaussian.root.T])
    pairs = (offsets[:, None] + offsets[None]).reshape(-1, size)
    ahead, behind = (
        density.closed_form(gaussian.mean + sign * pairs).reshape(size + 1, -1) for sign in (1, -1)
    )
    slope = (ahead - behind)[0, 1:] / (2 * step)
    even = (ahead + behind) / 2
    curvature = (even[1:, 1:] - even[:1, 1:] - even[1:, :1] + even[0, 0]) / step**2
    skew = (
        density.closed_form(points)
        - normal @ slope
        - 0.5 * np.sum(normal @ curvature * normal, axis=1)
    )
    weights = smoothed_weights(skew)[0]
    # Taken in order of level, the few draws still spread evenly over the volumes.
    order = np.argsort(points[:, 0])
    chosen = order[resample(weights[order], rng, count)]
    return (
        points[chosen],
        (skew - 0.5 * np.sum(normal**2, axis=1))[chosen],
        float(1 / np.sum(weights**2)),
    )


def smoothed_weights(log_weights: Floats) -> tuple[Floats, float]:
    """Pareto-smoothed weights that sum to one, and the tail's shape k (Vehtari et al., 2024)."""
    weights = np.exp(np.nan_to_num(log_weights - np.nanmax(log_weights), nan=-np.inf))
    count = int(min(len(weights) / 5, 3 * np.sqrt(len(weights))))
    order = np.argsort(weights)
    cutoff, tail = weights[order[-count - 1]], order[-count:]
    excess = weights[tail] - cutoff
    if excess[count // 4] <= 1e-200:
        return weights / weights.sum(), 0.0 if cutoff > 0.5 else np.inf
    # Zhang and Stephens' estimate, on the host: a JAX version would compile for every size.
    ranks = np.arange(1, 41) - 0.5
    slopes = 1 / excess[-1] + (1 - np.sqrt(40 / ranks)) / (3 * excess[count // 4])
    shapes = np.log1p(-np.outer(slopes, excess)).mean(axis=1)
    profile = count * (np.log(-slopes / shapes) - shapes - 1)
    slope = np.average(slopes, weights=np.exp(profile - profile.max()))
    shape = np.log1p(-slope * excess).mean()
    pareto_k = (count * shape + 5) / (count + 10)
    smoothed = genpareto.ppf((np.arange(count) + 0.5) / count, pareto_k, scale=-shape / slope)
    weights[tail] = np.minimum(cutoff + smoothed, 1)
    return weights / weights.sum(), float(pareto_k)
