"""The queue term with its gradient by one forward-backward pass, in place of autodiff's tape."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ptsjax.model.arrivals import Counts, Tabulated
from ptsjax.model.events import TAPS, Events
from ptsjax.model.filter import backward_term, forward, scan_events
from ptsjax.model.queue import before_service, correlate


def adjoint_term(events: Events, counts: Counts) -> Float[Array, ""]:
    """`backward_term`, for reverse mode and for forward over reverse."""
    return _term(events, jax.vmap(lambda count: count.pmf())(counts))


@jax.custom_vjp
def _term(events: Events, table: Float[Array, "events taps"]) -> Array:
    return backward_term(events, Tabulated(table))


def _value_and_slopes(events: Events, table: Array) -> tuple[Array, Array]:
    filtered, evidence = forward(events, Tabulated(table))
    previous = jnp.where(events.reset[:, None], events.initial[None], jnp.roll(filtered, 1, axis=0))

    def step(
        future: Array, pmf: Array, served: Array, emission: Array, reset: Array, *past: Array
    ) -> Any:
        queue, scale = past
        window = before_service(future * emission * (1 / scale), served)
        return jnp.where(reset, 1, correlate(window, pmf)), correlate(window, queue)

    ones = jnp.ones_like(events.initial)
    _, slopes = scan_events(
        step, ones, [(TAPS,)], events, Tabulated(table), previous, evidence, reverse=True
    )
    return jnp.log(evidence).sum(), slopes * events.live[:, None]


_term.defvjp(_value_and_slopes, lambda slopes, cotangent: (None, cotangent * slopes))
