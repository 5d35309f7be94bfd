"""Penetrations that vary around their group's mean, with the spread learnt, in numpyro."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS

from ptsjax.movement import Floats, Ints

ODD_SHARE = 0.03
ODD_SD = 1.2
"""A movement at odds with its group may have log odds this far from the mean."""
SPREAD_SCALE = 0.3
DRAWS = 1000


@dataclass(frozen=True)
class Evidence:
    """Each movement's own likelihood for the log odds of a probe, as a Gaussian."""

    group: Ints
    log_odds: Floats
    sd: Floats
    shared_sd: Floats
    """Calibration error that the group has in common. It does not average out."""


def penetration_model(evidence: Evidence) -> None:
    groups = int(evidence.group.max()) + 1
    precision = np.bincount(evidence.group, evidence.sd**-2.0)
    rough = np.bincount(evidence.group, evidence.log_odds / evidence.sd**2) / precision
    typical_shared = np.bincount(evidence.group, evidence.shared_sd / evidence.sd**2) / precision
    with numpyro.plate("groups", groups):
        shared = numpyro.sample("shared", dist.Normal())
        spread = numpyro.sample("spread", dist.HalfNormal(SPREAD_SCALE))
        # The data fix the mean plus the shared error, so that sum is what is sampled.
        seen = numpyro.sample("seen", dist.Normal(rough, 2.0))
    mean = numpyro.deterministic("mean", seen - shared * typical_shared)
    expected = mean[evidence.group] + shared[evidence.group] * evidence.shared_sd
    usual, odd = (
        dist.Normal(expected, jnp.hypot(evidence.sd, sd)).log_prob(evidence.log_odds)
        for sd in (spread[evidence.group], ODD_SD)
    )
    numpyro.factor(
        "movements", jnp.logaddexp(usual + np.log1p(-ODD_SHARE), odd + np.log(ODD_SHARE)).sum()
    )


def sample_groups(evidence: Evidence, seed: int) -> dict[str, Floats]:
    """Draws of each group's `mean`, `spread` and `shared` error, as [draws, groups]."""
    with jax.enable_x64(True), jax.default_device(jax.local_devices(backend="cpu")[0]):
        kernel = NUTS(lambda: penetration_model(evidence))
        sampler = MCMC(kernel, num_warmup=400, num_samples=DRAWS, progress_bar=False)

        @jax.jit  # as one program: run eagerly, numpyro's set-up compiles every small operation
        def sample(key: jax.Array) -> dict[str, jax.Array]:
            sampler.run(key)
            return dict(sampler.get_samples())

        return {name: np.asarray(draws) for name, draws in sample(jax.random.key(seed)).items()}
