"""The district model's data, from what each lane group passed up."""

from typing import Any, NamedTuple

import numpy as np
import polars as pl
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.special import digamma, polygamma

from ptsjax.errors import Cause
from ptsjax.fitting.estimate import Estimate
from ptsjax.model.district import Queues, Turns
from ptsjax.model.priors import BELIEFS
from ptsjax.movement import Flags, Floats

BLOCK = 64
"""Turns are correlated within blocks of this many neighbours, so the cost is linear in them."""
ONE_JOURNEY_S = 1200.0
"""An id that is seen again within this time is still on its way."""


class Turn(NamedTuple):
    """A movement, or with no name the lane group's other probes."""

    group: int
    name: str | None
    probes: Flags

    @property
    def size(self) -> int:
        return int(self.probes.sum())


def list_turns(groups: list[Estimate]) -> tuple[list[Turn], Floats]:
    """With those that share probes side by side, and the roots of their correlation."""
    turns = []
    for index, group in enumerate(groups):
        marks = group.arrays["marks"]
        named = zip((*group.turns, None), (*marks, ~marks.any(axis=0)), strict=True)
        turns += [Turn(index, name, np.asarray(probes)) for name, probes in named if probes.any()]
    passages = pl.concat(
        pl.DataFrame(
            {name: groups[turn.group].arrays[name][turn.probes] for name in ("vehicle", "arrival")}
        ).with_columns(turn=pl.lit(index))
        for index, turn in enumerate(turns)
    ).sort("vehicle", "arrival")
    new = (pl.col("vehicle") != pl.col("vehicle").shift()) | (
        pl.col("arrival").diff() > ONE_JOURNEY_S
    )
    journey = passages.select(new.fill_null(True).cum_sum() - 1).to_series().to_numpy()
    made = csr_array(coo_array((np.ones(len(journey)), (passages["turn"].to_numpy(), journey))))
    shared = made @ made.T
    order = reverse_cuthill_mckee(shared, symmetric_mode=True)
    mixing = np.tile(np.eye(BLOCK), (_blocks(len(turns)), 1, 1))
    for root, start in zip(mixing, range(0, len(turns), BLOCK), strict=False):
        block = shared[order[start : start + BLOCK]][:, order[start : start + BLOCK]].toarray()
        scale = np.sqrt(np.diag(block))
        values, vectors = np.linalg.eigh(block / np.outer(scale, scale))
        root[: len(block), : len(block)] = vectors * np.sqrt(np.maximum(values, 1e-3)) @ vectors.T
    return [turns[index] for index in order], mixing


def _blocks(turns: int) -> int:
    """Few sizes need few programs. Past four blocks, sampling the padding would cost more."""
    return 1 if turns <= BLOCK else max(4, int(2 ** np.ceil(np.log2(turns / BLOCK))))


def _padded(values: Any, size: int, fill: float = 0) -> Any:
    values = np.asarray(values)
    room = [(0, size - len(values))] + [(0, 0)] * (values.ndim - 1)
    return np.pad(values, room, constant_values=fill)


def turn_data(
    turns: list[Turn], mixing: Floats, counts: dict[int, tuple[float, float]], penetration: float
) -> Turns:
    """`counts` holds the log of the unseen vehicles and its variance, by the turn's index."""
    size, probes = len(mixing) * BLOCK, np.array([turn.size for turn in turns]) + 0.5
    counted = np.array([counts.get(index, (0, np.inf)) for index in range(len(turns))])
    return Turns(
        _padded(digamma(probes), size),
        _padded(polygamma(1, probes) / (1 - penetration), size, 1),
        mixing,  # type: ignore[arg-type]
        _padded(np.array([turn.group for turn in turns], np.int32), size, size),
        _padded(counted[:, 0], size),
        _padded(1 / counted[:, 1], size),
    )


def queue_data(groups: list[Estimate], size: int) -> Queues:
    columns = zip(*map(_likelihood, groups), strict=True)
    return Queues(
        *(
            _padded(column, size, name == "variance")
            for name, column in zip(Queues._fields, columns, strict=True)
        )
    )


def _likelihood(group: Estimate) -> tuple[Any, ...]:
    """The Gaussian that stands for its posterior, with its prior divided out."""
    nothing = (False, False, 0.0, 1.0, np.zeros(2), 0.0, np.zeros((2, 2)), np.zeros(2))
    if "summary_mean" not in group.arrays:
        return nothing
    mean, covariance = group.arrays["summary_mean"], group.arrays["summary_covariance"]
    # A constant that was stated has no variance, and tells the district nothing.
    free = np.diag(covariance)[1:] > 1e-12
    spread = covariance[1:, 1:] + np.diag(~free)
    slope = np.linalg.solve(spread, covariance[1:, 0])
    values, vectors = np.linalg.eigh(spread)
    precision = vectors * np.maximum(1 / values - 1, 0) @ vectors.T
    variance = covariance[0, 0] - slope @ covariance[1:, 0]
    shared = min(group.details["shared_error"], np.sqrt(0.9 * variance))
    variance -= shared**2
    belief = BELIEFS["penetration"]
    if variance > belief.sd**2 / 2:
        return nothing
    expected = np.log(group.probes) - belief.link.inverse(belief.centre)
    share = variance / belief.sd**2
    centre = (mean[0] + variance / 2 - share * expected) / (1 - share)
    return (
        True,
        bool(group.causes - {Cause.LITTLE_DATA}),
        centre - slope @ mean[1:],
        variance / (1 - share),
        slope,
        shared,
        precision,
        (precision + np.eye(2)) @ (mean[1:] * free),
    )
