"""The filter, vmapped over parameters. Fixed widths keep the number of programs small."""

from functools import partial

import jax
from jaxtyping import Array, Float

from ptsjax.model.arrivals import unseen_counts
from ptsjax.model.events import Events
from ptsjax.model.filter import forward, smooth
from ptsjax.model.likelihood import queue_term
from ptsjax.model.parallel import chunked_term

WIDTH = 16
TIME_CHUNKS = 32


def queue_terms(events: Events, unseen: Float[Array, "width bins"]) -> Float[Array, " width"]:
    return jax.vmap(partial(queue_term, events))(unseen)


def queue_terms_in_parallel(events: Events, unseen: Float[Array, "width bins"]) -> Array:
    term = partial(chunked_term, chunks=TIME_CHUNKS)
    return jax.vmap(partial(queue_term, events, term=term))(unseen)


def smoothed_queues(events: Events, means: Float[Array, "nodes bins"]) -> Array:
    return jax.vmap(lambda unseen: smooth(events, unseen_counts(events, unseen)))(means)


def filtered_queues(events: Events, means: Float[Array, "nodes bins"]) -> Array:
    return jax.vmap(lambda unseen: forward(events, unseen_counts(events, unseen))[0])(means)
