"""Performance measures over the hours observed, from the smoothed queues."""

import numpy as np
from scipy.special import betaincinv, factorial, ndtri, stdtrit

from ptsjax.fitting.checks import MOST_BEYOND_VIEW
from ptsjax.fitting.estimate import Interval
from ptsjax.fitting.problem import CycleQueues, Known, Problem, Service
from ptsjax.fitting.summaries import lanes_error
from ptsjax.inference.posterior import NODE_WEIGHTS, normal_score
from ptsjax.movement import Flags, Floats

ROUNDING_SD = 12**-0.5
"""Of a queue that is counted in whole vehicles, and a delay that is summed in whole seconds."""
STANDING_DELAY_S = 6.0
"""A vehicle that is held up for less only slows down: a halt and a start cost this much."""
GAP_M = 2.0
"""Between standing cars. The last one's space ends this far behind it."""
FREE_FLOW_ERROR_S = 1.5
"""Of the time that a probe would have taken with no signal. It does not average out."""


def performance(
    problem: Problem,
    constants: dict[str, Known],
    queues: CycleQueues,
    services: list[Service],
    level: float,
) -> dict[str, Interval]:
    """The nodes span the volume and all that moves with it. Other errors are added to theirs."""
    movement, greens, score = problem.movement, len(queues.green_start), normal_score(level)
    if not greens:
        return {}

    def sd(name: str) -> float:
        return (name in constants and constants[name].sd) or 0.0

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
    on_green = (arrival >= signal.green[cycle]) & (arrival < signal.yellow[cycle])
    farthest = np.array([_back_of_queue(problem, queues, *each) for each in enumerate(services)])

    delay, delay_sd = np.array(
        [_mean_delay(problem, queues, *each) for each in enumerate(services)]
    ).T
    timing = [sd(name) for name in ("start_lost_time_s", "end_lost_time_s", "free_delay_s")]
    guess = lanes_error(movement)
    row_sd = ROUNDING_SD * space_m[1] * movement.lanes
    back = over_nodes(farthest, tall_sd * space_m[1], row_sd, guess * farthest[1])
    if problem.measured.passages.beyond_view.mean() > MOST_BEYOND_VIEW:
        seen_m = problem.measured.sight.stretch_m  # nothing shows how much further it reaches
        back = Interval(min(back.estimate, seen_m), min(back.low, seen_m), back.high)
    return {
        "mean_delay_s": over_nodes(
            delay, delay_sd[1], ROUNDING_SD, delay[1] * capacity_sd * failing[1].mean(), *timing
        ),
        "queue_95th_vehicles": over_nodes(tallest, tall_sd, guess * tallest[1]),
        "queue_95th_m": over_nodes(
            tallest * space_m, tall_sd * space_m[1], guess * tallest[1] * space_m[1]
        ),
        "back_of_queue_95th_m": back,
        "arrivals_on_green": _share(on_green, level),
        "split_failure_rate": over_nodes(failing.mean(axis=1), failing_sd, most=1),
        "volume_to_capacity": over_nodes(ratios, ratios[1] * capacity_sd, ratios[1] * guess),
    }


def probe_measures(delay_s: Floats, on_green: Floats, level: float) -> dict[str, Interval]:
    """What the probes show with no model of the queue. NaN stands for what is unknown."""
    delay_s, on_green = delay_s[np.isfinite(delay_s)], on_green[np.isfinite(on_green)]
    found = {"arrivals_on_green": _share(on_green > 0, level)} if len(on_green) else {}
    if len(delay_s) < 2:
        return found
    error = np.hypot(delay_s.std(ddof=1) / np.sqrt(len(delay_s)), FREE_FLOW_ERROR_S)
    mean, half = (
        max(float(delay_s.mean()), 0),
        float(stdtrit(len(delay_s) - 1, (1 + level) / 2) * error),
    )
    return found | {"mean_delay_s": Interval(mean, max(mean - half, 0), mean + half)}


def _share(flags: Flags, level: float) -> Interval:
    tails = np.array([0.5, (1 - level) / 2, (1 + level) / 2])
    return Interval(*betaincinv(flags.sum() + 0.5, (~flags).sum() + 0.5, tails).tolist())


def _rate_on_green(problem: Problem, service: Service, second: Floats) -> Floats:
    """Arrivals a second, at times from the start of green."""
    red_s, cycle_s = problem.movement.cycles.typical
    bins = np.searchsorted(problem.edges, (red_s + second) / cycle_s % 1, "right") - 1
    return service.vehicles / problem.movement.hours / 3600 * problem.shape.relative[bins]


def _back_of_queue(problem: Problem, queues: CycleQueues, node: int, service: Service) -> float:
    """The queue goes on growing at its back until the start-up wave gets there.

    Each second of green is followed in turn: who arrives while the queue ahead still holds them up
    for long enough stands, and lengthens it.
    """
    constants, lanes, count = service.constants, problem.movement.lanes, np.arange(problem.states)
    red_s, cycle_s = problem.movement.cycles.typical
    second = np.arange(min(cycle_s - red_s, 600)) + 0.5
    growing, ended = queues.at_green[node].mean(axis=0), np.zeros(len(count))
    for time, rate in zip(second, _rate_on_green(problem, service, second), strict=True):
        turn_s = constants.start_lost_time_s + (count / lanes + 0.5) * constants.headway_s
        holds = turn_s - time > STANDING_DELAY_S
        ended += growing * ~holds
        growing = np.convolve(
            growing * holds, np.exp(-rate) * rate ** count[:8] / factorial(count[:8])
        )[: len(count)]
    rows = count / lanes
    # The longest lane is ahead of the mean, by as much as drivers let lanes differ.
    imbalance = np.minimum(rows, -0.5 / np.log(max(service.lane_disorder, 1e-9)))
    rows = rows + np.sqrt(imbalance) * ndtri((lanes - 0.375) / (lanes + 0.25))
    rows = np.interp(0.95, np.cumsum(ended + growing), rows + 0.5 / lanes)
    return float(max(constants.stop_bar_offset_m + rows * constants.jam_spacing_m - GAP_M, 0))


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
    rate = _rate_on_green(problem, service, second)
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
