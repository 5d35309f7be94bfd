"""The whole estimate for one movement and period."""

import hashlib
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ptsjax import limits
from ptsjax.errors import Cause, NoEstimateError, explain
from ptsjax.fitting.checks import (
    MOST_AT_CAP,
    NOTABLE_EFFECT,
    check_passages,
    check_solution,
    doubts,
    usable_classes,
)
from ptsjax.fitting.estimate import Estimate, Interval
from ptsjax.fitting.input_checks import check_input, check_tracks, input_notes
from ptsjax.fitting.measures import performance
from ptsjax.fitting.predictive import misfits
from ptsjax.fitting.prepare import pose_problem
from ptsjax.fitting.problem import CycleQueues, Known, Problem, Solution, Summary
from ptsjax.fitting.queues import summarise_queues
from ptsjax.fitting.summaries import POOLED_CONSTANTS, discounted, lanes_error
from ptsjax.fitting.timing_advice import share_on_red
from ptsjax.fitting.untimed import estimate_untimed
from ptsjax.inference.calls import Job
from ptsjax.inference.posterior import NODE_WEIGHTS, Marginal
from ptsjax.model.priors import MISFIT_ERROR
from ptsjax.movement import Floats, Movement
from ptsjax.passages.delays import time_lost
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


class Task(NamedTuple):
    movement: Movement
    pooled: Estimate | None = None
    """Its estimate, with the `target` at which the district wants its queues."""


def task_job(task: Task, settings: Settings) -> Job[Estimate]:
    if task.pooled:
        return _queues_under_district(task.movement, task.pooled, settings)
    return estimate_job(task.movement, settings)


def estimate_job(movement: Movement, settings: Settings) -> Job[Estimate]:
    """Never raises for one lane group's sake: what goes wrong becomes its status and message."""
    result = Estimate(
        movement.id,
        movement.period,
        hours=movement.hours,
        details={"inputs": movement.inputs},
        turns=list(movement.turns),
    )
    result.notes = input_notes(movement)
    try:
        if movement.untimed:
            examine(movement, result)
            rng = random_for(settings.seed, movement.id, movement.period)
            return estimate_untimed(movement, result, settings.level, rng)
        solved = yield from solve_movement(movement, settings, result)
        recorded = replace(result, details=dict(result.details))
        yield from _record(recorded, *solved, settings)
        return recorded
    except Exception as error:
        return replace(result, warnings=[explain(error)])


def _queues_under_district(movement: Movement, own: Estimate, settings: Settings) -> Job[Estimate]:
    result, arrays = replace(own), own.arrays
    try:
        problem = yield from pose_problem(movement, measure_movement(movement), settings)
        problem = replace(problem, states=own.details["queue_states"])
        summary = Summary(*(arrays[f"summary_{name}"] for name in Summary._fields))
        nodes = problem.nodes_at(arrays["nodes"][1], summary, arrays["target"])
        queues = yield from problem.cycle_queues(nodes)
        yield from _record_queues(result, problem, nodes, queues, settings.level)
    except Exception as error:
        return replace(own, warnings=[*own.warnings, explain(error)])
    return result


def _record_probes(movement: Movement, result: Estimate, measured: Measured) -> None:
    """All that the turning shares and the district need of each probe."""
    passages, signal = measured.passages, movement.cycles
    cycle = signal.at(passages.arrival)
    on_green = (passages.arrival >= signal.green[cycle]) & (passages.arrival < signal.yellow[cycle])
    result.probes = len(passages)
    result.arrays = (
        movement.turns
        and {
            "windows": movement.windows,
            "arrival": passages.arrival,
            "vehicle": movement.vehicles[passages.trip],
            "marks": np.array(list(movement.turns.values()))[:, passages.trip],
            "delay_s": time_lost(movement.tracks, measured).astype(np.float32),
            "on_green": np.where(bool(movement.untimed), np.nan, on_green).astype(np.float32),
        }
    ) or {}


