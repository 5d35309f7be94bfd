"""The filter, vmapped over parameters. Fixed widths keep the number of programs small."""

import dataclasses
from functools import partial

import jax
from jaxtyping import Array, Float

from ptsjax.model.arrivals import unseen_counts
from ptsjax.model.events import Events
from ptsjax.model.filter import forward, smooth
from ptsjax.model.likelihood import queue_term
from ptsjax.model.parallel import chunked_term

WIDTH = 16
VARIED = ("emission", "slack", "served", "exposure")
TIME_CHUNKS = 32


def queue_terms(events: Events, unseen: Float[Array, "width bins"]) -> Float[Array, " width"]:
    return jax.vmap(partial(queue_term, events))(unseen)


def queue_terms_in_parallel(events: Events, unseen: Float[Array, "width bins"]) -> Array:
    term = partial(chunked_term, chunks=TIME_CHUNKS)
    return jax.vmap(partial(queue_term, events, term=term))(unseen)


def variant_terms(
    events: Events, variants: dict[str, Array], unseen: Float[Array, "variants 2 bins"]
) -> Float[Array, "variants 2"]:
    """The queue term under several sets of constants, each at its own two rates."""

    def one(changes: dict[str, Array], rates: Array) -> Array:
        return queue_terms(dataclasses.replace(events, **changes), rates)

    return jax.vmap(one)(variants, unseen)


def smoothed_queues(events: Events, means: Float[Array, "nodes bins"], demand: Array | None) -> Array:
    return jax.vmap(lambda unseen: smooth(events, unseen_counts(events, unseen, demand)))(means)


def filtered_queues(events: Events, means: Float[Array, "nodes bins"], demand: Array | None) -> Array:
    return jax.vmap(lambda unseen: forward(events, unseen_counts(events, unseen, demand))[0])(means)
