"""Algorithm 1 of the paper in plain NumPy: slow, literal, and sharing no code with the engine."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

Vector = NDArray[np.float64]


def stop_likelihood(observed: int, states: int, sigma: float, stray_share: float) -> Vector:
    """P(observed point queue | each true queue): a truncated Gaussian, plus stray stops."""
    half_width = int(np.ceil(3 * sigma))
    total = sum(np.exp(-0.5 * (c / sigma) ** 2) for c in range(-half_width, half_width + 1))
    kernel = np.zeros(states)
    for queue in range(states):
        if abs(queue - observed) <= half_width:
            kernel[queue] = np.exp(-0.5 * ((queue - observed) / sigma) ** 2) / total
    return (1 - stray_share) * kernel + stray_share / 50


def transition(queue: Vector, arrival: float, green: bool) -> Vector:
    """One step: a vehicle may arrive, then one leaves on green. The last state holds the rest."""
    joined = np.append(queue * (1 - arrival), 0.0)
    joined[1:] += queue * arrival
    if green:
        return np.append(joined[0] + joined[1], joined[2:])
    return np.append(joined[:-2], joined[-2] + joined[-1])


def algorithm_1(
    arrival: Sequence[float] | Vector,
    penetration: float,
    green: Sequence[bool] | NDArray[np.bool_],
    probe: Sequence[bool] | NDArray[np.bool_],
    stops: dict[int, Vector],
    initial: Vector,
) -> tuple[float, Vector]:
    """The log-likelihood of one day, and P(queue at t | observations up to t) for every step.

    `stops` maps a step to the likelihood of what was seen there, for each queue length.
    """
    queue, log_likelihood, filtered = initial, 0.0, []
    for step, (rate, is_green, is_probe) in enumerate(zip(arrival, green, probe, strict=True)):
        if is_probe:
            log_likelihood += np.log(rate * penetration)
            queue = transition(queue, 1.0, is_green)
        else:
            log_likelihood += np.log(1 - rate * penetration)
            queue = transition(queue, rate * (1 - penetration) / (1 - rate * penetration), is_green)
        if step in stops:
            queue = queue * stops[step]
            log_likelihood += np.log(queue.sum())
            queue = queue / queue.sum()
        filtered.append(queue)
    return float(log_likelihood), np.array(filtered)
