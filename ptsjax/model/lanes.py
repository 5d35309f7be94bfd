"""Which row a vehicle ends in, given how many are ahead of it over all lanes."""

from functools import lru_cache

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import expit

from ptsjax.movement import Floats

_LOGIT_STEP = 0.5
_LOGITS = np.arange(-7, 5.1, _LOGIT_STEP)
_FOLLOWED = 40
"""Vehicles. Longer queues keep the imbalance that the lanes have by then."""
OVERTAKING_SHARE = 0.03
"""The chance, in each direction, that timing error swaps a probe with its neighbour."""


@lru_cache(maxsize=16)
def lane_tables(lanes: int) -> Floats:
    """P(row | vehicles ahead) for each disorder, by following every way the lanes can fill."""
    ahead = _FOLLOWED
    disorder = expit(_LOGITS)[:, None, None]
    table = np.zeros((len(_LOGITS), ahead, ahead))
    lengths, weight = np.zeros((1, lanes), int), np.ones((len(_LOGITS), 1))
    for count in range(ahead):
        odds = disorder ** (lengths - lengths[:, :1])
        joins = (weight[..., None] * odds / odds.sum(axis=2, keepdims=True)).reshape(
            len(weight), -1
        )
        np.add.at(table[:, count].T, lengths.ravel(), joins.T)
        grown = np.sort(lengths[:, None] + np.eye(lanes, dtype=int), axis=2).reshape(-1, lanes)
        lengths, index = np.unique(grown, axis=0, return_inverse=True)
        weight = np.zeros((len(_LOGITS), len(lengths)))
        np.add.at(weight.T, index.ravel(), joins.T)
        likely = weight.max(axis=0) > 1e-7
        lengths, weight = lengths[likely], weight[:, likely]
    return table


def row_table(
    tables: Array, lanes: Array, disorder: Array, states: int
) -> Float[Array, "ahead rows"]:
    """P(row | vehicles ahead). Neighbouring tables are blended, so it is smooth in the disorder."""
    apart = (jnp.log(disorder / (1 - disorder)) - _LOGITS.astype(tables.dtype)) / _LOGIT_STEP
    exact = jnp.tensordot(jax.nn.softmax(-(apart**2)), tables, 1)
    count = jnp.arange(states)
    further = jnp.maximum((count - _FOLLOWED) // lanes + 1, 0)
    row = count[None] - further[:, None]
    table = exact[(count - further * lanes)[:, None], jnp.clip(row, 0, _FOLLOWED - 1)]
    return jnp.where((row >= 0) & (row < _FOLLOWED), table, 0)


def rows_by_queue(table: Float[Array, "ahead rows"]) -> Float[Array, "2 states rows"]:
    """P(row | the queue with the probe in it): for a probe that has just joined, and for one that
    joined at an unknown time, and so is equally likely in any place.
    """
    # A vehicle that is alone has nobody to swap with.
    swaps = OVERTAKING_SHARE * jnp.diff(table[1:], axis=0)
    table = table + jnp.pad(swaps, ((1, 1), (0, 0))) - jnp.pad(swaps, ((2, 0), (0, 0)))
    anywhere = jnp.cumsum(table, axis=0) / jnp.arange(1, len(table) + 1)[:, None]
    return jnp.pad(jnp.stack([table, anywhere])[:, :-1], ((0, 0), (1, 0), (0, 0)))
