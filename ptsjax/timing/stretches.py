"""Cut the day into stretches, each with one cycle and one set of green starts, or with none."""

from dataclasses import dataclass

import numpy as np

from ptsjax.movement import Floats, Ints
from ptsjax.timing.cycle import SLOT_S, candidate_cycles, log_prior

STRAY_SHARE = 0.15
"""Of starts from a queue, those that no green set off: a gap, a bus stop, the next signal."""
HALVED = 2 * STRAY_SHARE / (1 + STRAY_SHARE)
"""The same among the strays and the starts of one of two greens."""
SHARP_S = 2.5
"""The scatter of starts under a fixed plan, before the wave's own speed is known."""
LOOSE_SHARE = 0.1
"""Their scatter under actuated greens, as a share of the cycle."""
CHANGE_NATS = 4.0
"""Minus the log chance that the plan changes in a given quarter-hour."""
SAME_CYCLE = np.log(0.5)
"""The chance that a plan has its junction's usual cycle."""
FEWEST_GREENS, ANOTHER_GREEN_S = 6, 25.0
"""A plan must show in this many cycles, since some cycle fits any few."""
KINDS = np.log([0.6, 0.15, 0.05, 0.2])
"""Judgement: a movement starts sharply, loosely, twice in a cycle, or at any time."""


@dataclass(frozen=True)
class Starts:
    """One for each queue that is seen to start."""

    clock: Floats
    """On the clock that cycles are counted by."""
    movement: Ints
    sd_s: float

    def __getitem__(self, index: np.ndarray) -> "Starts":
        return Starts(self.clock[index], self.movement[index], self.sd_s)


def circular(offset: Floats, cycle: float) -> Floats:
    return (offset + cycle / 2) % cycle - cycle / 2


def start_odds(offset: Floats, cycle: float, sd: Floats | float, stray: float) -> Floats:
    """The log density of a start this long after a green's, over that of one at any time."""
    near = np.exp(-0.5 * (circular(offset, cycle) / sd) ** 2) * cycle / (np.sqrt(2 * np.pi) * sd)
    return np.log(stray + (1 - stray) * near)


class Folding:
    """The evidence for one cycle in any run of groups of starts, from running sums."""

    def __init__(self, starts: Starts, group: Ints, cycle: float) -> None:
        bins, sharp = round(cycle), np.hypot(SHARP_S, starts.sd_s)
        counts = np.zeros((int(group.max()) + 2, int(starts.movement.max()) + 1, bins), np.float32)
        phase = (starts.clock / cycle % 1 * bins).astype(int)
        np.add.at(counts, (group + 1, starts.movement, phase), 1)
        self.sizes, self.sums, self.choices = np.cumsum(counts.sum(axis=2), axis=0), [], []
        for sd, stray in (
            (sharp, STRAY_SHARE),
            (LOOSE_SHARE * cycle, STRAY_SHARE),
            (sharp, HALVED),
        ):
            greens = np.linspace(0, cycle, int(np.ceil(2 * cycle / sd)), endpoint=False)
            offsets = (np.arange(bins)[:, None] + 0.5) * cycle / bins - greens
            odds = start_odds(offsets, cycle, sd, stray).astype(np.float32)
            self.sums.append(np.cumsum(counts @ odds, axis=0))
            self.choices.append(np.log(cycle / (np.sqrt(2 * np.pi) * sd)))
        self.apart = np.abs(circular(greens[:, None] - greens, cycle)) > 5 * sharp

    def ending_at(self, last: int) -> Floats:
        """The log Bayes factor against no cycle, for the runs from each group up to this one."""
        size = self.sizes[last] - self.sizes[:last]
        sharp, loose, half = (sums[last] - sums[:last] for sums in self.sums)
        cost = [choices + 0.5 * np.log(np.maximum(size, 1)) for choices in self.choices]
        second = half.max(axis=2, where=self.apart[half.argmax(axis=2)], initial=-np.inf)
        twice = half.max(axis=2) + second + size * np.log(STRAY_SHARE / HALVED**2) - 2 * cost[2]
        kinds = [sharp.max(axis=2) - cost[0], loose.max(axis=2) - cost[1], twice, 0 * size]
        return np.where(size > 0, np.logaddexp.reduce(KINDS[:, None, None] + kinds), 0).sum(axis=1)


def evidence(starts: Starts, cycle: float) -> float:
    """The log odds that these starts follow one plan of this cycle."""
    if not len(starts.clock):
        return -np.inf
    folded = Folding(starts, np.zeros(len(starts.clock), np.int64), cycle).ending_at(1)[0]
    return float(folded) + log_prior(cycle, float(np.ptp(starts.clock)))


def greens_seen(time: Floats) -> Ints:
    """1 for each start, in order of time, that cannot be of the same green as the one before."""
    return (np.diff(time // ANOTHER_GREEN_S, prepend=-np.inf) > 0).astype(np.int64)


def cut_day(
    starts: Starts, time: Floats, of_day: Floats
) -> tuple[float, list[tuple[float, np.ndarray]]]:
    """The best division's log odds, and each plan's cycle and starts. Days lie over each other."""
    slots, slot = np.unique(of_day // SLOT_S, return_inverse=True)
    cycles = candidate_cycles(starts.clock, starts.movement, slot)
    if not cycles:
        return 0.0, []
    foldings = [Folding(starts, slot, cycle) for cycle in cycles]
    priors = np.array([log_prior(cycle, float(np.ptp(starts.clock))) for cycle in cycles])
    greens = np.append(0, np.cumsum(np.bincount(slot, greens_seen(time))))
    runs = [np.array([each.ending_at(last + 1) for each in foldings]) for last in range(len(slots))]
    for last, run in enumerate(runs, 1):
        run[:, greens[last] - greens[:last] < FEWEST_GREENS] = -np.inf
    # The longer the silence, the likelier a change within it.
    cost = np.maximum(CHANGE_NATS - np.log(np.diff(slots, prepend=-np.inf)), 0)
    options = []
    for usual, own in zip(np.eye(len(cycles), dtype=bool), priors, strict=True):
        odds, pieces = _best_division(runs, np.where(usual, 0, priors) + SAME_CYCLE, cost)
        options.append((odds + own - SAME_CYCLE, pieces))
    odds, pieces = max([(0.0, []), *options], key=lambda option: option[0])
    return odds, [(cycles[at], (slot >= first) & (slot < last)) for at, first, last in pieces]


def _best_division(
    runs: list[Floats], priors: Floats, cost: Floats
) -> tuple[float, list[tuple[int, int, int]]]:
    """Its log odds, and for each run of slots with a plan: the cycle's index, and its bounds."""
    best, came = np.zeros(len(runs) + 1), [(0, -1)]
    for last, odds in enumerate(runs, 1):
        total = np.vstack([odds + priors[:, None], np.zeros(last)]) + (best[:last] - cost[:last])
        choice, first = divmod(int(total.argmax()), last)
        best[last] = total[choice, first]
        came.append((first, choice))
    pieces, last = [], len(runs)
    while last:
        first, choice = came[last]
        pieces += [(choice, first, last)] * (choice < len(priors))
        last = first
    return float(best[-1]), pieces[::-1]
