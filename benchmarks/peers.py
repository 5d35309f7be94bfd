"""Other ways to compute the paper's likelihood, on the same steps and the same queue states."""

from collections.abc import Callable
from functools import cache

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


@cache
def _loops(states: int) -> tuple[Callable, Callable]:
    """Compiled for one number of states, so that LLVM unrolls and vectorises the steps whole.

    A queue of k is at index k + 1, between two cells that stay zero.
    """

    @numba.njit(fastmath=True, inline="always")
    def advance(queue: np.ndarray, out: np.ndarray, joins: float, green: bool) -> None:
        stays = 1 - joins
        if green:
            for k in range(1, states + 1):
                out[k] = queue[k] * joins + queue[k + 1] * stays
            out[1] += queue[1] * stays
        else:
            for k in range(1, states + 1):
                out[k] = queue[k - 1] * joins + queue[k] * stays
            out[states] += queue[states] * joins

    @numba.njit(fastmath=True, inline="always")
    def observe(queue: np.ndarray, weights: np.ndarray, row: int) -> float:
        evidence = 0.0
        for k in range(states):
            queue[k + 1] *= weights[row, k]
            evidence += queue[k + 1]
        for k in range(1, states + 1):
            queue[k] *= 1 / evidence
        return evidence

    @numba.njit(parallel=True, fastmath=True)
    def many(
        green: np.ndarray, kind: np.ndarray, row: np.ndarray, emission: np.ndarray, odds: np.ndarray
    ) -> np.ndarray:
        values = np.zeros(len(odds))
        for point in numba.prange(len(odds)):
            queue, out, total = np.zeros(states + 2), np.zeros(states + 2), 0.0
            queue[1] = 1.0
            # Two steps a pass: swapping the arrays would count references at every step.
            for step in range(0, len(green), 2):
                advance(queue, out, odds[point, kind[step]], green[step])
                if row[step]:
                    total += np.log(observe(out, emission, row[step]))
                if step + 1 < len(green):
                    advance(out, queue, odds[point, kind[step + 1]], green[step + 1])
                    if row[step + 1]:
                        total += np.log(observe(queue, emission, row[step + 1]))
            values[point] = total
        return values

    @numba.njit(fastmath=True)
    def forward_backward(
        green: np.ndarray, joins: np.ndarray, row: np.ndarray, emission: np.ndarray
    ) -> np.ndarray:
        count = len(green)
        queues, evidence, slopes = (
            np.zeros((count + 1, states + 2)),
            np.ones(count),
            np.zeros(count),
        )
        queues[0, 1] = 1
        for step in range(count):
            advance(queues[step], queues[step + 1], joins[step], green[step])
            if row[step]:
                evidence[step] = observe(queues[step + 1], emission, row[step])
        future, joined = np.ones(states), np.ones(states + 1)
        for step in range(count - 1, -1, -1):
            if row[step]:
                for k in range(states):
                    future[k] *= emission[row[step], k] / evidence[step]
            joined[0], joined[states] = future[0], future[states - 1]
            if green[step]:
                for k in range(states):
                    joined[k + 1] = future[k]
            else:
                for k in range(states):
                    joined[k] = future[k]
            slope, chance = 0.0, joins[step]
            for k in range(states):
                rise = joined[k + 1] - joined[k]
                slope += queues[step, k + 1] * rise
                future[k] = joined[k] + chance * rise
            slopes[step] = slope
        return slopes

    return many, forward_backward


def numba_loop(steps: Steps, arrival: np.ndarray, share: np.ndarray) -> np.ndarray:
    """One day with uniform arrivals: threaded over points, vectorised over states."""
    probes, observed, seen = steps.probe.sum(), (~steps.warm_up).sum(), arrival * share
    unseen = (arrival - seen) / (1 - seen)
    odds = np.column_stack([unseen, unseen + (1 - unseen) * probes / observed, 1 + 0 * seen])
    kind = np.where(steps.probe, 2, steps.warm_up).astype(np.uint8)
    many = _loops(steps.emission.shape[1])[0]
    queue_term = many(steps.green, kind, steps.observation, steps.emission, odds)
    return queue_term + probes * np.log(seen) + (observed - probes) * np.log1p(-seen)


def numba_gradient(steps: Steps, arrival: np.ndarray, share: float) -> np.ndarray:
    """The gradient in each bin's arrival rate, then in penetration."""
    probes, observed = (
        np.bincount(steps.bin, weights, len(arrival)) for weights in (steps.probe, ~steps.warm_up)
    )
    seen, missed = arrival * share, (1 - probes / observed)[steps.bin]
    unseen = ((arrival - seen) / (1 - seen))[steps.bin]
    joins = np.where(steps.probe, 1, np.where(steps.warm_up, 1 - missed * (1 - unseen), unseen))
    forward_backward = _loops(steps.emission.shape[1])[1]
    slopes = forward_backward(steps.green, joins, steps.observation, steps.emission)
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
