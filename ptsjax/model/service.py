"""What a green takes off the queue."""

from math import comb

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
) -> tuple[Float[Array, "powers rows kinds"], Int[Array, " rows"]]:
    """A cycle's last arrivals less its capacity: log odds in `POWERS`, and a number served.

    The difference is normal. Its whole part only moves the window of counts, so it is smooth in
    the parameters.
    """
    half = TAPS / 2
    net = mean - lanes * lane_capacity(parameters, green_s)[:, None]
    served = jnp.maximum(jnp.round(half - lax.stop_gradient(net.mean(axis=1))), 0)
    precision = half**2 / (variance + lanes * parameters.capacity_noise**2)
    centre = (net + served[:, None]) / half - 1
    normal = jnp.stack([-(centre**2) / 2, centre, jnp.full_like(centre, -0.5)]) * precision[None]
    # The window's ends fade by the eighth power, so that moving it makes no jump.
    back = -jnp.minimum(centre.mean(axis=1, keepdims=True), 1)
    fade = jnp.stack([comb(8, power) * back ** (8 - power) for power in range(9)])
    terms = jnp.pad(normal, ((0, 6), (0, 0), (0, 0))) - (half / FADE_TAPS) ** 8 * fade
    return terms, served.astype(jnp.int32)