def examine(movement: Movement, result: Estimate) -> Measured:
    """Measure and check the passages. Counts and warnings go into `result`."""
    check_tracks(movement)
    measured = measure_movement(movement)
    passages = measured.passages
    _record_probes(movement, result, measured)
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
    if movement.untimed:
        raise NoEstimateError(movement.untimed, Cause.MISFIT)
    problem = yield from pose_problem(movement, examine(movement, result), settings)
    misfit = Cause.MISFIT in result.causes
    for attempts_left in (1, 0):
        rng = random_for(settings.seed, movement.id, movement.period)
        solution = yield from problem.solve(settings, rng, misfit)
        queues = yield from problem.cycle_queues(solution.nodes)
        fits = queues.at_cap.sum() <= MOST_AT_CAP * len(queues.at_cap)
        if fits or misfit or not attempts_left or problem.states == limits.QUEUE_STATES:
            break
        problem = problem.enlarged()
    checked = yield from problem.discrepancies(solution.nodes)
    result.details["predictive_checks"] = [
        [round(float(each.sds), 1), round(float(each.size), 2)] for each in checked
    ]
    result.warnings += misfits(checked) + check_solution(problem, solution, queues)
    misfits_now = settings.model == "calibrated" and result.causes & {Cause.MISFIT, Cause.TIMING}
    if misfits_now:
        result.details["misfit_error"] = MISFIT_ERROR
    if error := np.hypot(MISFIT_ERROR * bool(misfits_now), lanes_error(movement)):
        covariance = solution.summary.covariance + np.diag([lanes_error(movement) ** 2, 0, 0])
        solution = replace(
            solution,
            posterior=discounted(solution.posterior, error, rng),
            summary=solution.summary._replace(covariance=covariance),
        )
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
    result.basis, doubted = "queues", doubts(solution) if solution.effects else []
    if solution.effects:
        result.notes = [*result.notes, *doubted, *usable_classes(problem.movement)[1]]
    hidden = {"point", "demand_vph", *["profile_vph"] * (len(problem.edges) == 2)}
    kept = {"volume_vph", "penetration", "profile_vph"} - hidden
    result.arrays = result.arrays | {
        "edges": problem.edges,
        **{f"summary_{name}": each for name, each in solution.summary._asdict().items()},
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
    scales = {"jam_spacing_m", "heavy_share", "heavy_extra_m", "lane_shunning"}
    # Until rows show, the wave's speed only ties spacing to headway, and more hours add nothing.
    lasting = [
        name
        for name in sorted(scales.intersection(solution.effects))
        if name in unlearnt or abs(solution.effects[name]) > NOTABLE_EFFECT
    ]
    guessed = lanes_error(problem.movement)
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
        "shared_error": solution.error_from(sorted({*scales, *unlearnt} - set(POOLED_CONSTANTS))),
        "doubts": doubted,
        "lasting_error": float(np.hypot(solution.error_from(lasting), guessed)),
        "lasting_cause": "lanes"
        if guessed
        else max(lasting, key=lambda name: abs(solution.effects[name]), default=None),
        "diagnostics": posterior.diagnostics | {"mass_at_cap": float(queues.at_cap.max(initial=0))},
    }
    yield from _record_queues(result, problem, solution.nodes, queues, level)


def _record_queues(
    result: Estimate, problem: Problem, nodes: Floats, queues: CycleQueues, level: float
) -> Job[None]:
    constants = {name: Known(**known) for name, known in result.details["constants"].items()}
    services = yield from problem.services(nodes)
    result.measures = performance(problem, constants, queues, services, level)
    at_green = np.tensordot(NODE_WEIGHTS, queues.at_green, 1)
    result.arrays = result.arrays | {
        "green_start": queues.green_start,
        "queue": np.stack(summarise_queues(at_green, level), axis=1).astype(np.float32),
        "nodes": nodes,
        "unseen": np.array([service.unseen for service in services]),
    }
