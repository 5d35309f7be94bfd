"""What a green takes off the queue."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from ptsjax.model.parameters import Parameters
from ptsjax.model.queue import TAPS

FADE_TAPS = 12.5


def lane_capacity(parameters: Parameters, green_s: Array, greens: Array | int = 1) -> Array:
    """The mean number of car spaces that one lane clears in `greens` of this length in all."""
    lost_s = greens * (parameters.start_lost_time_s + parameters.end_lost_time_s)
    served = (green_s - lost_s) / parameters.headway_s
    return jnp.maximum(served + greens * parameters.capacity_offset, 0.5 * greens) * (green_s > 0)


def net_arrivals(
    parameters: Parameters, lanes: Array, green_s: Array, mean: Array, variance: Array
) -> tuple[Float[Array, "rows kinds taps"], Int[Array, " rows"]]:
    """A cycle's last arrivals less its capacity, as the log odds of a count and a number served.

    The difference is normal. Its whole part only moves the window of counts, so it is smooth in
    the parameters.
    """
    net = mean - lanes * lane_capacity(parameters, green_s)[:, None]
    served = jnp.maximum(jnp.round(TAPS / 2 - lax.stop_gradient(net.mean(axis=1))), 0)
    variance = variance + lanes * parameters.capacity_noise**2
    taps = jnp.arange(TAPS, dtype=net.dtype)[None] - served[:, None]
    # The window's ends fade, so that moving it makes no jump.
    fade = ((taps - net.mean(axis=1, keepdims=True)) / FADE_TAPS) ** 8
    gap = taps[:, None] - net[..., None]
    return -(gap**2) * (0.5 / variance)[..., None] - fade[:, None], served.astype(jnp.int32)
