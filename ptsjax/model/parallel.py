"""The queue term in parallel over time, for a GPU whose batch is too narrow to fill it."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float

from ptsjax.model.arrivals import Counts
from ptsjax.model.events import Events
from ptsjax.model.filter import scan_events
from ptsjax.model.queue import before_service, correlate

_PER_EVENT = ("live", "served", "observation", "reset")


def chunked_term(events: Events, counts: Counts, chunks: int) -> Float[Array, ""]:
    """`backward_term` in events / chunks + chunks sequential steps, for `states` times the work.

    Each chunk becomes a matrix by carrying every end state back through it. Nothing is assumed
    about how fast the queue forgets, so this is exact past capacity too.
    """

    def step(future: Array, pmf: Array, served: Array, emission: Array, reset: Array) -> Any:
        earlier = jax.vmap(lambda row: correlate(before_service(row * emission, served), pmf))(
            future
        )
        earlier = jnp.where(
            reset, jnp.sum(earlier * events.initial[None], 1, keepdims=True), earlier
        )
        scale = jnp.maximum(earlier.max(axis=1), jnp.finfo(earlier.dtype).tiny)
        return earlier / scale[:, None], scale

    def transfer(fields: dict[str, Array], part: Counts) -> Array:
        chunk = events.changed(**fields)
        identity = jnp.eye(events.states, dtype=events.initial.dtype)
        matrix, scales = scan_events(step, identity, [(events.states,)], chunk, part, reverse=True)
        return jnp.log(jnp.maximum(matrix, 0)) + jnp.log(scales).sum(axis=0)[:, None]

    def join(log_future: Array, log_matrix: Array) -> tuple[Array, Array]:
        earlier = logsumexp(log_matrix + log_future[:, None], axis=0)
        return earlier - earlier.max(), earlier.max()

    whole = ({name: getattr(events, name) for name in _PER_EVENT}, counts)
    parts = jax.tree.map(lambda leaf: leaf.reshape(chunks, -1, *leaf.shape[1:]), whole)
    matrices = jax.vmap(transfer)(*parts)
    return lax.scan(join, jnp.zeros_like(events.initial), matrices, reverse=True)[1].sum()
