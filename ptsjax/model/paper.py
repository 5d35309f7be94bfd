"""The paper's model: steps that hold at most one vehicle, merged into events for the filter."""

import math
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int

from ptsjax.model import tables
from ptsjax.model.filter import Chain, Moves, filtered, futures, log_evidence, queue_distribution
from ptsjax.model.queue import TAPS

_CHOOSE = np.array([[math.comb(n, k) for k in range(TAPS)] for n in range(TAPS)], dtype=float)
MOST_ARRIVAL = 0.999


def unseen_rate(arrival: Any, penetration: Any) -> Any:
    """P(a vehicle arrived | no probe was seen), for each step: all that the filter needs."""
    return arrival * (1 - penetration) / (1 - arrival * penetration)


class Events(eqx.Module):
    """Rates are probabilities for each step of `unit_s` seconds."""

    exposure: Float[Array, "events bins"]
    """Steps that the stretch spends in each bin of the arrival profile."""
    warm_up: Bool[Array, " events"]
    """The stretch lies before the window, so its probes are unseen too."""
    served: Int[Array, " events"]
    """Vehicles that the signal can serve, less the probe that joins, if any."""
    reset: Bool[Array, " events"]
    live: Bool[Array, " events"]
    observation: Int[Array, " events"]
    """The row of `emission` to apply. Row 0 is all ones."""
    emission: Float[Array, "observations states"]
    initial: Float[Array, " states"]
    probes: Float[Array, " bins"]
    observed: Float[Array, " bins"]
    """Steps observed in each bin."""
    unit_s: Float[Array, ""]
    binary = True

    def changed(self, **fields: Any) -> "Events":
        return Events(**vars(self) | fields)

    @property
    def states(self) -> int:
        return self.initial.shape[-1]

    @property
    def bins(self) -> int:
        return self.probes.shape[-1]

    def _rates(self, unseen: Float[Array, " bins"]) -> Float[Array, "2 bins"]:
        """Within the window, and in its warm-up."""
        seen = self.probes / jnp.maximum(self.observed, 1)
        return jnp.stack([unseen, seen + unseen * (1 - seen)])

    def chain(self, unseen: Float[Array, " bins"]) -> Chain:
        data = (self.exposure, self.warm_up, self.served, self.observation, self.reset)
        moves = partial(_moves, self._rates(unseen), jnp.asarray(self.emission))
        return Chain(jnp.asarray(self.initial)[None], self.live, data, moves)

    def queue_term(self, unseen: Float[Array, " bins"]) -> Float[Array, ""]:
        """log P(stops | probe arrivals)."""
        return log_evidence(self.chain(unseen))

    def reversible_queue_term(self, unseen: Float[Array, " bins"]) -> Float[Array, ""]:
        """The same with a gradient that is twice as quick, and no plain forward mode."""
        own = jax.tree.map(jnp.asarray, self)
        stretches = _Stretches(own.live, own.exposure, own.warm_up)
        arrivals, _ = tables.fill(_stretch_entries, own._rates(unseen), stretches)
        each = jnp.arange(len(own.live))
        lookups = tables.Lookups(own.live, own.reset, own.reset, own.live, each, own.observation)
        return tables.log_evidence(arrivals, own.emission, own.served, own.initial[None], lookups)

    def count_term(self, seen: Float[Array, " bins"]) -> Float[Array, ""]:
        """log P(the probes' arrival times)."""
        misses = (self.observed - self.probes) * jnp.log1p(-seen)
        return jnp.sum(self.probes * jnp.log(seen) + misses)

    def log_likelihood(
        self, arrival: Array, penetration: Array, queue_scale: ArrayLike, forward_mode: bool
    ) -> Float[Array, ""]:
        unseen = unseen_rate(arrival, penetration) * queue_scale
        return self.count_term(arrival * penetration) + (
            log_evidence(self.chain(unseen), forward_mode=True)
            if forward_mode
            else self.reversible_queue_term(unseen)
        )


class _Stretches(NamedTuple):
    live: Bool[Array, " events"]
    exposure: Float[Array, "events bins"]
    warm_up: Bool[Array, " events"]


def _stretch_entries(rates: Float[Array, "2 bins"], block: _Stretches) -> tuple[Array, None]:
    return _arrivals(block.exposure, block.warm_up, rates), None


