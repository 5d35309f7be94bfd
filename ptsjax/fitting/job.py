"""The whole estimate for one movement and period."""

import hashlib
from dataclasses import asdict, replace

import numpy as np

from ptsjax import limits
from ptsjax.encoding.constants import Calibration, Constants
from ptsjax.encoding.probes import Probes, Sight
from ptsjax.errors import NoEstimateError, NoStopsError, explain
from ptsjax.fitting.checks import (
    MOST_BEYOND_VIEW,
    check_posterior,
    check_probes,
    check_tracks,
    share_on_red,
)
from ptsjax.fitting.day import day_data
from ptsjax.fitting.estimate import Estimate, Interval
from ptsjax.fitting.measures import performance
from ptsjax.fitting.prepare import counted, pose_problem, read_probes
from ptsjax.fitting.problem import Problem
from ptsjax.fitting.queues import queue_states, summarise_queues
from ptsjax.fitting.solve import Solved, infer, settle
from ptsjax.inference.calls import Job
from ptsjax.inference.demand import fit_demand
from ptsjax.inference.posterior import NODE_WEIGHTS, Marginal, Posterior
from ptsjax.movement import Floats, Movement
from ptsjax.settings import Settings

CAP_EVENTS = 0.2
"""More queue states are taken if the queue is expected to stand at the cap this many times."""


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
    result.notes = [
        f"{lost:.2f} h left out for {reason}."
        for reason, lost in movement.inputs.get("hours_left_out", {}).items()
        if lost >= 0.01
    ]
    try:
        yield from _estimate(movement, settings, result)
    except Exception as error:
        known = isinstance(error, NoEstimateError)
        details = result.details | {
            "poolable": isinstance(error, NoStopsError) and error.poolable,
            "retry": not known,
        }
        return Estimate(
            movement.id,
            movement.period,
            result.probes,
            result.hours,
            warnings=[explain(error)],
            notes=result.notes,
            details=details,
        )
    return result


def examine(movement: Movement, result: Estimate) -> tuple[Probes, Sight, Calibration]:
    """Encode and check the probes. Counts and warnings go into `result`."""
    check_tracks(movement)
    everyone, sight, calibration = read_probes(movement)
    probes = counted(movement, everyone)
    result.probes = len(probes)
    result.details["probes"] = {
        "outside_the_window": len(everyone) - len(probes),
        "stopped": int(np.isfinite(probes.stop_m).sum()),
        "censored": int(probes.censored.sum()),
        "stray_stops": int(probes.stray.sum()),
        "share_crossing_on_red": share_on_red(movement.cycles, probes)[0],
    }
    result.warnings = check_probes(
        movement, everyone, probes, calibration.constants.free_flow_speed_mps
    )
    return probes, sight, calibration


def settle_movement(
    movement: Movement, settings: Settings, result: Estimate
) -> Job[tuple[Solved, Floats, float]]:
    """The likelihood with enough queue states, the smoothed queues, and the mass at the cap."""
    problem = pose_problem(movement, *examine(movement, result), settings)
    overflows = problem.probes.beyond_view.mean() > MOST_BEYOND_VIEW
    for attempts_left in (2, 1, 0):
        solved = yield from settle(problem.fresh())
        states = yield from queue_states(solved.encoding, solved.nodes)
        at_cap = NODE_WEIGHTS @ states[:, solved.encoding.timeline.observed, -1]
        if (
            at_cap.sum() < CAP_EVENTS
            or overflows
            or not attempts_left
            or problem.states == limits.QUEUE_STATES
        ):
            break
        problem = problem.enlarged()
    return solved, states, float(at_cap.max())


def _estimate(movement: Movement, settings: Settings, result: Estimate) -> Job[None]:
    solved, states, cap_mass = yield from settle_movement(movement, settings, result)
    rng = random_for(settings.seed, movement.id, movement.period)
    posterior = yield from infer(solved, settings, rng)
    if posterior.method != "grid":
        states = yield from queue_states(solved.encoding, posterior.unseen)
    result.warnings += check_posterior(solved, posterior, cap_mass)
    _record(result, solved, posterior, states, settings)
    result.details["diagnostics"]["mass_at_cap"] = cap_mass
    if settings.demand:
        data = day_data(solved)
        draws = yield from fit_demand(
            solved.encoding.events, posterior.unseen[1], data, solved.calibration_sd, rng
        )
        result.arrays["demand_vph"] = draws.astype(np.float32)


def _record(
    result: Estimate, solved: Solved, posterior: Posterior, states: Floats, settings: Settings
) -> None:
    problem, level = solved.problem, settings.level
    calibration = problem.calibration
    volume, penetration = (
        interval_of(posterior.volume_vph, level),
        interval_of(posterior.penetration, level),
    )
    if not np.isfinite([*volume, *penetration]).all():
        raise NoEstimateError(
            "The posterior could not be computed. Try --method grid, and check the signal and "
            "lanes."
        )
    result.volume_vph, result.penetration, result.method = volume, penetration, posterior.method
    result.measures = performance(solved, posterior, states, level)
    spacing_sd = calibration.sd.get("jam_spacing_m", 0) / calibration.constants.jam_spacing_m
    at_green = np.tensordot(NODE_WEIGHTS, states[:, solved.encoding.green_events], 1)
    result.arrays = {
        "green_start": solved.encoding.green_starts,
        "queue": np.stack(summarise_queues(at_green, level, spacing_sd), axis=1).astype(np.float32),
        "unseen": posterior.unseen,
        "edges": problem.edges,
        **{name: draws.astype(np.float32) for name, draws in posterior.draws.items()},
        **{f"chains/{name}": draws for name, draws in posterior.chains.items()},
    }
    # A constant that the probes cannot show keeps its error, and neighbours share it.
    lasting = "jam_spacing_m" not in calibration.learnt
    shared = [
        effect
        for cause, effect in solved.effects.items()
        if cause == "jam_spacing_m" or cause not in {*calibration.learnt, "demand"}
    ]
    result.details |= {
        "arrivals": "uniform"
        if len(problem.edges) == 2
        else "smooth"
        if settings.arrivals == "smooth"
        else "piecewise",
        "cycle_s": problem.movement.cycles.typical[1],
        "steady_demand": len(problem.level.time) == 1,
        "queue_states": problem.states,
        "constants": calibration.describe(problem.paper),
        "calibration_effects": solved.effects,
        "shared_error": float(np.linalg.norm(shared)),
        "lasting_error": abs(solved.effects.get("jam_spacing_m", 0.0)) * lasting,
        "diagnostics": dict(posterior.diagnostics),
    }


def restore_problem(movement: Movement, settings: Settings, estimate: Estimate) -> Problem:
    """The problem as it stood when the estimate was made."""
    everyone, sight, calibration = read_probes(movement)
    problem = pose_problem(movement, counted(movement, everyone), sight, calibration, settings)
    stored = estimate.details["constants"]
    calibration.constants = Constants(
        **asdict(calibration.constants) | {name: entry["value"] for name, entry in stored.items()}
    )
    calibration.sd = {name: entry["sd"] for name, entry in stored.items() if entry["sd"]}
    return replace(problem, states=estimate.details["queue_states"])
