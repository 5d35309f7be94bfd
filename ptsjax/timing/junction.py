"""A junction's greens, drawn together: most begin and end with another, and rivals take turns.

A light movement seldom shows the end of its green, but its neighbours do. Each one's prior is
built from the others' own evidence, so that nothing is counted twice.
"""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.special import softmax

from ptsjax.movement import Floats
from ptsjax.timing.greens import ends_of

DRAWS = 1000
SAME_APPROACH, OPPOSITE, OTHER, RIVAL = range(4)
"""How two movements meet. Rivals come from different streets, and their paths cross."""
LIKENESS = np.array([4.0, 2.0, 0.5, 0.0])
"""Judgement: the odds that an edge of a green is that movement's too, against one of its own."""
HANDOVER, CLEARANCE_S = 2.0, (0, 1, 2, 3, 4)
"""The odds that a green ends to make way for another's start, and the all-red between them."""
RIVALS_OVERLAP, OVERLAP_S = 0.01, 2
"""The chance that rivals are green together all the same; and what noise may make them share."""


@dataclass(frozen=True)
class Green:
    """Draws, in seconds of the cycle. They are not wrapped, so that they lie together."""

    start_s: Floats
    end_s: Floats
    """Of the yellow."""


def _draw(log: Floats, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    ranks = (rng.permutation(count) + 0.5) / count
    drawn = np.searchsorted(np.cumsum(softmax(log.ravel())), ranks)
    return np.divmod(np.minimum(drawn, log.size - 1), len(log))


def _spread(bins: np.ndarray, size: int) -> Floats:
    counts = np.bincount(bins % size, minlength=size)
    return gaussian_filter1d(counts * size / len(bins), 1.0, mode="wrap")


def _room(rivals: list[tuple[np.ndarray, np.ndarray]], bins: int) -> Floats:
    """The log chance that each green of a table keeps clear of every rival."""
    place, log = np.arange(bins), np.zeros((bins, bins))
    for start, length in rivals:
        ahead = (start[:, None] - place) % bins
        free = np.where((place - start[:, None]) % bins < length[:, None] - OVERLAP_S, 0, ahead)
        longest = np.zeros((bins, bins + OVERLAP_S))
        np.add.at(longest, (place, free + OVERLAP_S), 1 / len(start))
        clear = np.cumsum(longest[:, ::-1], axis=1)[:, ::-1][:, :bins]
        log += np.log(RIVALS_OVERLAP + clear)
    # Rivals that run together are one piece of evidence.
    return np.maximum(log, 2 * np.log(RIVALS_OVERLAP))


def draw_greens(
    tables: list[list[Floats]], relation: np.ndarray, cycle: float, rng: np.random.Generator
) -> list[list[Green]]:
    """For each movement, each of its greens. `relation` says how each pair of movements meets."""
    bins = round(cycle)
    flat = [(owner, table) for owner, own in enumerate(tables) for table in own]
    owners = np.array([owner for owner, _ in flat])
    alone = [_draw(log, DRAWS // 4, rng) for _, log in flat]
    bounded = [
        log + _room([alone[at] for at in np.flatnonzero(relation[owner, owners] == RIVAL)], bins)
        for owner, log in flat
    ]
    drawn = [_draw(log, DRAWS, rng) for log in bounded]
    starts = np.array([_spread(start, bins) for start, _ in drawn])
    ends = np.array([_spread(start + length, bins) for start, length in drawn])
    handovers = np.mean([np.roll(starts, -gap, axis=1) for gap in CLEARANCE_S], axis=0)
    greens: list[list[Green]] = [[] for _ in tables]
    for owner, log in zip(owners, bounded, strict=True):
        others = owners != owner
        like = LIKENESS[relation[owner, owners]] * others
        follows = HANDOVER * others / max(others.sum(), 1)
        prior_start, prior_end = 1 + like @ starts, 1 + like @ ends + follows @ handovers
        log = log + np.log(prior_start)[:, None] + np.log(prior_end)[ends_of(bins)]
        start, length = _draw(log, DRAWS, rng)
        mode = _spread(start, bins).argmax()
        start = mode + (start - mode + bins // 2) % bins - bins // 2
        greens[owner].append(Green(start * cycle / bins, (start + length) * cycle / bins))
    return greens