def _arrivals(exposure: Array, warm_up: Array, rates: Array) -> Float[Array, "events 1 taps"]:
    law = _binomial if rates.shape[1] == 1 else _poisson_binomial
    return law(exposure, warm_up, rates)[:, None]


def _moves(rates: Float[Array, "2 bins"], emission: Array, block: tuple[Array, ...]) -> Moves:
    exposure, warm_up, served, observation, reset = block
    return Moves(_arrivals(exposure, warm_up, rates), served, emission[observation], reset, reset)


def _binomial(exposure: Array, warm_up: Array, rates: Array) -> Float[Array, "events taps"]:
    tiny = jnp.finfo(rates.dtype).tiny ** 0.25  # keeps second derivatives of the log finite
    hits = np.arange(TAPS, dtype=rates.dtype)[None, None]
    misses = np.maximum(hits.transpose(0, 2, 1) - hits, 0)
    exponent = hits * jnp.log(rates + tiny)[..., None] + misses * jnp.log1p(-rates)[..., None]
    table = _CHOOSE.astype(rates.dtype)[None] * jnp.exp(exponent)
    return table[warm_up.astype(int), jnp.round(exposure[:, 0]).astype(int)]


def _poisson_binomial(exposure: Array, warm_up: Array, rates: Array) -> Float[Array, "events taps"]:
    """Sums of Bernoulli steps with unequal rates, by inverting their generating function.

    The frequencies are offset by half a step, so that no rate makes a factor zero.
    """
    # The default precision is TF32 on recent GPUs, which costs whole nats over a day.
    dot = partial(jnp.matmul, precision=lax.Precision.HIGHEST)
    angle = (2 * np.pi * (np.arange(TAPS // 2) + 0.5) / TAPS).astype(rates.dtype)
    rate = rates.reshape(-1, 1)
    real, imaginary = 1 - rate * (1 - np.cos(angle))[None], rate * np.sin(angle)[None]
    steps = jnp.concatenate([exposure * ~warm_up[:, None], exposure * warm_up[:, None]], axis=1)
    size = jnp.exp(dot(steps, jnp.log(real**2 + imaginary**2) / 2)) * (2 / TAPS)
    phase = dot(steps, jnp.arctan2(imaginary, real))
    turn = np.outer(angle, np.arange(TAPS)).astype(rates.dtype)
    return dot(size * jnp.cos(phase), np.cos(turn)) + dot(size * jnp.sin(phase), np.sin(turn))


def point_queues(events: Events, unseen: Array, smooth: Array) -> Float[Array, "events states"]:
    chain = events.chain(unseen)
    return queue_distribution(filtered(chain) * jnp.where(smooth, futures(chain), 1))


class PaperTally(eqx.Module):
    """Coordinates: the log odds of an arrival and of a probe, then the profile's.

    The prior is flat in volume and penetration.
    """

    counts: Events
    """Without the events themselves."""
    basis: Float[Array, "bins size"]

    def rates(self, point: Array) -> tuple[Array, Array]:
        relative = jnp.exp(self.basis @ point)
        odds = jnp.exp(point[0]) * relative / self._mean(relative)
        return odds / (1 + odds), jax.nn.sigmoid(point[1])

    def _mean(self, per_bin: Array) -> Array:
        return per_bin @ self.counts.observed / self.counts.observed.sum()

    def __call__(self, point: Array) -> Float[Array, ""]:
        arrival, share = self.rates(point)
        flat = jnp.log(self._mean(arrival * (1 - arrival)) * share * (1 - share))
        return self.skewed_part(point) + flat - 0.5 * jnp.sum(point[2:] ** 2)

    def skewed_part(self, point: Array) -> Float[Array, ""]:
        arrival, share = self.rates(point)
        return self.counts.count_term(arrival * share)

    def named(self, point: Array) -> dict[str, Array]:
        arrival, share = self.rates(point)
        rates = arrival * 3600 / self.counts.unit_s
        return {"volume_vph": self._mean(rates), "penetration": share, "profile_vph": rates}


class PaperDensity(eqx.Module):
    tally: PaperTally
    events: Events

    def __call__(self, point: Array) -> Float[Array, ""]:
        unseen = unseen_rate(*self.tally.rates(point))
        return self.tally(point) + self.events.reversible_queue_term(unseen)
