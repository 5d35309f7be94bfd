"""From a movement's points to the filter's events, before any filter has run."""

from dataclasses import dataclass, replace

import numpy as np

from ptsjax.encoding.bunching import Bunching, fit_bunching
from ptsjax.encoding.calibrated import place_probes
from ptsjax.encoding.calibration import calibrate
from ptsjax.encoding.constants import PRIOR_SD, Calibration, Constants
from ptsjax.encoding.motion import cruising_speed, measure_motion, measure_receiver
from ptsjax.encoding.observation import Sightings, green_capacity
from ptsjax.encoding.padding import padded_states
from ptsjax.encoding.probes import Probes, Sight, encode_probes
from ptsjax.fitting.problem import Problem
from ptsjax.inference.level import STEADY, fit_level, with_surges
from ptsjax.inference.profile import Shape, fit_shape
from ptsjax.movement import Cycles, Flags, Floats, Movement, inside
from ptsjax.settings import Settings

PLATOON_EVIDENCE = 2.0
"""The log Bayes factor at which `auto` gives up uniform arrivals."""
MOST_CARRIED = 0.03
MOST_WAVES = 0.05
"""Where the queue runs out of view, probes appear in waves that say nothing of the arrivals."""


def read_probes(movement: Movement) -> tuple[Probes, Sight, Calibration]:
    """Every trip in Newellian coordinates, inside the window or not."""
    calibration = Calibration(Constants(**movement.stated), movement.stated)
    motion = measure_motion(movement.tracks, *measure_receiver(movement.tracks))
    name = "free_flow_speed_mps"
    calibration.learn(
        name,
        *(
            cruising_speed(movement.tracks, motion)
            or (Constants().free_flow_speed_mps, PRIOR_SD[name])
        ),
    )
    speed = calibration.constants.free_flow_speed_mps
    return *encode_probes(movement.tracks, motion, movement.cycles, speed), calibration


def counted(movement: Movement, probes: Probes) -> Probes:
    return probes[inside(movement.windows, probes.arrival)]


@dataclass(frozen=True)
class _Stops:
    """The probes that stopped, for the rough fits that come before any filter."""

    ahead: Floats
    """Vehicles over all lanes."""
    exposure: Floats
    """Seconds in each bin since the effective start of its red."""
    time: Floats
    into_green_s: Floats
    plain: Flags
    """Its arrival time is known, and it left in the cycle that it joined."""

    @staticmethod
    def of(movement: Movement, probes: Probes, constants: Constants, edges: Floats) -> "_Stops":
        cycles, lanes = movement.cycles, movement.lanes
        joins, time = place_probes(probes, cycles, constants)
        rows = Sightings(probes, joins, cycles, lanes).rough_rows(constants)
        stopped = np.isfinite(rows)
        plain = (~probes.censored & (probes.cycle == joins))[stopped]
        joins, time = joins[stopped], time[stopped]
        exposure = cycles.exposure(edges, time) - cycles.exposure(
            edges, cycles.red[joins] - constants.end_lost_time_s
        )
        return _Stops(
            lanes * rows[stopped] + (lanes - 1) / 2,
            np.maximum(exposure, 0),
            time,
            time - cycles.green[joins],
            plain,
        )


