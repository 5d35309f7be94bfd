"""Importance sampling from Laplace's approximation, weighted by the exact density."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import logsumexp, softmax

from ptsjax.errors import Cause, Finding
from ptsjax.inference.calls import Job, call
from ptsjax.inference.laplace import Modes
from ptsjax.inference.posterior import Posterior, resample
from ptsjax.inference.target import Tally, Target, summarise
from ptsjax.movement import Floats

DRAW_COUNTS = (128, 256, 512)
"""In all, after each round."""
CANDIDATES_PER_DRAW = 16
WANTED_ESS, WANTED_PARETO_K = 64, 0.7
LEAST_ESS, MOST_PARETO_K = 25, 1.0
"""After the last round. The mean is then good to a fifth of the posterior's standard deviation."""
WIDENING = 1.03
"""A proposal that is a little too wide costs less than one that is too narrow."""
MOST_SKEW_NATS = 3.0
"""No candidate is favoured by more, so that none is drawn often."""


def skews(tally: Tally, points: Float[Array, "count size"], centre: Array) -> tuple[Array, Array]:
    """What the density's skewed part adds to its own parabola, and each point's volume."""

    def beyond_parabola(point: Array) -> tuple[Array, Array]:
        def with_slope(at: Array) -> tuple[Array, Array]:
            return jax.jvp(tally.skewed_part, (at,), (point - centre,))

        (value, slope), (_, curvature) = jax.jvp(with_slope, (centre,), (point - centre,))
        skew = tally.skewed_part(point) - value - slope - curvature / 2
        return jnp.minimum(skew, MOST_SKEW_NATS), tally.named(point)["volume_vph"]

    return jax.vmap(beyond_parabola)(points)


def smoothed_weights(log_ratios: Array) -> tuple[Array, Array]:
    from blackjax.diagnostics import psis_weights

    log_weights, pareto_k = psis_weights(log_ratios)
    return jnp.exp(log_weights), pareto_k


def _propose(
    target: Target, modes: Modes, centre: Floats, count: int, rng: np.random.Generator
) -> Job[tuple[Floats, Floats, float]]:
    """Draws, their skews, and the log of the mean factor that thinning gave the candidates.

    Empty bins skew the count term, which costs little to evaluate, so candidates are thinned by it
    first. That leaves few points for the filter.
    """
    points = modes.draw(count * CANDIDATES_PER_DRAW, rng)
    arguments = (target.density.tally, target.padded(centre))
    skew, volume = yield from target.each(skews, points, 1024, *arguments)
    skew = np.nan_to_num(skew, nan=-np.inf, neginf=-np.inf)
    # Taken in order of volume, the few draws still spread evenly over the volumes.
    order = np.argsort(volume)
    chosen = order[resample(np.exp(skew[order] - skew.max()), rng, count)]
    return points[chosen], skew[chosen], float(logsumexp(skew) - np.log(len(skew)))


def _matched(modes: Modes, points: Floats, weights: Floats) -> Modes:
    """Each Gaussian moved towards the weighted draws that it explains, as far as they can tell."""
    points, parts = np.where(modes.even, np.abs(points), points), []
    owned = softmax(modes.log_parts(points), axis=0) * weights
    for part, own in zip(modes.parts, owned + 1e-300, strict=True):
        own, mean = own / own.sum(), np.where(modes.even, np.abs(part.mean), part.mean)
        trust = 1 / (1 + len(mean) * np.sum(own**2))
        signs = np.where(modes.even & (part.mean < 0), -1, 1)[:, None]
        moved = mean + np.sqrt(trust) * (own @ points - mean)
        seen = (points - moved).T * own @ (points - moved)
        covariance = trust * seen + (1 - trust) * (signs * part.root) @ (signs * part.root).T
        parts.append(replace(part, mean=moved, root=WIDENING * np.linalg.cholesky(covariance)))
    return Modes(parts, (modes.shares + owned.sum(axis=1)) / 2, modes.even)


def importance_posterior(target: Target, modes: Modes, rng: np.random.Generator) -> Job[Posterior]:
    """A small sample first. While its weights are poor, the proposal adapts and more is drawn.

    Every draw is weighed against the mixture of all proposals, which keeps the weights bounded.
    """
    centre, points, heights = modes.parts[0].mean, np.empty((0, len(target.even))), np.empty(0)
    proposals: list[tuple[Modes, float]] = []
    for count in DRAW_COUNTS:
        more, skew, log_total = yield from _propose(target, modes, centre, count - len(points), rng)
        proposals.append((modes, np.log(len(more)) - log_total))
        points = np.concatenate([points, more])
        heights = np.append(heights, (yield from target.log_density(more)) - skew)
        ratios = heights - logsumexp(
            [each.log_pdf(points) + size for each, size in proposals], axis=0
        )
        finite = np.nan_to_num(ratios - np.nanmax(ratios), nan=-np.inf).clip(-80)
        weights, pareto_k = yield from call(smoothed_weights, finite)
        weights = np.asarray(weights, float) / np.sum(weights, dtype=float)
        ess = float(1 / np.sum(weights**2))
        # Nearly equal weights can have any tail shape, and it does not matter.
        if ess >= WANTED_ESS and (pareto_k < WANTED_PARETO_K or ess > count / 2):
            break
        modes = _matched(modes, points, weights)
    text = (
        f"Importance sampling is unreliable (ESS {ess:.0f}, Pareto k {pareto_k:.2f}). Use "
        "--method nuts."
    )
    reliable = ess >= LEAST_ESS and (pareto_k < MOST_PARETO_K or ess > count / 2)
    return summarise(
        "importance",
        (yield from target.named(points)),
        weights,
        rng,
        diagnostics={"ess": ess, "pareto_k": float(pareto_k), "draws": count},
        warnings=() if reliable else (Finding(Cause.INFERENCE, text),),
    )
