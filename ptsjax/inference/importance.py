"""Importance sampling from Laplace's approximation, weighted by the exact density."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ptsjax.errors import Cause, Finding
from ptsjax.inference.calls import Job, call
from ptsjax.inference.laplace import Modes
from ptsjax.inference.posterior import Posterior, resample
from ptsjax.inference.target import Tally, Target, summarise
from ptsjax.movement import Floats

DRAW_COUNTS = (128, 256, 512, 1024)
"""In all, after each round."""
CANDIDATES_PER_DRAW = 16
LEAST_ESS = 64
MOST_PARETO_K = 0.7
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
    target: Target, modes: Modes, count: int, rng: np.random.Generator
) -> Job[tuple[Floats, Floats]]:
    """Draws and their log density. Empty bins skew the count term, which costs little to evaluate,
    so candidates are thinned by it first. That leaves few points for the filter.
    """
    points = modes.draw(count * CANDIDATES_PER_DRAW, rng)
    centre = target.padded(modes.parts[0].mean)
    skew, volume = yield from target.each(skews, points, 2048, target.density.tally, centre)
    skew = np.nan_to_num(skew, nan=-np.inf, neginf=-np.inf)
    # Taken in order of volume, the few draws still spread evenly over the volumes.
    order = np.argsort(volume)
    chosen = order[resample(np.exp(skew[order] - skew.max()), rng, count)]
    return points[chosen], skew[chosen] + modes.log_pdf(points[chosen])


def importance_posterior(target: Target, modes: Modes, rng: np.random.Generator) -> Job[Posterior]:
    """A small sample first, and more while its weights are poor."""
    points, log_ratios = np.empty((0, len(target.even))), np.empty(0)
    for count in DRAW_COUNTS:
        more, log_proposal = yield from _propose(target, modes, count - len(points), rng)
        ratios = (yield from target.log_density(more)) - log_proposal
        points, log_ratios = np.concatenate([points, more]), np.append(log_ratios, ratios)
        finite = np.nan_to_num(log_ratios - np.nanmax(log_ratios), nan=-np.inf).clip(-80)
        weights, pareto_k = yield from call(smoothed_weights, finite)
        weights = np.asarray(weights, float) / np.sum(weights, dtype=float)
        ess = float(1 / np.sum(weights**2))
        # Nearly equal weights can have any tail shape, and it does not matter.
        reliable = ess >= LEAST_ESS and (pareto_k < MOST_PARETO_K or ess > count / 2)
        if reliable:
            break
    text = (
        f"Importance sampling is unreliable (ESS {ess:.0f}, Pareto k {pareto_k:.2f}). Use "
        "--method nuts."
    )
    return summarise(
        "importance",
        (yield from target.named(points)),
        weights,
        rng,
        diagnostics={"ess": ess, "pareto_k": float(pareto_k), "draws": count},
        warnings=() if reliable else (Finding(Cause.INFERENCE, text),),
    )