def pose_problem(
    movement: Movement, probes: Probes, sight: Sight, calibration: Calibration, settings: Settings
) -> Problem:
    paper = settings.model == "paper"
    if not paper:
        calibrate(probes, movement.cycles, sight, calibration)
    movement, edges, shape = _choose_profile(movement, probes, settings)
    level = (
        STEADY
        if paper or probes.beyond_view.mean() > MOST_WAVES
        else fit_level(probes.arrival, movement.windows)
    )
    cycles, lanes = movement.cycles, movement.lanes
    stops = _Stops.of(movement, probes, calibration.constants, edges)

    red_s, cycle_s = cycles.typical
    before = level(stops.time) @ stops.exposure * shape.relative
    capacity = (
        lanes
        * green_capacity(cycles, calibration.constants).sum()
        / (cycles.end - cycles.red).sum()
    )
    seen_vps = len(probes) / movement.hours / 3600
    rough = float(
        max(
            min((stops.ahead.sum() + 1) / (before.sum() + red_s / 4), 1.1 * capacity),
            1.02 * seen_vps,
        )
    )
    time_share = np.diff(edges) * shape.relative
    leverage = before / before.sum() - time_share / time_share.sum() if before.sum() else 0 * before

    peak = rough * level.factor.max()
    span_s = np.quantile(cycles.green - cycles.red if paper else cycles.end - cycles.red, 0.98)
    mean = (
        peak * span_s * (min(shape.relative.max(), cycle_s / max(red_s, 1)) if paper else 1) + lanes
    )
    longest = np.quantile(stops.ahead, 0.995) if len(stops.ahead) else 0
    states = padded_states(
        max(mean + 4.5 * np.sqrt(mean) + 2, longest + 6 + (0 if paper else mean / 2))
    )
    problem = Problem(
        movement,
        paper,
        probes,
        calibration,
        edges,
        shape,
        level,
        Bunching(np.ones(len(before))),
        states,
        rough,
        float(peak / capacity),
        leverage,
    )
    return problem if paper or len(edges) == 2 else _with_bunching(problem, stops)


def _with_bunching(problem: Problem, stops: _Stops) -> Problem:
    movement, shape, edges, constants = (
        problem.movement,
        problem.shape,
        problem.edges,
        problem.calibration.constants,
    )
    cycles = movement.cycles
    if np.sum(~stops.plain) > MOST_CARRIED * len(problem.probes) + problem.probes.censored.sum():
        return problem  # residual queues would pass for surges
    used = stops.plain & (stops.into_green_s < 5)  # later on, only those who meet a long queue stop
    bunching = fit_bunching(
        stops.ahead[used],
        (stops.exposure @ shape.relative * problem.level(stops.time))[used],
        np.searchsorted(edges, cycles.phase(stops.time[used]), "right") - 1,
        np.diff(edges) * shape.relative * cycles.typical[1],
        np.clip(
            (shape.relative - 1) * problem.rough_vps * constants.headway_s / movement.lanes, 0, 1
        ),
        movement.lanes,
    )
    if not bunching.surge_variance:
        return replace(problem, bunching=bunching)
    heeded_s = max(float(np.quantile(stops.into_green_s[stops.plain], 0.93)), 0)
    cycles = cycles[inside(movement.windows, cycles.green)]
    opens, closes = (
        cycles.red - constants.end_lost_time_s,
        np.minimum(cycles.green + heeded_s, cycles.end - 5),
    )
    seconds = (
        np.maximum(cycles.exposure(edges, closes) - cycles.exposure(edges, opens), 0)
        @ shape.relative
    )
    due = seconds * len(problem.probes) / movement.hours / 3600
    level = with_surges(
        problem.level,
        problem.probes.arrival,
        np.stack([opens, closes], axis=1),
        due,
        bunching.surge_variance,
    )
    return replace(problem, level=level, bunching=replace(bunching, heeded_s=heeded_s))


def is_platooned(problem: Problem) -> bool:
    """Whether `auto` would find a profile."""
    return len(_choose_profile(problem.movement, problem.probes, Settings())[1]) > 2


def _choose_profile(
    movement: Movement, probes: Probes, settings: Settings
) -> tuple[Movement, Floats, Shape]:
    uniform = movement, np.array([0.0, 1.0]), Shape.uniform()
    if settings.arrivals == "uniform" or (
        settings.arrivals == "auto" and probes.beyond_view.mean() > MOST_WAVES
    ):
        return uniform
    edges = settings.edges(movement.cycles.typical[1])

    def fitted(cycles: Cycles) -> tuple[Movement, Floats, Shape]:
        counts = np.histogram(cycles.phase(probes.arrival), edges)[0].astype(float)
        return (
            replace(movement, cycles=cycles),
            edges,
            fit_shape(edges, counts, np.diff(edges), settings.arrivals == "smooth"),
        )

    clocks = [
        cycles for cycles in (movement.cycles, movement.cycles.with_rhythm()) if cycles is not None
    ]
    best = max(map(fitted, clocks), key=lambda option: option[2].log_evidence)
    return (
        uniform if settings.arrivals == "auto" and best[2].log_evidence < PLATOON_EVIDENCE else best
    )
