"""The whole estimate for one movement and period."""

import hashlib

import numpy as np

from ptsjax import limits
from ptsjax.errors import Cause, NoEstimateError, explain
from ptsjax.fitting.checks import (
    MOST_AT_CAP,
    MOST_BEYOND_VIEW,
    NOTABLE_EFFECT,
    check_passages,
    check_solution,
    doubts,
    share_on_red,
    usable_classes,
)
from ptsjax.fitting.estimate import Estimate, Interval
from ptsjax.fitting.input_checks import check_input, check_tracks, input_notes
from ptsjax.fitting.measures import performance
from ptsjax.fitting.prepare import pose_problem
from ptsjax.fitting.problem import CycleQueues, Problem, Solution
from ptsjax.fitting.queues import summarise_queues
from ptsjax.inference.calls import Job
from ptsjax.inference.posterior import NODE_WEIGHTS, Marginal
from ptsjax.movement import Movement
from ptsjax.passages.facts import Measured, measure_movement
from ptsjax.passages.layout import seconds_by_slot
from ptsjax.settings import Settings

LEAST_SLOT_S = 30.0


def random_for(seed: int, *labels: str) -> np.random.Generator:
    """Seeded by name, so that a result does not depend on its place in a batch."""
    digest = hashlib.sha256(repr(labels).encode()).digest()
    return np.random.default_rng([seed, int.from_bytes(digest[:8])])


def interval_of(marginal: Marginal, level: float) -> Interval:
    return Interval(marginal.estimate, *marginal.interval(level))


def estimate_job(movement: Movement, settings: Settings) -> Job[Estimate]:
    """Never raises for one movement's sake: what goes wrong becomes its status and message."""
    result = Estimate(
        movement.id, movement.period, hours=movement.hours, details={"inputs": movement.inputs}
    )
    result.notes = input_notes(movement)
    try:
        yield from _record(
            result, *(yield from solve_movement(movement, settings, result)), settings
        )
    except Exception as error:
        return Estimate(
            movement.id,
            movement.period,
            result.probes,
            result.hours,
            warnings=[explain(error)],
            notes=result.notes,
            details=result.details,
        )
    return result


def examine(movement: Movement, result: Estimate) -> Measured:
    """Measure and check the passages. Counts and warnings go into `result`."""
    check_tracks(movement)
    measured = measure_movement(movement)
    passages = measured.passages
    result.probes = len(passages)
    result.details["probes"] = {
        "outside_the_window": len(measured.everyone) - len(passages),
        "stopped": int(np.isfinite(passages.stop_m).sum()),
        "censored": int(passages.censored.sum()),
        "stray_stops": int(passages.stray.sum()),
        "share_crossing_on_red": share_on_red(movement.cycles, passages)[0],
    }
    result.warnings = check_input(movement, measured)
    result.warnings += check_passages(movement, measured)
    return measured


def solve_movement(
    movement: Movement, settings: Settings, result: Estimate
) -> Job[tuple[Problem, Solution, CycleQueues]]:
    """With enough queue states. Warnings go into `result`."""
    problem = yield from pose_problem(movement, examine(movement, result), settings)
    overflows = problem.measured.passages.beyond_view.mean() > MOST_BEYOND_VIEW
    for attempts_left in (1, 0):
        rng = random_for(settings.seed, movement.id, movement.period)
        solution = yield from problem.solve(settings, rng)
        queues = yield from problem.cycle_queues(solution.nodes)
        fits = queues.at_cap.sum() <= MOST_AT_CAP * len(queues.at_cap)
        if fits or overflows or not attempts_left or problem.states == limits.QUEUE_STATES:
            break
        problem = problem.enlarged()
    result.warnings += check_solution(problem, solution, queues)
    return problem, solution, queues


def _record(
    result: Estimate, problem: Problem, solution: Solution, queues: CycleQueues, settings: Settings
) -> Job[None]:
    posterior, level = solution.posterior, settings.level
    volume, penetration = (
        interval_of(posterior.volume_vph, level),
        interval_of(posterior.penetration, level),
    )
    if not np.isfinite([*volume, *penetration]).all():
        raise NoEstimateError(
            "The posterior could not be computed. Try --method grid, and check the signal and "
            "lanes.",
            Cause.INFERENCE,
        )
    result.volume_vph, result.penetration, result.method = volume, penetration, posterior.method
    if solution.effects:
        result.notes += doubts(solution) + usable_classes(problem.movement)[1]
    services = yield from problem.services(solution.nodes)
    result.measures = performance(problem, solution, queues, services, level)
    hidden = {"point", "demand_vph", *["profile_vph"] * (len(problem.edges) == 2)}
    kept = {"volume_vph", "penetration", "profile_vph"} - hidden
    at_green = np.tensordot(NODE_WEIGHTS, queues.at_green, 1)
    result.arrays = {
        "green_start": queues.green_start,
        "queue": np.stack(summarise_queues(at_green, level), axis=1).astype(np.float32),
        "nodes": solution.nodes,
        "unseen": solution.unseen,
        "edges": problem.edges,
        **{name: each.astype(np.float32) for name, each in posterior.draws.items() if name in kept},
        **{f"chains/{name}": each for name, each in posterior.chains.items() if name not in hidden},
    }
    if settings.demand:
        seen = seconds_by_slot(problem.movement) > LEAST_SLOT_S
        result.arrays["demand_vph"] = np.where(seen, posterior.draws["demand_vph"], np.nan).astype(
            np.float32
        )
    # A constant that the probes cannot show keeps its error, and neighbours share it.
    unlearnt = [name for name in solution.effects if solution.constants[name].source == "prior"]
    scales = {"jam_spacing_m", "heavy_share", "heavy_extra_m"}
    # Until rows show, the wave's speed only ties spacing to headway, and more hours add nothing.
    lasting = [
        name
        for name in sorted(scales.intersection(solution.effects))
        if name in unlearnt or abs(solution.effects[name]) > NOTABLE_EFFECT
    ]
    result.details |= {
        "arrivals": "uniform"
        if len(problem.edges) == 2
        else "smooth"
        if settings.arrivals == "smooth"
        else "piecewise",
        "cycle_s": problem.movement.cycles.typical[1],
        "steady_demand": not np.ptp(problem.day.relative),
        "queue_states": problem.states,
        "constants": {name: known._asdict() for name, known in solution.constants.items()},
        "calibration_effects": solution.effects,
        "shared_error": solution.error_from(sorted({*scales, *unlearnt})),
        "lasting_error": solution.error_from(lasting),
        "diagnostics": posterior.diagnostics | {"mass_at_cap": float(queues.at_cap.max(initial=0))},
    }
