"""The queue's transition over one stretch: X becomes clip(X + arrivals - served, 0, cap)."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

TAPS = 32
"""A stretch holds fewer arrivals than this. Longer ones are split."""
_UNROLLED = 8
POWERS = (np.arange(TAPS) - TAPS / 2) ** np.arange(9)[:, None] / (TAPS / 2) ** np.arange(9)[:, None]
"""Of each count, scaled to lie within one of zero. Log odds that are sums of a few such rows come
from one matrix product, which is several times quicker than arithmetic on every count."""


def correlate(window: Float[Array, " n"], taps: Float[Array, " m"]) -> Float[Array, " n-m+1"]:
    """out[i] = sum over j of taps[j] * window[i + j], for a multiple of eight taps."""
    size = window.shape[0] - taps.shape[0] + 1

    # A few taps a pass stay in vector registers, and keep the program small.
    def add_some(index: Array, total: Array) -> Array:
        part = lax.dynamic_slice_in_dim(window, _UNROLLED * index, size + _UNROLLED - 1)
        weight = lax.dynamic_slice_in_dim(taps, _UNROLLED * index, _UNROLLED)
        return sum((weight[j] * part[j : j + size] for j in range(_UNROLLED)), total)

    return lax.fori_loop(0, taps.shape[0] // _UNROLLED, add_some, jnp.zeros(size, window.dtype))


def _convolve(values: Array, taps: Array) -> Array:
    return correlate(jnp.pad(values, (len(taps) - 1, len(taps))), taps[::-1])


@jax.custom_vjp
def reversible_correlate(window: Array, taps: Array) -> Array:
    """`correlate` with slopes that are two more of it: a gradient is then one forward-backward
    pass. It has no plain forward mode, only forward over reverse.
    """
    return correlate(window, taps)


reversible_correlate.defvjp(
    lambda window, taps: (correlate(window, taps), (window, taps)),
    lambda kept, slope: (_convolve(slope, kept[1])[:-1], correlate(kept[0], slope)),
)


def predict(
    queue: Float[Array, " states"], arrivals: Float[Array, " taps"], served: Int[Array, ""]
) -> Float[Array, " states"]:
    """The queue's distribution after the stretch. Mass past the cap stays in the last state."""
    states = queue.shape[0]
    joined = _convolve(queue, arrivals)
    left = jnp.arange(states + TAPS) - served
    moved = lax.dynamic_slice_in_dim(jnp.pad(joined, (1, states)), served + 1, states)
    state = jnp.arange(states)
    moved = jnp.where(state == 0, jnp.sum(joined * (left <= 0)), moved)
    return jnp.where(state == states - 1, jnp.sum(joined * (left >= states - 1)), moved)


def before_service(
    future: Float[Array, " states"], served: Int[Array, ""]
) -> Float[Array, " states+taps-1"]:
    """A function of the queue after the stretch, indexed by queue plus arrivals instead."""
    states = future.shape[0]
    after = jnp.arange(states + TAPS - 1) - served
    # A slice and two selects: a clipped gather says the same, but does not vectorise.
    padded = jnp.pad(future, (states + TAPS, TAPS + 1))
    moved = lax.dynamic_slice_in_dim(padded, jnp.maximum(states + TAPS - served, 0), len(after))
    return jnp.where(after < 0, future[0], jnp.where(after >= states, future[-1], moved))
