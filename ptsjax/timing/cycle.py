"""Which cycles are worth trying: those at which the starts of queues keep their phase."""

from collections.abc import Iterator

import numpy as np
from scipy.fft import next_fast_len, rfft
from scipy.sparse import coo_array
from scipy.special import gammaincc

from ptsjax.movement import Flags, Floats, Ints

SHORTEST_S, LONGEST_S = 30, 300
WHOLE_SECONDS = np.arange(SHORTEST_S, LONGEST_S + 1.0)
ROUND_SHARE, FRACTION_SHARE = 0.5, 0.05
"""Judgement: half of all plans have a multiple of 5 s, and few a clock that drifts off a whole."""
SLOT_S = 900.0
"""Plans are first sought in steps of this length."""
ONE_QUEUE_S = 8.0
"""Starts this close together are of one green, and would agree at any cycle."""
MOST_CANDIDATES = 14
FINENESS = 8
"""Frequencies tried within the width of a peak."""


def log_prior(cycle_s: float, span_s: float) -> float:
    """The longer the time, the more fractions it can tell apart."""
    if cycle_s % 1:
        return float(np.log(FRACTION_SHARE / (FINENESS * span_s / SHORTEST_S + 1)))
    share = 5 * ROUND_SHARE if cycle_s % 5 == 0 else (1 - ROUND_SHARE - FRACTION_SHARE) * 5 / 4
    return float(np.log(share / len(WHOLE_SECONDS)))


def first_of_each_queue(time: Floats, movement: Ints) -> Flags:
    order = np.lexsort((time, movement))
    first = np.ones(len(time), bool)
    first[order[1:]] = (np.diff(time[order]) > ONE_QUEUE_S) | (np.diff(movement[order]) != 0)
    return first


def windows_of(slots: int) -> Iterator[tuple[int, int]]:
    """All the slots, then ever shorter runs of them that overlap by half."""
    length = slots
    while length:
        for first in range(0, slots - length + (step := (length + 1) // 2), step):
            yield first, min(first + length, slots)
        length //= 2


def _surprise(power: Floats, terms: float) -> Floats:
    """Minus the log chance of so much power, if each term is a unit exponential."""
    tail = gammaincc(terms, power)
    return np.where(tail > 1e-250, -np.log(np.maximum(tail, 1e-250)), power)


def whole_cycles(time: Floats, movement: Ints, slot: Ints) -> dict[float, float]:
    """The best whole number of seconds in each window, with the log odds that it is no fluke."""
    slots, count = int(slot.max()) + 1, int(movement.max()) + 1
    cell = coo_array(
        (np.ones(len(time), np.float32), (slot * count + movement, np.arange(len(time)))),
        (slots * count, len(time)),
    ).tocsr()
    turn = np.exp(1j * (2 * np.pi * (time[:, None] / WHOLE_SECONDS % 1)).astype(np.float32))
    # The second harmonic tells a cycle from its half, and shows two greens in one cycle.
    sums = np.stack([cell @ turn, cell @ turn**2]).reshape(2, slots, count, -1)
    sizes = cell.sum(axis=1).reshape(slots, count)
    priors = np.array([log_prior(each, 0) for each in WHOLE_SECONDS])
    found: dict[float, float] = {}
    for first, last in windows_of(slots):
        size = sizes[first:last].sum(axis=0)
        if (seen := size > 1).any():
            power = np.abs(sums[:, first:last, seen].sum(axis=1)) ** 2 / size[seen, None]
            odds = _surprise(power.sum(axis=(0, 1)).astype(float), 2 * seen.sum()) + priors
            best = float(WHOLE_SECONDS[odds.argmax()])
            found[best] = max(found.get(best, -np.inf), float(odds.max()))
    if (seen := sizes > 1).any():  # one cycle may run all day, at ever new offsets
        power = (np.abs(sums[:, seen]) ** 2 / sizes[seen, None]).sum(axis=(0, 1))
        odds = _surprise(power.astype(float), 2 * seen.sum()) + priors
        best = float(WHOLE_SECONDS[odds.argmax()])
        found[best] = max(found.get(best, -np.inf), float(odds.max()))
    return found


def fractional_cycles(time: Floats, movement: Ints, slot: Ints) -> dict[float, float]:
    """Peaks of the periodogram that no whole number of seconds explains. For a day at most."""
    found = {}
    for first, last in windows_of(int(slot.max()) + 1):
        own = (slot >= first) & (slot < last)
        if last - first < min(4, slot.max() + 1) or own.sum() < 8:
            continue
        # Steps of 3 s still show the second harmonic of the shortest cycle.
        step = ((time[own] - time[own].min()) / 3).round().astype(int)
        size = next_fast_len(FINENESS * (int(step.max()) + LONGEST_S))
        series = np.zeros((int(movement.max()) + 1, step.max() + 1), np.float32)
        np.add.at(series, (movement[own], step), 1)
        series = series[series.sum(axis=1) > 1]
        power = (np.abs(rfft(series, size)) ** 2 / series.sum(axis=1)[:, None]).sum(axis=0)
        index = np.arange(3 * size // LONGEST_S + 1, 3 * size // SHORTEST_S)
        peak = index[np.argmax(power[index] + power[2 * index])]
        cycle, span = 3 * size / peak, 3.0 * step.max()
        whole = round(3 * size / round(cycle))
        odds = [
            float(_surprise(np.array(power[at] + power[2 * at], float), 2 * len(series)))
            + log_prior(each, span)
            for at, each in ((peak, cycle), (whole, round(cycle)))
        ]
        if len(series) and odds[0] > max(odds[1], 0) and abs(peak - whole) > 1:
            found[float(cycle)] = float(odds[0])
    return found


def candidate_cycles(time: Floats, movement: Ints, slot: Ints) -> list[float]:
    """`slot` numbers the quarter-hours that hold a start, without gaps."""
    found = whole_cycles(time, movement, slot)
    if np.ptp(time) <= 86400:
        found |= fractional_cycles(time, movement, slot)
    # A short plan shows little in a periodogram, so weak peaks are tried too.
    ranked = [each for each in sorted(found, key=found.__getitem__)[::-1] if found[each] > -3]
    # Two greens in a cycle can make a half or a third of it the stronger peak.
    multiples = [times * each for each in ranked[:2] for times in (2, 3)]
    wholes = [float(round(each)) if abs(each - round(each)) < 0.1 else each for each in multiples]
    tried = dict.fromkeys([*ranked[:MOST_CANDIDATES], *wholes])
    return [each for each in tried if each <= LONGEST_S]


def strongest_cycle(releases: list[Floats]) -> tuple[float, float]:
    """The cycle that most clearly runs at some time of day, and the log odds that one does.

    `releases` are, for each approach, the times at which start-up waves left its stop bar.
    """
    time = np.concatenate([np.empty(0), *releases])
    movement = np.repeat(np.arange(len(releases)), [len(each) for each in releases])
    first = first_of_each_queue(time, movement)
    time, movement = time[first], movement[first]
    if len(time) < 2:
        return np.nan, -np.inf
    slots, slot = np.unique(time % 86400 // SLOT_S, return_inverse=True)
    found = whole_cycles(time % 86400, movement, slot)
    if np.ptp(time) > 86400:
        for cycle, odds in whole_cycles(time, movement, slot).items():
            found[cycle] = max(odds, found.get(cycle, -np.inf))
    else:
        found |= fractional_cycles(time, movement, slot)
    best = max(found, key=found.__getitem__, default=np.nan)
    return best, found.get(best, -np.inf) - float(np.log(len(list(windows_of(len(slots))))))
