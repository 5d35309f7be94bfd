"""Performance measures over the hours observed, from the smoothed queues."""

import numpy as np
from scipy.special import betaincinv

from ptsjax.fitting.estimate import Interval
from ptsjax.fitting.problem import CycleQueues, Problem, Service, Solution
from ptsjax.inference.posterior import NODE_WEIGHTS, normal_score
from ptsjax.movement import Floats

ROUNDING_SD = 12**-0.5
"""Of a queue that is counted in whole vehicles, and a delay that is summed in whole seconds."""


def performance(
    problem: Problem, solution: Solution, queues: CycleQueues, services: list[Service], level: float
) -> dict[str, Interval]:
    """The nodes span the volume and all that moves with it. Other errors are added to theirs."""
    movement, greens, score = problem.movement, len(queues.green_start), normal_score(level)
    if not greens:
        return {}

    def sd(name: str) -> float:
        return (name in solution.constants and solution.constants[name].sd) or 0.0

    def over_nodes(values: Floats, *sds: float, most: float = np.inf) -> Interval:
        mean = float(NODE_WEIGHTS @ values)
        half = score * np.linalg.norm([np.sqrt(NODE_WEIGHTS @ (values - mean) ** 2), *sds])
        return Interval(mean, float(max(mean - half, 0)), float(min(mean + half, most)))

    count, typical = np.arange(problem.states), queues.at_green.mean(axis=1)
    tallest = np.array([np.interp(0.95, row, count + 0.5) for row in np.cumsum(typical, axis=1)])
    density = max(np.interp(tallest[1], count, typical[1]), 1e-3)
    tall_sd = np.hypot(np.sqrt(0.95 * 0.05 / greens) / density, ROUNDING_SD)
    space_m = np.array([each.constants.jam_spacing_m for each in services]) / movement.lanes

    failing = 1 - queues.left_over[:, :, 0]
    failing_sd = np.sqrt(np.sum(failing[1] * (1 - failing[1])) + 1) / greens

    cycles = movement.cycles[movement.cycles.at(queues.green_start)]
    per_green = np.array([_capacity(cycles.end - cycles.green, each).mean() for each in services])
    ratios = np.array([each.vehicles for each in services]) / (per_green * greens * movement.lanes)
    capacity_sd = sd("capacity_offset") / per_green[1]

    arrival, signal = problem.measured.passages.arrival, movement.cycles
    cycle = signal.at(arrival)
    on_green = int(np.sum((arrival >= signal.green[cycle]) & (arrival < signal.yellow[cycle])))
    tails = np.array([0.5, (1 - level) / 2, (1 + level) / 2])
    share = betaincinv(on_green + 0.5, len(arrival) - on_green + 0.5, tails)

    delay, delay_sd = np.array(
        [_mean_delay(problem, queues, *each) for each in enumerate(services)]
    ).T
    timing = [sd(name) for name in ("start_lost_time_s", "end_lost_time_s", "free_delay_s")]
    return {
        "mean_delay_s": over_nodes(
            delay, delay_sd[1], ROUNDING_SD, delay[1] * capacity_sd * failing[1].mean(), *timing
        ),
        "queue_95th_vehicles": over_nodes(tallest, tall_sd),
        "queue_95th_m": over_nodes(tallest * space_m, tall_sd * space_m[1]),
        "arrivals_on_green": Interval(*map(float, share)),
        "split_failure_rate": over_nodes(failing.mean(axis=1), failing_sd, most=1),
        "volume_to_capacity": over_nodes(ratios, ratios[1] * capacity_sd),
    }


def _capacity(green_s: Floats, service: Service) -> Floats:
    constants = service.constants
    effective_s = green_s - constants.start_lost_time_s - constants.end_lost_time_s
    return np.maximum(effective_s / constants.headway_s + service.capacity_offset, 0.5)


def _mean_delay(
    problem: Problem, queues: CycleQueues, node: int, service: Service
) -> tuple[float, float]:
    """The area under the point queue, per vehicle; and its error given the node."""
    movement, constants = problem.movement, service.constants
    cycles, count = (
        movement.cycles[movement.cycles.at(queues.green_start)],
        np.arange(problem.states),
    )
    red_s = cycles.green - cycles.red + constants.end_lost_time_s
    green_s = np.clip(cycles.end - cycles.green - constants.end_lost_time_s, 0, 600)
    typical_red, typical_cycle = movement.cycles.typical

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
    rate = service.vehicles / movement.hours / 3600 * relative(typical_red + second)
    fluid = count[:, None] + np.cumsum(rate) - rate / 2 - served
    area = np.cumsum(fluid * np.logical_and.accumulate(fluid > 0, axis=1), axis=1)
    by_count = area[:, np.round(green_s - 0.5).astype(int).clip(0)].T + np.outer(
        red_s * waited, count
    )
    pmf = queues.at_green[node]
    mean = np.sum(pmf * by_count, axis=1)
    total = np.sum(mean + queues.left_over[node] @ count * red_s * (1 - waited))
    variance = np.sum(np.sum(pmf * by_count**2, axis=1) - mean**2)
    return total / service.vehicles, np.sqrt(max(variance, 0)) / service.vehicles
