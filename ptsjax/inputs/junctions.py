"""Which movements one controller runs, and how they meet."""

from collections import defaultdict

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from ptsjax.inputs.geometry import Approach
from ptsjax.inputs.schema import MovementKeys
from ptsjax.movement import Floats
from ptsjax.timing.junction import OPPOSITE, OTHER, RIVAL, SAME_APPROACH

WIDEST_M = 70.0
"""The stop bars of one junction lie within this of each other."""
CENTRE_M, ONE_CENTRE_M = 15.0, 35.0
"""A junction's middle is about this far past a stop bar, so seen from two bars it is this close."""
ABREAST_M = 15.0
ALIGNED = np.cos(np.radians(40))
CROSSES = np.cos(np.radians(30))
"""Paths that meet at a flatter angle merge, which a turn may do while it yields."""
UPSTREAM_CLEAR_M = 10.0
"""The first in the queue at the signal before may seem to stand this far past its bar."""
_COMPASS = {"nb": 1j, "eb": 1, "sb": -1j, "wb": -1}


def linked(count: int, pairs: list[tuple[int, int]]) -> list[list[int]]:
    """The connected sets, in order of their first member."""
    ends = np.array(pairs, int).reshape(-1, 2).T
    labels = connected_components(coo_array((np.ones(len(pairs)), ends), (count, count)), False)[1]
    sets = defaultdict(list)
    for index, label in enumerate(labels):
        sets[label].append(index)
    return list(sets.values())


def _line(path: Approach, frame: Approach, along: Floats) -> np.ndarray:
    """Points of one path in another's metres, as complex numbers."""
    east, north = path.locate(along, 0 * along)
    return east + 1j * north + complex(*frame.metres(*path.origin))


def _heading(path: Approach) -> complex:
    step = np.diff(_line(path, path, np.array([-20.0, -1.0])))[0]
    return step / abs(step)


def find_junctions(movements: list[MovementKeys], paths: dict[int, Approach]) -> list[list[int]]:
    """By `intersection`, and for movements without one by where their paths lead."""
    first: dict[tuple[str, str], int] = {}
    pairs = [
        (first.setdefault((key, name), index), index)
        for index, keys in enumerate(movements)
        for key in ("intersection", "lane_group")
        if (name := getattr(keys, key))
    ]
    if paths:
        bars = np.array([complex(*paths[0].metres(*path.origin)) for path in paths.values()])
        centres = bars + CENTRE_M * np.array([_heading(path) for path in paths.values()])
        tree = KDTree(np.column_stack([centres.real, centres.imag]))
        pairs += [
            (one, other)
            for one, other in tree.query_pairs(ONE_CENTRE_M)
            if not (movements[one].intersection and movements[other].intersection)
        ]
    return linked(len(movements), pairs)


def _by_paths(one: Approach, other: Approach) -> int:
    import shapely

    turn = _heading(other) / _heading(one)
    if turn.real > ALIGNED:
        ahead = complex(*one.metres(*other.origin)) / _heading(one)
        return SAME_APPROACH if abs(ahead.real) < ABREAST_M else OTHER
    if turn.real < -ALIGNED:
        return OPPOSITE
    # Only paths that go on well apart have crossed. A turn into the other's exit has not.
    lines = [
        _line(path, one, np.linspace(0, np.clip(path.past_bar_m, 1, WIDEST_M), 15))
        for path in (one, other)
    ]
    drawn = [shapely.LineString(np.column_stack([line.real, line.imag])) for line in lines]
    exits = [(line[-1] - line[-2]) / abs(line[-1] - line[-2]) for line in lines]
    parted = abs((exits[0] / exits[1]).real) < CROSSES
    return RIVAL if parted and drawn[0].crosses(drawn[1]) else OTHER


def _by_names(one: MovementKeys, other: MovementKeys) -> int:
    if any(
        getattr(one, key) and getattr(one, key) == getattr(other, key)
        for key in ("approach", "lane_group")
    ):
        return SAME_APPROACH
    ways = [_COMPASS.get((keys.approach or "").lower(), 0) for keys in (one, other)]
    if not all(ways):
        return OTHER
    through = all((keys.turn or "").lower() in ("through", "thru", "t") for keys in (one, other))
    return OPPOSITE if ways[0] == -ways[1] else RIVAL if through else OTHER


def relations(
    members: list[int], movements: list[MovementKeys], paths: dict[int, Approach]
) -> np.ndarray:
    table = np.full((len(members), len(members)), SAME_APPROACH)
    for row, one in enumerate(members):
        for column, other in enumerate(members[:row]):
            table[row, column] = table[column, row] = (
                _by_paths(paths[one], paths[other])
                if paths
                else _by_names(movements[one], movements[other])
            )
    return table


def clear_reach_m(index: int, paths: dict[int, Approach]) -> float:
    """How far back a movement's probes can stand before another listed signal may hold them."""
    if not paths:
        return np.inf
    own = paths[index]
    along, beside = own.project(*np.transpose([path.origin for path in paths.values()]))
    before = (along < -ABREAST_M - UPSTREAM_CLEAR_M) & (np.abs(beside) < ABREAST_M)
    for at in sorted(np.flatnonzero(before).tolist(), key=lambda at: -along[at]):
        way = np.diff(_line(own, own, along[at] + np.array([-10.0, 0.0])))[0]
        if (_heading(paths[at]) * abs(way) / way).real > ALIGNED:
            return float(-along[at] - UPSTREAM_CLEAR_M)
    return np.inf
