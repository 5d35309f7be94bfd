"""The hidden Markov model's passes, each one `lax.scan` over the stretches of time.

The hidden state is the kind of cycle and the queue. A model gives its `Moves` a block at a time,
so memory does not grow with the hours, and whole blocks of padding are skipped.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ptsjax.model.queue import before_service, correlate, predict, reversible_correlate

BLOCK = 128
State = Float[Array, "kinds states"]


class Moves(NamedTuple):
    """At each: add the stretch's unseen arrivals, take away `served`, then observe."""

    arrivals: Float[Array, "*moves kinds taps"]
    """The weight of each count, in each kind of cycle."""
    served: Int[Array, "*moves"]
    """Less the probe that joins, if any."""
    emission: Float[Array, "*moves states"]
    """P(what was seen | queue)."""
    opens: Bool[Array, "*moves"]
    """The kind of cycle is drawn anew, by the weights in `arrivals`."""
    reset: Bool[Array, "*moves"]
    """The queue is drawn anew too, from `initial`."""


class Chain(NamedTuple):
    initial: State
    """The same in every kind."""
    live: Bool[Array, " moves"]
    data: Any
    """A tree of arrays, with an entry for each move."""
    moves: Callable[[Any], Moves]
    """From any slice of `data`."""


def entering(chain: Chain, queue: State, move: Moves) -> State:
    """The state with which a stretch starts, from that with which the one before ended."""
    merged = jnp.where(move.opens, queue.sum(axis=0, keepdims=True), queue)
    return jnp.where(move.reset, chain.initial, merged)


def advance(queue: State, move: Moves) -> State:
    return jax.vmap(predict, (0, 0, None))(queue, move.arrivals, move.served) * move.emission[None]


def retreat(future: State, move: Moves, correlate: Callable[..., Array] = correlate) -> State:
    """P(this and later observations | the state with which the stretch starts)."""
    window = jax.vmap(before_service, (0, None))(future * move.emission[None], move.served)
    return jax.vmap(correlate)(window, move.arrivals)


def _scaled(weights: Array) -> tuple[Array, Array]:
    # The scale only guards against underflow, so it carries no slope. Impossible data keeps its
    # zeros, and the likelihood is then -inf and not NaN.
    total = lax.stop_gradient(weights.sum())
    total = jnp.where(total > 0, total, 1)
    return weights * (1 / total), total


def step_back(
    initial: State, future: State, move: Moves, correlate: Callable[..., Array]
) -> tuple[State, Array]:
    earlier = retreat(future, move, correlate)
    merged = jnp.where(move.opens, earlier.sum(axis=0, keepdims=True), earlier)
    return _scaled(jnp.where(move.reset, jnp.sum(earlier * initial), merged))


def _scan(
    chain: Chain, step: Callable[[State, Moves], Any], start: State, idle: Array, reverse: bool
) -> tuple[State, Array]:
    """`idle` is what `step` gives for padding."""

    # Twice: otherwise a gradient keeps a block's intermediate values for padding too.
    @jax.checkpoint
    def run(state: State, block: Any) -> Any:
        return lax.scan(step, state, chain.moves(block), reverse=reverse)

    def skip(state: State, _: Any) -> Any:
        return state, jnp.broadcast_to(idle, (BLOCK, *idle.shape))

    @jax.checkpoint
    def visit(state: State, block: Any) -> Any:
        return lax.cond(block[0].any(), run, skip, state, block[1])

    blocks = jax.tree.map(
        lambda leaf: jnp.reshape(leaf, (-1, BLOCK, *leaf.shape[1:])), (chain.live, chain.data)
    )
    end, outputs = lax.scan(visit, start, blocks, reverse=reverse)
    return end, outputs.reshape(-1, *idle.shape)


def log_evidence(chain: Chain, forward_mode: bool = False) -> Float[Array, ""]:
    """log P(all observations). Going backwards needs no sums at the queue's two boundaries."""

    def step(future: State, move: Moves) -> Any:
        return step_back(
            chain.initial, future, move, correlate if forward_mode else reversible_correlate
        )

    ones = jnp.ones_like(chain.initial)
    first, scales = _scan(chain, step, ones, ones[0, 0], reverse=True)
    # Summed outside the scan: a float32 carry would lose nats.
    return jnp.log(scales).sum(dtype=float) + jnp.log(first[0, 0])


def filtered(chain: Chain) -> Float[Array, "moves kinds states"]:
    """P(state after each move | observations so far)."""

    def step(queue: State, move: Moves) -> Any:
        queue = _scaled(advance(entering(chain, queue, move), move))[0]
        return queue, queue

    initial = jnp.asarray(chain.initial)
    return _scan(chain, step, initial, initial, reverse=False)[1]


def futures(chain: Chain) -> Float[Array, "moves kinds states"]:
    """P(later observations | state after each move), each up to a factor."""

    def step(future: State, move: Moves) -> Any:
        return step_back(chain.initial, future, move, correlate)[0], future

    ones = jnp.ones_like(chain.initial)
    return _scan(chain, step, ones, ones, reverse=True)[1]


def queue_distribution(joint: Float[Array, "*moves kinds states"]) -> Float[Array, "*moves states"]:
    queue = joint.sum(axis=-2)
    total = queue.sum(axis=-1, keepdims=True)
    return queue / jnp.where(total > 0, total, 1)
