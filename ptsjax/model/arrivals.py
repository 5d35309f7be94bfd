"""How many unseen vehicles join the queue in each stretch, and how likely the probe count is."""

import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ptsjax.model.events import TAPS, Events

_LOG_FACTORIAL = np.array([math.lgamma(count + 1) for count in range(TAPS)])
_CHOOSE = np.array([[math.comb(n, k) for k in range(TAPS)] for n in range(TAPS)], dtype=float)


class Poisson(eqx.Module):
    mean: Float[Array, "..."]
    log_mean: Float[Array, "..."]

    def pmf(self) -> Float[Array, " taps"]:
        count = jnp.arange(TAPS, dtype=self.mean.dtype)
        pmf = jnp.exp(count * self.log_mean - self.mean - _LOG_FACTORIAL.astype(count.dtype))
        return pmf + jnp.where(count == TAPS - 1, jnp.maximum(1 - pmf.sum(), 0), 0)


class Binomial(eqx.Module):
    steps: Int[Array, "..."]
    log_hit: Float[Array, "..."]
    log_miss: Float[Array, "..."]

    def pmf(self) -> Float[Array, " taps"]:
        hits = jnp.arange(TAPS, dtype=self.log_hit.dtype)
        misses = jnp.maximum(self.steps - hits, 0)
        choose = jnp.asarray(_CHOOSE, hits.dtype)[self.steps]
        return choose * jnp.exp(hits * self.log_hit + misses * self.log_miss)


class Tabulated(eqx.Module):
    table: Float[Array, "... taps"]

    def pmf(self) -> Float[Array, " taps"]:
        return self.table


Counts = Poisson | Binomial | Tabulated
"""One distribution per event. `pmf` is called on one event's slice, inside the scan."""


def unseen_rate(arrival: Any, penetration: Any, binary: bool) -> Any:
    """The rate of arrivals given that no probe was seen: all that the queue filter needs."""
    unseen = arrival * (1 - penetration)
    return unseen / (1 - arrival * penetration) if binary else unseen


def count_term(events: Events, probe_rate: Float[Array, " bins"], xp: Any = jnp) -> Array:
    """log P(the probes' arrival times). With NumPy as `xp`, for many sets of rates at once."""
    if events.binary:
        misses = (events.observed - events.probes) * xp.log1p(-probe_rate)
    else:
        misses = -events.observed * probe_rate
    return xp.sum(events.probes * xp.log(probe_rate) + misses, axis=-1)


def unseen_counts(
    events: Events, unseen: Float[Array, " bins"], demand: Float[Array, " events"] | None = None
) -> Counts:
    """The distribution of each stretch's unseen arrivals. `demand` scales Poisson means."""
    probe_rate = events.probes / jnp.maximum(events.observed, 1)
    tiny = jnp.finfo(unseen.dtype).tiny ** 0.25  # keeps second derivatives of the log finite
    if not events.binary:
        mean = _dot(events.exposure, unseen) + events.warm_up * _dot(events.exposure, probe_rate)
        mean = (mean if demand is None else mean * demand) + events.slack + tiny
        return Poisson(mean, jnp.log(mean))
    rates = jnp.stack([unseen, probe_rate + unseen * (1 - probe_rate)])
    kind = events.warm_up.astype(jnp.int32)
    if events.bins == 1:
        steps = jnp.round(events.exposure[:, 0]).astype(jnp.int32)
        return Binomial(steps, jnp.log(rates[:, 0] + tiny)[kind], jnp.log1p(-rates[:, 0])[kind])
    return Tabulated(_poisson_binomial(events, rates))


def _poisson_binomial(events: Events, rates: Float[Array, "2 bins"]) -> Array:
    """Sums of Bernoulli steps with unequal rates, by inverting their generating function.

    The frequencies are offset by half a step, so that no rate makes a factor zero.
    """
    angle = (2 * np.pi * (np.arange(TAPS // 2) + 0.5) / TAPS).astype(rates.dtype)
    rate = rates.reshape(-1, 1)
    real, imaginary = 1 - rate * (1 - np.cos(angle))[None], rate * np.sin(angle)[None]
    warm = events.warm_up[:, None]
    steps = jnp.concatenate([events.exposure * ~warm, events.exposure * warm], axis=1)
    size = jnp.exp(_dot(steps, jnp.log(real**2 + imaginary**2) / 2)) * (2 / TAPS)
    phase = _dot(steps, jnp.arctan2(imaginary, real))
    turn = np.outer(angle, np.arange(TAPS)).astype(rates.dtype)
    return _dot(size * jnp.cos(phase), np.cos(turn)) + _dot(size * jnp.sin(phase), np.sin(turn))


def _dot(left: Array, right: Array | np.ndarray) -> Array:
    # The default precision is TF32 on recent GPUs, which costs whole nats over a day.
    return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)
