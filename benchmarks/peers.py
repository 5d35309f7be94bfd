"""Other ways to compute the paper's likelihood, on the same steps and the same queue states."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numba
import numpy as np

from ptsjax.fitting.prepare import pose_problem
from ptsjax.inference.driver import run
from ptsjax.model.stepwise import Steps
from ptsjax.movement import Movement
from ptsjax.passages.facts import measure_movement
from ptsjax.passages.paper import PaperEncoding
from ptsjax.reference import algorithm_1, transition
from ptsjax.settings import Settings


def paper_encoding(movement: Movement, arrivals: str = "uniform") -> PaperEncoding:
    settings = Settings(model="paper", arrivals=arrivals)
    return run(pose_problem(movement, measure_movement(movement), settings)).encode()


@numba.njit(fastmath=True, inline="always")
def _step(queue: np.ndarray, out: np.ndarray, joins: float, green: bool) -> None:
    last = len(queue) - 1
    if green:
        for k in range(last):
            out[k] = queue[k] * joins + queue[k + 1] * (1 - joins)
        out[0] += queue[0] * (1 - joins)
        out[last] = queue[last] * joins
    else:
        out[0] = queue[0] * (1 - joins)
        for k in range(last):
            out[k + 1] = queue[k] * joins + queue[k + 1] * (1 - joins)
        out[last] += queue[last] * joins


@numba.njit(parallel=True, fastmath=True)
def _many(
    green: np.ndarray,
    probe: np.ndarray,
    warm: int,
    row: np.ndarray,
    emission: np.ndarray,
    arrival: np.ndarray,
    share: np.ndarray,
) -> np.ndarray:
    probes, observed, values = probe.sum(), len(green) - warm, np.empty(len(arrival))
    for point in numba.prange(len(arrival)):
        seen = arrival[point] * share[point]
        unseen = (arrival[point] - seen) / (1 - seen)
        early = unseen + (1 - unseen) * probes / observed
        queue, out = np.zeros(emission.shape[1]), np.zeros(emission.shape[1])
        queue[0], total = 1.0, probes * np.log(seen) + (observed - probes) * np.log1p(-seen)
        for step in range(len(green)):
            _step(queue, out, 1.0 if probe[step] else early if step < warm else unseen, green[step])
            queue, out = out, queue
            if row[step]:
                evidence = 0.0
                for k in range(len(queue)):
                    queue[k] *= emission[row[step], k]
                    evidence += queue[k]
                for k in range(len(queue)):
                    queue[k] *= 1 / evidence
                total += np.log(evidence)
        values[point] = total
    return values


def numba_loop(steps: Steps, arrival: np.ndarray, share: np.ndarray) -> np.ndarray:
    """One day with uniform arrivals: threaded over points, vectorised over states."""
    return _many(
        steps.green,
        steps.probe,
        int(steps.warm_up.sum()),
        steps.observation,
        steps.emission,
        arrival,
        share,
    )


@numba.njit(fastmath=True)
def _forward_backward(
    green: np.ndarray, joins: np.ndarray, row: np.ndarray, emission: np.ndarray
) -> tuple[float, np.ndarray]:
    count, states = len(green), emission.shape[1]
    queues, evidence, slopes = np.zeros((count + 1, states)), np.ones(count), np.zeros(count)
    queues[0, 0] = 1
    for step in range(count):
        _step(queues[step], queues[step + 1], joins[step], green[step])
        if row[step]:
            queues[step + 1] *= emission[row[step]]
            evidence[step] = queues[step + 1].sum()
            queues[step + 1] /= evidence[step]
    future, joined = np.ones(states), np.ones(states + 1)
    for step in range(count - 1, -1, -1):
        if row[step]:
            future *= emission[row[step]] / evidence[step]
        shift = 1 if green[step] else 0
        for k in range(states):
            joined[k + shift] = future[k]
        joined[0], joined[states] = future[0], future[states - 1]
        slope = 0.0
        for k in range(states):
            slope += queues[step, k] * (joined[k + 1] - joined[k])
            future[k] = joined[k] + joins[step] * (joined[k + 1] - joined[k])
        slopes[step] = slope
    return np.log(evidence[evidence != 1]).sum(), slopes


def numba_gradient(steps: Steps, arrival: np.ndarray, share: float) -> np.ndarray:
    """The gradient in each bin's arrival rate, then in penetration."""
    probes, observed = (
        np.bincount(steps.bin, weights, len(arrival)) for weights in (steps.probe, ~steps.warm_up)
    )
    seen, missed = arrival * share, (1 - probes / observed)[steps.bin]
    unseen = ((arrival - seen) / (1 - seen))[steps.bin]
    joins = np.where(steps.probe, 1, np.where(steps.warm_up, 1 - missed * (1 - unseen), unseen))
    slopes = _forward_backward(steps.green, joins, steps.observation, steps.emission)[1]
    by_unseen = (
        np.bincount(
            steps.bin, slopes * ~steps.probe * np.where(steps.warm_up, missed, 1), len(arrival)
        )
        / (1 - seen) ** 2
    )
    by_seen = probes / seen - (observed - probes) / (1 - seen)
    return np.append(
        by_seen * share + by_unseen * (1 - share),
        by_seen @ arrival - by_unseen @ (arrival * (1 - arrival)),
    )


def numpy_reference(steps: Steps, arrival: float, share: float) -> float:
    day, queue = ~steps.warm_up, np.eye(steps.emission.shape[1])[0]
    unseen = arrival * (1 - share) / (1 - arrival * share)
    for green in steps.green[~day]:
        queue = transition(queue, unseen + (1 - unseen) * steps.probe[day].mean(), green)
    stops = {step: steps.emission[row] for step, row in enumerate(steps.observation[day]) if row}
    return algorithm_1(
        np.full(day.sum(), arrival), share, steps.green[day], steps.probe[day], stops, queue
    )[0]


def dynamax_filter(steps: Steps) -> Callable[[jax.Array, jax.Array], jax.Array]:
    """Dense matrices, chosen by step: red or green, for a probe, an unseen step or the warm-up."""
    from dynamax.hidden_markov_model import hmm_filter

    states, probes, observed = steps.emission.shape[1], steps.probe.sum(), (~steps.warm_up).sum()
    ends = np.array(
        [
            [[transition(row, joins, green) for row in np.eye(states)] for joins in (0.0, 1.0)]
            for green in (False, True)
        ]
    )
    kind = jnp.asarray(3 * steps.green + np.where(steps.probe, 2, steps.warm_up))
    log_emission = np.log(steps.emission)[steps.observation]

    def log_likelihood(arrival: jax.Array, share: jax.Array) -> jax.Array:
        seen = arrival * share
        unseen = (arrival - seen) / (1 - seen)
        joins = jnp.array([unseen, unseen + (1 - unseen) * probes / observed, 1])[
            None, :, None, None
        ]
        matrices = (ends[:, :1] * (1 - joins) + ends[:, 1:] * joins).reshape(6, states, states)
        result = hmm_filter(
            matrices[kind[0], 0], None, log_emission, lambda step: matrices[kind[step + 1]]
        )
        return (
            result.marginal_loglik + probes * jnp.log(seen) + (observed - probes) * jnp.log1p(-seen)
        )

    return log_likelihood
