"""Run the method that the user chose, on any model's density."""

from dataclasses import replace

import numpy as np

from ptsjax.inference.calls import Job
from ptsjax.inference.importance import importance_posterior
from ptsjax.inference.laplace import Modes, laplace_posterior
from ptsjax.inference.posterior import Posterior
from ptsjax.inference.target import Target
from ptsjax.settings import Settings


def run_method(
    target: Target, modes: Modes, settings: Settings, rng: np.random.Generator, cheap: bool = False
) -> Job[Posterior]:
    """`auto` checks Laplace's approximation by importance sampling. If that fails, a `cheap`
    density goes on to NUTS. Any other would take minutes, so the approximation stands, and warns.
    """
    if settings.method == "laplace":
        return (yield from laplace_posterior(target, modes, rng))
    if settings.method != "nuts":
        checked = yield from importance_posterior(target, modes, rng)
        if settings.method == "importance" or not checked.warnings:
            return checked
        if not cheap:
            posterior = yield from laplace_posterior(target, modes, rng)
            return replace(posterior, warnings=checked.warnings, diagnostics=checked.diagnostics)

    from ptsjax.inference.nuts import nuts_posterior

    return (yield from nuts_posterior(target, modes, rng, settings.draws))
