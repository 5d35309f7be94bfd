"""Choose and run a method on one posed problem."""

from dataclasses import dataclass, replace

import numpy as np

from ptsjax.fitting.problem import Problem
from ptsjax.fitting.refine import refine
from ptsjax.inference.calls import Job
from ptsjax.inference.curve import TOLERANCE_NATS, Curve, fit_curve
from ptsjax.inference.grid import Surface, curve_nodes, grid_posterior
from ptsjax.inference.posterior import Posterior
from ptsjax.movement import Floats
from ptsjax.passages.calibrated import CalibratedEncoding
from ptsjax.passages.timeline import Encoding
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
        return min(float(np.linalg.norm(list(self.effects.values()))), 1.0)

    @property
    def nodes(self) -> Floats:
        return curve_nodes(self.encoding.events, self.problem.shape.relative, self.curve)

    def surface(self) -> Surface:
        """With a profile, its uncertainty enters as one more error on the unseen rate."""
        shape = self.problem.shape
        direction = self.problem.leverage @ shape.basis
        variance = direction @ np.linalg.solve(shape.precision, direction) if len(direction) else 0
        return Surface(
            self.encoding.events, self.curve, float(np.sqrt(self.calibration_sd**2 + variance))
        )


def most_unseen(problem: Problem, encoding: Encoding) -> float:
    return 0.999 if encoding.events.binary else problem.most_vps


def settle(problem: Problem) -> Job[Solved]:
    encoding = problem.encode()
    events, shape = encoding.events, problem.shape.relative
    seen = float(np.sum(events.probes) / np.sum(events.observed))
    rough = problem.rough_vps * float(events.unit_s)
    guess = float(np.log(max(rough - seen, 0.1 * rough)))
    stops = int(np.isfinite(problem.probes.stop_m).sum())
    span = ROUGH_SPAN + 4 / np.sqrt(stops + 1)
    first_curve = fit_curve(
        events, shape, (guess - span, guess + span), most_unseen(problem, encoding)
    )
    if not isinstance(encoding, CalibratedEncoding):
        return Solved(problem, encoding, (yield from first_curve), {})
    may_overflow = (
        problem.load > 0.65
        or np.mean(encoding.sightings.probes.cycle > encoding.sightings.joins) > 0.02
    )
    if may_overflow or stops < 100 or seen > 0.6 * rough:
        curve = yield from first_curve
        guess, sd = curve.mean, curve.sd
    else:  # Newton's method cannot go astray here, so the search is saved.
        sd = 1.3 / np.sqrt(stops * (rough - seen) * problem.movement.cycles.typical[0] / 2)
    refined = yield from refine(encoding, shape, guess, sd, bool(may_overflow))
    span = min(max(9 * refined.sd, 0.1), 1.5)
    around = (refined.log_rate - span, refined.log_rate + span)
    curve = yield from fit_curve(
        refined.encoding.events, shape, around, most_unseen(problem, encoding)
    )
    # The level comes from the probes' count, and the stops weigh its busy hours twice.
    level_sd = 2 * np.std(problem.level(problem.probes.arrival)) / np.sqrt(len(problem.probes))
    return Solved(
        problem,
        refined.encoding,
        curve,
        refined.effects
        | {
            "demand": float(
                np.linalg.norm(
                    [
                        level_sd,
                        problem.level.error,
                        refined.sd * np.sqrt(problem.bunching.dispersion - 1),
                    ]
                )
            )
        },
    )


def infer(solved: Solved, settings: Settings, rng: np.random.Generator) -> Job[Posterior]:
    """`auto` takes the grid in two dimensions, else importance sampling, and NUTS last."""
    problem, method = solved.problem, settings.method
    resolved = solved.curve.error_nats <= 10 * TOLERANCE_NATS
    if method == "grid" or (
        method == "auto" and resolved and (len(problem.edges) == 2 or solved.curve.at_upper_bound)
    ):
        posterior = grid_posterior(solved.surface(), problem.shape.relative, rng)
        warning = "The grid could not resolve the likelihood. Use --method auto."
        return replace(posterior, warnings=() if resolved else (warning,))

    # These pull in optax and blackjax, which a run on the grid should not wait for.
    from ptsjax.inference.density import Density, first_guess
    from ptsjax.inference.importance import importance_posterior
    from ptsjax.inference.laplace import fit_gaussian, laplace_posterior

    density = Density(solved.encoding.events, problem.shape.basis, np.array(solved.calibration_sd))  # type: ignore[arg-type]
    gaussian = yield from fit_gaussian(
        density, *first_guess(density, problem.shape, solved.curve, problem.leverage)
    )
    if method == "laplace":
        return laplace_posterior(density, gaussian, rng)
    if method != "nuts":
        posterior = yield from importance_posterior(density, gaussian, rng)
        if method == "importance" or not posterior.warnings:
            return posterior

    from ptsjax.inference.nuts import nuts_posterior

    return (yield from nuts_posterior(density, gaussian, rng, settings.draws))
