"""The district: one more level over its lane groups, in numpyro.

The unknowns are each turn's unseen vehicles. Its probe count and the district's penetration predict
them. A lane group's queue, or a count, measures them. docs/district.md states it in full.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Bool, Float, Int

from ptsjax.model.priors import BELIEFS, MISFIT_ERROR, QUEUE_ERROR

SPREAD_SCALE = 0.2
"""Of the log odds of a probe. Shares of 4-10% by a trip's origin spread by about this much."""
COMMON_PART = 0.5
"""Queues that each err by so much may share an error of this part of it. More do not remove it."""
OWN_SCALE = 0.5
"""Of a lane group's spacing and flow around the district's, in prior standard deviations."""
ODD_PENETRATION_SHARE, ODD_PENETRATION_SD = 0.02, 1.2
"""Streets that a fleet favours or shuns."""
MEANINGLESS_SHARE = 0.25
"""Of the queues that misfit, those which are as far off as that, and so say nothing."""
FITS, MISFITS, ODD_PENETRATION = range(3)


class Turns(NamedTuple):
    log_probes: Float[Array, " turns"]
    sampling_variance: Float[Array, " turns"]
    mixing: Float[Array, "blocks size size"]
    """Roots of the correlation that shared probes give: turns along a route err alike."""
    lane_group: Int[Array, " turns"]
    counted_log_unseen: Float[Array, " turns"]
    count_precision: Float[Array, " turns"]
    """Zero without a count."""


class Queues(NamedTuple):
    """Each lane group's likelihood. The constants are in their priors' standard deviations."""

    usable: Bool[Array, " groups"]
    misfit: Bool[Array, " groups"]
    log_unseen: Float[Array, " groups"]
    variance: Float[Array, " groups"]
    """The likeliest value and its variance, with the constants at their priors' centres."""
    slope: Float[Array, "groups 2"]
    shared: Float[Array, " groups"]
    """The effect of what no probe shows, such as trucks, on which neighbours err alike."""
    precision: Float[Array, "groups 2 2"]
    pull: Float[Array, "groups 2"]
    """The constants' own likelihood, in information form."""


def given_district(
    queues: Queues, log_unseen: Array, common: Array, own: Array, bias: Array, error: Array
) -> tuple[Array, Array]:
    """The log likelihood with each group's own constants integrated out, and their mean."""
    drawn = queues.precision @ common
    scaled = jnp.eye(2)[None] + queues.precision * jnp.outer(own, own)[None]
    (a, b), (_, d) = scaled.transpose(1, 2, 0)
    determinant = a * d - b * b
    covariance = (jnp.array([[d, -b], [-b, a]]) * jnp.outer(own, own)[..., None]).T
    covariance = covariance / determinant[:, None, None]
    shift = jnp.einsum("gij,gj->gi", covariance, queues.pull - drawn)
    constants = common[None] + shift
    evidence = (queues.pull - drawn / 2) @ common + jnp.sum((queues.pull - drawn) * shift, 1) / 2
    variance = queues.variance + error**2
    variance = variance + jnp.einsum("gi,gij,gj->g", queues.slope, covariance, queues.slope)
    gap = log_unseen - queues.log_unseen - jnp.sum(queues.slope * constants, axis=1) - bias
    # A count's likelihood is normal in its cube root. On the log, high ones would weigh too much.
    skew = queues.variance / variance / 3
    gap = jnp.expm1(skew * gap) / skew
    return evidence - (jnp.log(determinant * variance) + gap**2 / variance) / 2, constants


def district_model(turns: Turns, queues: Queues, rough_log_odds: Array) -> None:
    belief = BELIEFS["penetration"]
    prior_centre = float(belief.link.inverse(belief.centre))
    # Sampled in tenths from a rough value, so that it starts well and is on the others' scale.
    tenths = numpyro.sample(
        "tenths", dist.Normal(10 * (prior_centre - rough_log_odds), 10 * belief.sd)
    )
    mean = numpyro.deterministic("log_odds", rough_log_odds + tenths / 10)
    spread = numpyro.sample("spread", dist.HalfNormal(SPREAD_SCALE))
    errors = numpyro.sample(
        "errors", dist.LogNormal(np.log([QUEUE_ERROR, MISFIT_ERROR]), np.array([0.8, 0.4]))
    )
    unnoticed = numpyro.sample("unnoticed", dist.Beta(1, 9))
    own = numpyro.sample("own", dist.HalfNormal(np.full(2, OWN_SCALE)))
    common: Any = numpyro.sample("common", dist.Normal(np.zeros(5)))
    luck: Any = numpyro.sample("luck", dist.Normal(jnp.zeros(turns.mixing.shape[:2])))

    departure = jnp.einsum("bij,bj->bi", turns.mixing, luck).ravel()
    departure = departure * jnp.sqrt(spread**2 + turns.sampling_variance)
    log_unseen = numpyro.deterministic("log_unseen", turns.log_probes - mean - departure)
    miss = log_unseen - turns.counted_log_unseen
    numpyro.factor("counts", -jnp.sum(turns.count_precision * miss**2) / 2)

    total = jnp.log(
        jax.ops.segment_sum(jnp.exp(log_unseen), turns.lane_group, len(queues.usable)) + 1e-9
    )
    total = jnp.where(queues.usable, total, 0)
    bias = queues.shared[None] * common[2] + (COMMON_PART * errors * common[3:])[:, None]
    cases = [
        (common[:2], own, bias[0], errors[0]),
        (jnp.zeros(2), jnp.ones(2), bias[1], errors[1]),
        (common[:2], own, bias[0], jnp.array(ODD_PENETRATION_SD)),
    ]
    fit, constants = jax.vmap(given_district, (None, None, 0, 0, 0, 0))(
        queues, total, *map(jnp.stack, zip(*cases, strict=True))
    )
    misfits = jnp.where(queues.misfit, 1 - 1e-9, unnoticed)
    odd = jnp.where(queues.misfit, MEANINGLESS_SHARE, ODD_PENETRATION_SHARE)
    fit = fit + jnp.log(jnp.stack([(1 - misfits) * (1 - odd), misfits * (1 - odd), odd]))
    numpyro.factor("queues", jnp.sum(jax.nn.logsumexp(fit, axis=0) * queues.usable))
    case = numpyro.deterministic("case", jax.nn.softmax(fit, axis=0))
    numpyro.deterministic("constants", jnp.sum(case[..., None] * constants, axis=0))
