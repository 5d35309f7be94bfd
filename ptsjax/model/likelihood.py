"""The likelihood in volume and penetration alone, for heatmaps and for users' own code."""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from ptsjax.model.density import Density, chain
from ptsjax.model.filter import log_evidence
from ptsjax.model.paper import Events
from ptsjax.model.parameters import Parameters


class Held(eqx.Module):
    """The calibrated model with its constants held. Rates are vehicles a second."""

    density: Density
    parameters: Parameters
    probes: Float[Array, " bins"]
    observed: Float[Array, " bins"]
    """Seconds in each bin. Uniform arrivals have one bin."""
    unit_s = 1.0
    binary = False

    @property
    def states(self) -> int:
        return self.density.site.initial.shape[-1]

    @property
    def bins(self) -> int:
        return self.probes.shape[-1]

    def _at(self, rates: Array, penetration: Array) -> Parameters:
        profile = jnp.broadcast_to(3600 * rates, self.parameters.profile.shape)
        volume = profile.mean()
        return replace(
            self.parameters, volume_vph=volume, profile=profile / volume, penetration=penetration
        )

    def _filter(self, seen: Array, unseen: Array, forward_mode: bool) -> Array:
        share = seen @ self.observed / ((seen + unseen) @ self.observed)
        parameters = self._at(seen + unseen, jnp.minimum(share, 1 - 1e-7))
        return log_evidence(chain(parameters, self.density.site, self.density.rows), forward_mode)

    def queue_term(self, unseen: Float[Array, " bins"]) -> Float[Array, ""]:
        """The filter's term, with probes arriving at the rate at which they were counted."""
        return self._filter(unseen * self.probes.sum() / (unseen @ self.observed), unseen, False)

    def log_likelihood(
        self, arrival: Array, penetration: Array, queue_scale: ArrayLike, forward_mode: bool
    ) -> Float[Array, ""]:
        seen, unseen = arrival * penetration, arrival * (1 - penetration) * queue_scale
        count_term = self.density.tally.count_term(self._at(arrival, penetration))
        return count_term + self._filter(seen, unseen, forward_mode)


def log_likelihood(
    events: Events | Held,
    volume_vph: ArrayLike,
    penetration: ArrayLike,
    queue_scale: ArrayLike = 1.0,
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
    events = jax.tree.map(jnp.asarray, events)
    return jnp.where(valid, events.log_likelihood(arrival, share, queue_scale, True), -jnp.inf)
