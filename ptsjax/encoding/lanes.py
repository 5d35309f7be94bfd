"""Which row a vehicle ends in, given how many are ahead of it over all lanes."""

from functools import lru_cache

import numpy as np
from scipy.special import expit, logit

from ptsjax.movement import Floats

_LOGITS = np.linspace(-6, 6, 49)


@lru_cache(maxsize=16)
def _exact_rows(lanes: int) -> Floats:
    """P(row | vehicles ahead) for each disorder, by following every way the lanes can fill."""
    ahead = lanes * max(2, 40 // lanes)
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


def row_count(lanes: int, states: int) -> int:
    return min(states, states // lanes + 8)


def row_table(lanes: int, disorder: float, states: int) -> Floats:
    """P(row | n vehicles ahead), as [n, row]. Long queues keep the last exact imbalance."""
    if lanes == 1:
        return np.eye(states)
    tables = _exact_rows(lanes)
    position = np.interp(logit(disorder), _LOGITS, np.arange(len(_LOGITS)))
    low = min(int(position), len(_LOGITS) - 2)
    exact = tables[low] + (position - low) * (tables[low + 1] - tables[low])
    count = np.arange(states)
    extra_rows = np.maximum((count - len(exact)) // lanes + 1, 0)
    row = np.arange(row_count(lanes, states))[None] - extra_rows[:, None]
    table = exact[(count - extra_rows * lanes)[:, None], np.clip(row, 0, len(exact) - 1)]
    return np.where((row >= 0) & (row < len(exact)), table, 0)
