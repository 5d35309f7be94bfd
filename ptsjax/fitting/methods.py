"""Run the method that the user chose, on any model's density."""

import numpy as np

from ptsjax.inference.calls import Job
from ptsjax.inference.importance import importance_posterior
from ptsjax.inference.laplace import Modes, laplace_posterior
from ptsjax.inference.posterior import Posterior
from ptsjax.inference.target import Target
from ptsjax.settings import Settings


def run_method(
    target: Target, modes: Modes, settings: Settings, rng: np.random.Generator
) -> Job[Posterior]:
    """`auto` checks Laplace's approximation by importance sampling, and takes NUTS if that fails."""
    if settings.method == "laplace":
        return (yield from laplace_posterior(target, modes, rng))
    if settings.method != "nuts":
        posterior = yield from importance_posterior(target, modes, rng)
        if settings.method == "importance" or not posterior.warnings:
            return posterior

    from ptsjax.inference.nuts import FALLBACK, Plan, nuts_posterior

    plan = Plan(settings.draws) if settings.method == "nuts" else FALLBACK
    return (yield from nuts_posterior(target, modes, rng, plan))
