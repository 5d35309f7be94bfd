"""The model for numpyro, so that priors can be changed and structure added."""

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist

from ptsjax.model.likelihood import Held
from ptsjax.model.paper import Events

MOST_VPH = 10_000.0
# numpyro runs a model eagerly several times before it samples.
_joint_term = jax.jit(lambda events, *rates: events.log_likelihood(*rates, forward_mode=False))


def numpyro_model(
    events: Events | Held,
    calibration_sd: float = 0.0,
    volume_vph: dist.Distribution | None = None,
    penetration: dist.Distribution | None = None,
    profile: dist.Distribution | None = None,
) -> None:
    """Sites: `volume_vph`, `penetration`, `calibration` and, with several bins, `profile`.

    Each distribution replaces that site's prior. `profile` is the share of arrivals in each bin.
    """
    to_vph = 3600 / float(events.unit_s)
    most = 0.999 * to_vph if events.binary else MOST_VPH
    volume = numpyro.sample(
        "volume_vph", dist.Uniform(0, most) if volume_vph is None else volume_vph
    )
    share = numpyro.sample(
        "penetration", dist.Uniform(0, 1) if penetration is None else penetration
    )
    error = numpyro.sample("calibration", dist.Normal())
    arrival = jnp.ones(events.bins) * volume / to_vph
    if events.bins > 1:
        shares = numpyro.sample(
            "profile", dist.Dirichlet(jnp.full(events.bins, 0.5)) if profile is None else profile
        )
        arrival = arrival * shares * events.observed.sum() / events.observed
    valid = jnp.all(arrival < 1) | (not events.binary)
    value = _joint_term(
        events, jnp.where(valid, arrival, 0.5), share, jnp.exp(error * calibration_sd)
    )
    numpyro.factor("probes", jnp.where(valid, value, -jnp.inf))
