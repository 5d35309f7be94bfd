"""Performance measures over the hours observed, from the smoothed queues."""

import numpy as np
from scipy.special import betaincinv

from ptsjax.encoding.observation import green_capacity
from ptsjax.fitting.estimate import Interval
from ptsjax.fitting.solve import Solved
from ptsjax.inference.posterior import NODE_WEIGHTS, Posterior, normal_score
from ptsjax.movement import Floats, inside

DELAY_FLOOR_S = 0.5
"""The error of treating a queue as a fluid and every free vehicle as undelayed."""


def performance(
    solved: Solved, posterior: Posterior, states: Floats, level: float
) -> dict[str, Interval]:
    """`states` is the smoothed queue at the three nodes, as [nodes, events, states]."""
    problem, timeline = solved.problem, solved.encoding.timeline
    movement, calibration = problem.movement, problem.calibration
    constants, cycles, score = calibration.constants, movement.cycles, normal_score(level)
    at_green, residual = (
        states[:, timeline.green_start],
        states[:, timeline.green_end & timeline.observed],
    )
    if not at_green.shape[1] or not residual.shape[1]:
        return {}
    spacing_sd = calibration.sd.get("jam_spacing_m", 0) / constants.jam_spacing_m

    def over_nodes(values: Floats, *sds: float, most: float = np.inf) -> Interval:
        mean = float(NODE_WEIGHTS @ values)
        # The nodes hold the calibration fixed on the grid, so its error stretches their spread.
        stretch = np.hypot(1, solved.calibration_sd / solved.curve.sd)
        half = score * np.linalg.norm(
            [stretch * np.sqrt(NODE_WEIGHTS @ (values - mean) ** 2), *sds]
        )
        return Interval(mean, float(max(mean - half, 0)), float(min(mean + half, most)))

    greens = at_green.shape[1]
    count = np.arange(states.shape[2])
    total = np.cumsum(at_green.mean(axis=1), axis=1)
    tallest = np.array([np.interp(0.95, row, count + 0.5) for row in total])
    density = max(np.interp(tallest[1], count, at_green[1].mean(axis=0)), 1e-3)
    tall_sd = np.hypot(np.sqrt(0.95 * 0.05 / greens) / density, 0.3)
    vehicles = over_nodes(tallest, tall_sd, spacing_sd * tallest[1])
    metres = over_nodes(tallest, tall_sd)

    failing = 1 - residual[:, :, 0]
    failing_sd = np.sqrt(np.sum(failing[1] * (1 - failing[1])) + 1) / failing.shape[1]

    shown = inside(movement.windows, cycles.green)
    capacity = movement.lanes * green_capacity(cycles, constants)[shown].sum() / movement.hours
    per_green = capacity * movement.hours / movement.lanes / greens
    capacity_sd = calibration.sd.get("capacity_offset", 0) / per_green
    volume = posterior.volume_vph.estimate
    low, high = (
        score**2 * capacity_sd**2
        + np.log(np.array(posterior.volume_vph.interval(level)) / volume) ** 2
    ) ** 0.5
    ratio = float(volume / capacity)

    arrival = problem.probes.arrival
    cycle = cycles.at(arrival)
    on_green = int(np.sum((arrival >= cycles.green[cycle]) & (arrival < cycles.yellow[cycle])))
    share = betaincinv(
        on_green + 0.5,
        len(arrival) - on_green + 0.5,
        np.array([0.5, (1 - level) / 2, (1 + level) / 2]),
    )

    delay, delay_sd = _mean_delay(solved, posterior, states)
    timing = [calibration.sd.get(name, 0) / 2 for name in ("start_lost_time_s", "end_lost_time_s")]
    return {
        "mean_delay_s": over_nodes(
            delay, delay_sd, DELAY_FLOOR_S, delay[1] * capacity_sd * failing[1].mean(), *timing
        ),
        "queue_95th_vehicles": vehicles,
        "queue_95th_m": Interval(
            *(value * constants.jam_spacing_m / movement.lanes for value in metres)
        ),
        "arrivals_on_green": Interval(*map(float, share)),
        "split_failure_rate": over_nodes(
            failing.mean(axis=1),
            failing_sd,
            0.2 * failing[1].mean() * (1 - failing[1].mean()),
            most=1,
        ),
        "volume_to_capacity": Interval(
            ratio, float(ratio * np.exp(-low)), float(ratio * np.exp(high))
        ),
    }


def _mean_delay(solved: Solved, posterior: Posterior, states: Floats) -> tuple[Floats, float]:
    """The area under the point queue, per vehicle, at each node; and its error given the node."""
    problem, timeline, events = solved.problem, solved.encoding.timeline, solved.encoding.events
    movement, constants = problem.movement, problem.calibration.constants
    cycles = movement.cycles
    cycle = cycles.at(solved.encoding.green_starts)
    red_s = cycles.green[cycle] - cycles.red[cycle] + constants.end_lost_time_s
    green_s = np.clip(cycles.end[cycle] - cycles.green[cycle] - constants.end_lost_time_s, 0, 600)
    starts = np.flatnonzero(timeline.green_start)
    ends = np.flatnonzero(timeline.green_end)
    count = np.arange(states.shape[2])
    left_over = states[:, ends[np.maximum(np.searchsorted(ends, starts) - 1, 0)]] @ count

    typical_red, typical_cycle = cycles.typical

    def relative(seconds: Floats) -> Floats:
        return problem.shape.relative[
            np.searchsorted(problem.edges, seconds / typical_cycle % 1, "right") - 1
        ]

    progress = (np.arange(100) + 0.5) / 100
    waited = np.average(1 - progress, weights=relative(progress * typical_red) + 1e-9)
    second = np.arange(int(green_s.max()) + 1) + 0.5
    served = (
        np.maximum(second - constants.start_lost_time_s, 0) * movement.lanes / constants.headway_s
    )
    observed = np.asarray(events.observed)
    unseen_steps = observed - np.asarray(events.probes) * events.binary
    vehicles = len(problem.probes) + posterior.unseen @ unseen_steps
    delays, variance = np.zeros(len(vehicles)), 0.0
    for node, total in enumerate(vehicles):
        rate = total / movement.hours / 3600 * relative(typical_red + second)
        fluid = count[:, None] + np.cumsum(rate) - rate / 2 - served
        area = np.cumsum(fluid * np.logical_and.accumulate(fluid > 0, axis=1), axis=1)
        by_count = area[:, np.round(green_s - 0.5).astype(int).clip(0)].T + np.outer(
            red_s * waited, count
        )
        pmf = states[node, starts]
        mean = np.sum(pmf * by_count, axis=1)
        delays[node] = np.sum(mean + left_over[node] * red_s * (1 - waited)) / total
        if node == 1:
            variance = np.sum(np.sum(pmf * by_count**2, axis=1) - mean**2) / total**2
    return delays, float(np.sqrt(max(variance, 0)))
