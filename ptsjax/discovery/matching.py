"""Match trips to the streets with a hidden Markov model, after Newson and Krumm (2009).

Viterbi's recursion takes one step of many trips at a time.
"""

import os
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np

from ptsjax.discovery.candidates import Candidates, Placed
from ptsjax.discovery.graph import U_TURN_M, Graph, Ways, find_ways
from ptsjax.discovery.routes import Routes, lay_routes
from ptsjax.discovery.tracks import Fixes, lengths
from ptsjax.movement import Flags, Floats, Ints

DETOUR_M, DETOUR_SHARE = 5.0, 0.1
"""The way between two fixes is longer than the straight line by about this, and this share."""
BREAK = 14.0
"""The cost in nats past which a trip is cut in two: it left the streets that the map has."""
FURTHEST_M = 600.0
"""Between fixes further apart, the route is a guess."""
FIXES_AT_ONCE, LONGEST_TRIP = 200_000, 1000
"""These bound the memory, and the steps of the recursion."""
THREADS = 4


def match(graph: Graph, fixes: Fixes) -> Routes | None:
    """None if no fix is near a street."""
    with ThreadPoolExecutor(min(os.cpu_count() or 1, THREADS)) as pool:
        candidates = Candidates(graph, fixes, pool)
        rows = np.flatnonzero(candidates.on_streets)
        if not len(rows):
            return None
        ways = find_ways(graph, candidates.links, _reach_m(fixes))
        chunks = np.array_split(rows, len(rows) // FIXES_AT_ONCE + 1)
        parts = list(pool.map(partial(_match_chunk, graph, ways, candidates, fixes), chunks))
    link, along, beside, joined = map(np.concatenate, zip(*parts, strict=True))
    return lay_routes(graph, ways, fixes[rows], link, along, beside, joined)


def _reach_m(fixes: Fixes) -> float:
    """How far ways are searched. Around a corner, one is up to 1.4 times the straight line."""
    steps = lengths(np.diff(fixes.place, axis=0))[np.diff(fixes.trip) == 0]
    usual_m = np.quantile(steps, 0.98) if len(steps) else 0
    return min(1.4 * usual_m + 2 * U_TURN_M, FURTHEST_M)


def _match_chunk(
    graph: Graph, ways: Ways, candidates: Candidates, fixes: Fixes, rows: Ints
) -> tuple[Ints, Floats, Floats, Flags]:
    """Each fix's link and place on it, and whether a way leads there from the fix before."""
    placed = candidates.place(rows)
    moves = _move_costs(
        graph, ways, placed, lengths(np.diff(fixes.place.take(rows, axis=0), axis=0))
    )
    index = np.arange(len(rows))
    begins = np.diff(fixes.trip[rows], prepend=-1) != 0
    begins |= (index - np.maximum.accumulate(index * begins)) % LONGEST_TRIP == 0
    chosen = _viterbi(placed.cost, moves, np.flatnonzero(begins))
    joined = ~begins & np.append(False, moves[index[:-1], chosen[:-1], chosen[1:]] < BREAK)
    link, along, beside, _ = (column[index, chosen] for column in placed)
    return link, along, beside, joined


def _move_costs(graph: Graph, ways: Ways, placed: Placed, straight_m: Floats) -> Floats:
    """From each candidate of a fix to each of the next."""
    real = np.isfinite(placed.cost)
    possible = real[:-1, :, None] & real[1:, None, :]
    pair, count = np.flatnonzero(possible).astype(np.int32), real.shape[1]
    one, step = pair // count, pair // count**2
    other = (step + 1) * count + pair - one * count
    link, onto = placed.link.take(one), placed.link.take(other)
    metres = placed.along.take(other) - placed.along.take(one)
    leaves = np.flatnonzero(link != onto)
    link, onto = link[leaves], onto[leaves]
    metres[leaves] += graph.length[link] + ways.between_m[ways.find(link, onto)]
    straight_m = straight_m[step]
    costs = np.full(possible.shape, BREAK, np.float32)
    detour = np.abs(metres - straight_m) / (DETOUR_M + DETOUR_SHARE * straight_m)
    costs.put(pair, np.minimum(detour, BREAK))
    return costs


def _viterbi(costs: Floats, moves: Floats, first: Ints) -> Ints:
    """The cheapest candidate of each fix, for trips that begin at `first`."""
    size = np.diff(first, append=len(costs))
    total, source = costs.astype(np.float32), np.zeros(costs.shape, np.int8)
    steps = [first[size > step] + step for step in range(1, size.max())]
    for at in steps:
        through = total.take(at - 1, axis=0)[:, :, None] + moves.take(at - 1, axis=0)
        source[at] = best = through.argmin(axis=1)
        total[at] += np.take_along_axis(through, best[:, None], axis=1)[:, 0]
    chosen = total.argmin(axis=1)
    for at in reversed(steps):
        chosen[at - 1] = source[at, chosen[at]]
    return chosen
