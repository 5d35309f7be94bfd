"""Choose and run a method on one posed problem."""

from dataclasses import dataclass, replace

import numpy as np

from ptsjax.encoding.calibrated import CalibratedEncoding
from ptsjax.encoding.timeline import Encoding
from ptsjax.fitting.prepare import Problem
from ptsjax.fitting.refine import refine
from ptsjax.inference.calls import Job
from ptsjax.inference.curve import TOLERANCE_NATS, Curve, fit_curve
from ptsjax.inference.grid import Surface, grid_posterior
from ptsjax.inference.posterior import Posterior
from ptsjax.settings import Settings

ROUGH_SPAN = 0.4


@dataclass(frozen=True)
class Solved:
    """The likelihood with its constants settled."""

    problem: Problem
    encoding: Encoding
    curve: Curve
    effects: dict[str, float]
    """How far one standard deviation of each calibration error moves the log unseen rate."""

    @property
    def calibration_sd(self) -> float:
        return float(min(np.linalg.norm(list(self.effects.values())), 1.0))

    def surface(self) -> Surface:
        """With a profile, its uncertainty enters as one more error on the unseen rate."""
        shape = self.problem.shape
        direction = self.problem.leverage @ shape.basis
        variance = direction @ np.linalg.solve(shape.precision, direction) if len(direction) else 0
        return Surface(self.encoding.events, self.curve, float(np.sqrt(self.calibration_sd**2 + variance)))


def most_unseen(problem: Problem, encoding: Encoding) -> float:
    return 0.999 if encoding.events.binary else problem.most_vps


def settle(problem: Problem) -> Job[Solved]:
    encoding = problem.encode()
    events, shape = encoding.events, problem.shape.relative
    seen = float(np.sum(events.probes) / np.sum(events.observed))
    rough = problem.rough_vps * float(events.unit_s)
    guess = float(np.log(max(rough - seen, 0.1 * rough)))
    span = ROUGH_SPAN + 4 / np.sqrt(np.isfinite(problem.probes.stop_m).sum() + 1)
    most = most_unseen(problem, encoding)
    curve = yield from fit_curve(events, shape, (guess - span, guess + span), most)
    if not isinstance(encoding, CalibratedEncoding):
        return Solved(problem, encoding, curve, {})
    encoding, guess, effects = yield from refine(encoding, shape, curve)
    span = min(max(8 * curve.sd, 0.1), 1.5)
    curve = yield from fit_curve(encoding.events, shape, (guess - span, guess + span), most)
    return Solved(problem, encoding, curve, effects)


def infer(solved: Solved, settings: Settings, rng: np.random.Generator) -> Job[Posterior]:
    """`auto` takes the grid in two dimensions, else importance sampling, and NUTS if either fails."""
    problem, method = solved.problem, settings.method
    resolved = solved.curve.error_nats <= 10 * TOLERANCE_NATS
    if method == "grid" or (method == "auto" and resolved and (len(problem.edges) == 2 or solved.curve.at_upper_bound)):
        posterior = grid_posterior(solved.surface(), problem.shape.relative, rng)
        warning = "The grid could not resolve the likelihood. Use --method auto."
        return replace(posterior, warnings=() if resolved else (warning,))

    # These pull in optax and blackjax, which a run on the grid should not wait for.
    from ptsjax.inference.density import Density, first_guess
    from ptsjax.inference.importance import importance_posterior
    from ptsjax.inference.laplace import fit_gaussian, laplace_posterior

    density = Density(solved.encoding.events, problem.shape.basis, np.array(solved.calibration_sd))  # type: ignore[arg-type]
    gaussian = yield from fit_gaussian(density, *first_guess(density, problem.shape, solved.curve, problem.leverage))
    if method == "laplace":
        return laplace_posterior(density, gaussian, rng)
    if method != "nuts":
        posterior = yield from importance_posterior(density, gaussian, rng)
        if method == "importance" or not posterior.warnings:
            return posterior

    from ptsjax.inference.nuts import nuts_posterior

    return (yield from nuts_posterior(density, gaussian, rng, settings.draws))
