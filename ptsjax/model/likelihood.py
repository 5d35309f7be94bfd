"""The log-likelihood: a closed-form count term, and a queue term that sees only the unseen rate."""

from collections.abc import Callable

import jax.numpy as jnp
from jax.scipy.special import xlogy
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from ptsjax.model.arrivals import Counts, count_term, unseen_counts, unseen_rate
from ptsjax.model.events import Events
from ptsjax.model.filter import backward_term

Term = Callable[[Events, Counts], Array]


def queue_term(
    events: Events, unseen: Float[Array, " bins"], term: Term = backward_term
) -> Float[Array, ""]:
    """log P(stops | probe arrivals)."""
    # A censored probe's arrival time is integrated out, which takes its rate off the count term.
    return term(events, unseen_counts(events, unseen)) - jnp.sum(xlogy(events.censored, unseen))


def joint_term(
    events: Events, arrival: Array, penetration: Array, queue_scale: ArrayLike, term: Term
) -> Float[Array, ""]:
    """Count term plus queue term. `queue_scale` is the calibration's error on the unseen rate."""
    unseen = unseen_rate(arrival, penetration, events.binary) * queue_scale
    return count_term(events, arrival * penetration) + queue_term(events, unseen, term)


def log_likelihood(
    events: Events, volume_vph: ArrayLike, penetration: ArrayLike, queue_scale: ArrayLike = 1.0
) -> Float[Array, ""]:
    """log P(probes and their stops). Pure: use it under `jit`, `vmap`, `grad` and `hessian`.

    `volume_vph` is one number, or one for each bin of the arrival profile. Values that the model
    cannot have give -inf.
    """
    dtype = jnp.result_type(float)
    arrival = (
        jnp.broadcast_to(jnp.asarray(volume_vph, dtype), (events.bins,)) * events.unit_s / 3600
    )
    share = jnp.asarray(penetration, dtype)
    limit = 1 if events.binary else jnp.inf
    valid = jnp.all((arrival > 0) & (arrival < limit)) & (share > 0) & (share <= 1)
    arrival, share = jnp.where(valid, arrival, 0.1), jnp.where(valid, share, 0.1)
    return jnp.where(
        valid, joint_term(events, arrival, share, queue_scale, backward_term), -jnp.inf
    )
