"""One movement's evidence on where in the cycle its green begins and ends.

Given when a probe came, it crossed or it waited. That says nothing of when probes come, so where
none does, every end of the green is as likely. A table holds the log likelihood of one green, by
the bin in which it starts and the bins that it lasts.
"""

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logsumexp

from ptsjax.movement import Floats, Ints
from ptsjax.timing.events import BLOCKED, CROSSING, RELEASE, Events
from ptsjax.timing.stretches import circular, start_odds

SHORTEST_GREEN_S, SHORTEST_RED_S = 7, 5
"""The green with its yellow."""
END_LOST_S = 2.0
"""Half of the drivers who come this long before the red go on: about the middle of a yellow."""
EXCEPTIONS = (0.02, 0.1, 0.3)
"""The share that crosses on red, as right turns may, or that waits on green, as left turns do."""
STRAY_STARTS = (0.1, 0.4, 0.9)
FIXED_JITTERS_S, VARYING_JITTERS_S = (0.0, 2.0), (5.0, 12.0)
"""How an edge scatters from cycle to cycle: by drivers and clocks, and by detectors."""
DILEMMA_S = 1.3
"""Drivers differ in how late they stop."""
SECOND_GREEN_NATS = 12.0
"""Few movements have two greens in a cycle, and each edge must earn its place."""
NEAR_START_S = 5
YIELDS_S = 8
"""The mean time for the opposing queue to clear: some four vehicles."""
MOST_STARTS = 1000
"""More starts than this add nothing to what drivers' reactions leave unknown."""


def ends_of(bins: int) -> Ints:
    """The bin at which each entry of a table turns red."""
    return (np.arange(bins)[:, None] + np.arange(bins)) % bins


def start_scores(
    starts: Events, clock: Floats, cycle: float, jitter: float, stray: float
) -> Floats:
    kept = slice(None, None, len(starts) // MOST_STARTS + 1)
    greens = np.linspace(0, cycle, round(cycle), endpoint=False)
    sd = np.hypot(starts.sd_s[kept], jitter)[:, None]
    return start_odds(clock[kept, None] - greens, cycle, sd, stray).sum(axis=0)


def _spells(events: Events, clock: Floats, cycle: float, jitters: tuple[float, float]) -> Floats:
    """A table of the crossings and waits for each pair of exceptions."""
    bins = round(cycle)
    length = np.arange(bins) * cycle / bins
    since = circular(length[:, None] + 0.5 * cycle / bins - length / 2, cycle) + length / 2
    tables = np.zeros((len(EXCEPTIONS) ** 2, bins, bins))
    for kind in (CROSSING, BLOCKED):
        own = events.kind == kind
        counts = np.bincount((clock[own] / cycle % 1 * bins).astype(int), minlength=bins)
        sd = np.hypot(DILEMMA_S, np.median(events.sd_s[own]) if own.any() else 0)
        begun, ended = np.hypot(sd, jitters) * np.sqrt(3) / np.pi
        is_green = expit(since / begun) * expit((length - END_LOST_S - since) / ended)
        for table, (on_red, on_green) in zip(tables, product(EXCEPTIONS, EXCEPTIONS), strict=True):
            crosses = on_red + (1 - on_green - on_red) * is_green
            table += counts[ends_of(bins)] @ np.log(crosses if kind == CROSSING else 1 - crosses)
    return tables


def _allowed(spells: Floats) -> Floats:
    """Over all exceptions, and only for greens and reds that are long enough."""
    length = np.arange(spells.shape[-1])
    fits = (length >= SHORTEST_GREEN_S) & (length <= len(length) - SHORTEST_RED_S)
    return np.where(fits, logsumexp(spells, axis=0), -np.inf)


def fixed_tables(events: Events, clock: Floats, cycle: float) -> list[Floats]:
    """One for each green of the cycle: one, or two where the probes leave no doubt."""
    starts = events.kind == RELEASE
    spells = _allowed(_spells(events, clock, cycle, (0, 0)))
    scores = _starts(events[starts], clock[starts], cycle, FIXED_JITTERS_S)
    return _two_greens(events, clock, cycle, spells) or [spells + scores[:, None]]


def _starts(starts: Events, clock: Floats, cycle: float, jitters: tuple[float, ...]) -> Floats:
    each = [start_scores(starts, clock, cycle, *pair) for pair in product(jitters, STRAY_STARTS)]
    return logsumexp(each, axis=0) - np.log(len(each))


class Varying(NamedTuple):
    """A green that differs from cycle to cycle."""

    table: Floats
    scatter_s: Floats
    """Of its start and its end, at their likeliest."""
    evidence: float


def varying_table(events: Events, clock: Floats, cycle: float) -> Varying:
    starts, options = events.kind == RELEASE, []
    for start_s in (0.0, *VARYING_JITTERS_S):
        jitters = (start_s,) if start_s else FIXED_JITTERS_S
        scores = _starts(events[starts], clock[starts], cycle, jitters)
        for end_s in (0.0,) * bool(start_s) + VARYING_JITTERS_S:
            table = _allowed(_spells(events, clock, cycle, (start_s, end_s))) + scores[:, None]
            options.append((table, np.array([start_s, end_s])))
    evidence = [logsumexp(table) for table, _ in options]
    return Varying(*options[np.argmax(evidence)], logsumexp(evidence) - np.log(len(options)))


def begun_earlier(table: Floats) -> Floats:
    """The table of a turn that yields: its green may show before anyone can go."""
    shown, weights = np.full_like(table, -np.inf), -np.arange(3 * YIELDS_S) / YIELDS_S
    for wait, weight in enumerate(weights[: len(table)] - logsumexp(weights)):
        later = np.roll(table, -wait, axis=0)[:, : len(table) - wait]
        shown[:, wait:] = np.logaddexp(shown[:, wait:], later + weight)
    shown[:, len(table) - SHORTEST_RED_S + 1 :] = -np.inf
    return shown


def _two_greens(events: Events, clock: Floats, cycle: float, one: Floats) -> list[Floats]:
    """One around each of the two sharpest starts, if the crossings and waits call for both.

    The starts alone cannot: a turn that yields starts again within its one green.
    """
    bins, starts = round(cycle), events.kind == RELEASE
    peaks = start_scores(events[starts], clock[starts], cycle, 0, STRAY_STARTS[1])
    first, place = int(peaks.argmax()), np.arange(bins)
    apart = np.abs(circular(place - first, bins)) >= SHORTEST_GREEN_S + SHORTEST_RED_S
    second, tables = int(np.where(apart, peaks, -np.inf).argmax()), []
    for own, other in ((first, second), (second, first)):
        arc = (clock / cycle * bins - own + SHORTEST_RED_S / 2) % bins < (other - own) % bins
        room = (other - place[:, None]) % bins - SHORTEST_RED_S
        near = np.abs(circular(place - own, bins))[:, None] <= NEAR_START_S
        allowed = near & (place >= SHORTEST_GREEN_S) & (place <= room)
        tables.append(np.where(allowed, _spells(events[arc], clock[arc], cycle, (0, 0)), -np.inf))
    both = logsumexp(tables, axis=(2, 3)).sum(axis=0)
    # Only under the fewest waits on green: a queue that is held in its green looks like a red.
    both[np.tile(EXCEPTIONS, len(EXCEPTIONS)) > EXCEPTIONS[1]] = -np.inf
    if both.max() - SECOND_GREEN_NATS < logsumexp(one):
        return []
    return [table[both.argmax()] + peaks[:, None] for table in tables]
