"""Importance sampling from Laplace's approximation, weighted by the exact filter."""

import numpy as np
from scipy.stats import genpareto

from ptsjax.inference.calls import Call, Job
from ptsjax.inference.density import Density
from ptsjax.inference.kernels import WIDTH, queue_terms
from ptsjax.inference.laplace import Gaussian
from ptsjax.inference.posterior import Posterior
from ptsjax.model.arrivals import count_term
from ptsjax.movement import Floats

DRAW_COUNTS = (256, 2048)
LEAST_ESS = 150
MOST_PARETO_K = 0.7


def importance_posterior(density: Density, gaussian: Gaussian, rng: np.random.Generator) -> Job[Posterior]:
    """A small sample first; if its weights are poor, a large one from a re-centred proposal."""
    for count in DRAW_COUNTS:
        points, log_proposal = gaussian.draw(count, rng)
        weights, pareto_k = smoothed_weights((yield from _log_density(density, points)) - log_proposal)
        ess = float(1 / np.sum(weights**2))
        # Nearly equal weights can have any tail shape, and it does not matter.
        reliable = ess >= LEAST_ESS and (pareto_k < MOST_PARETO_K or ess > 0.7 * count)
        if reliable:
            break
        trust = ess / (ess + len(gaussian.mean))
        gaussian = Gaussian(gaussian.mean + trust * (weights @ points - gaussian.mean), 1.05 * gaussian.root)
    warning = f"Importance sampling is unreliable (ESS {ess:.0f}, Pareto k {pareto_k:.2f}). Use --method auto."
    return density.summarise(
        "importance", points, weights, rng,
        diagnostics={"ess": ess, "pareto_k": pareto_k}, warnings=() if reliable else (warning,),
    )  # fmt: skip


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


def _log_density(density: Density, points: Floats) -> Job[Floats]:
    """The queue term comes from the same program that draws the curve; the rest is closed form."""
    events = density.events
    parts = np.split(density.unseen(points), len(points) // WIDTH)
    queue = np.concatenate((yield [Call(queue_terms, (events, part)) for part in parts]))
    arrival, share, _ = density.parameters(points, np)
    return queue + count_term(events, arrival * share[:, None], np) + density.log_prior(points, np)
