"""The few links that each fix may lie on. They are searched once for each small cell."""

from concurrent.futures import Executor
from functools import partial
from typing import NamedTuple

import numpy as np
import polars as pl
import shapely

from ptsjax.discovery.graph import Graph
from ptsjax.discovery.tracks import SPACING_M, Fixes, lengths
from ptsjax.movement import Floats, Ints

CELL_M, IN_CELL, CANDIDATES = 8.0, 12, 5
"""A cell keeps its nearest links, and each fix those of them that best fit its heading too."""
REACH_M = 30.0
"""Half of a wide road, and a bad GPS error."""
ERROR_M = 5.0
"""The usual distance from a link's line: GPS error, the lane, and the map's own error."""
AGAINST, ASIDE = 8.0, 0.5
"""The costs, in nats, of heading against a link, and of a link that few vehicles take."""
WORTH = 6.0
"""A link that costs this much more than the best is not followed."""
CELLS_AT_ONCE = 50_000
_HALF = 2**25
"""More cells than the plane has on either side of its origin."""


class Placed(NamedTuple):
    """A row for each fix, and a column for each candidate."""

    link: np.ndarray
    along: Floats
    """It may lie a little beyond either end."""
    beside: Floats
    """To the left."""
    cost: Floats


class Candidates:
    def __init__(self, graph: Graph, fixes: Fixes, pool: Executor) -> None:
        starts = np.flatnonzero(np.diff(graph.owner) == 0)
        steps = graph.vertices[starts + 1] - graph.vertices[starts]
        self._link = graph.owner[starts].astype(np.int32)
        aside = ASIDE * np.array([link.aside for link in graph.links])[self._link]
        unit = steps / lengths(steps)[:, None]
        columns = (*graph.vertices[starts].T, *unit.T, lengths(steps), graph.along[starts], aside)
        self._segments = np.array(columns, np.float32)
        tree = shapely.STRtree(shapely.linestrings(graph.vertices[np.add.outer(starts, [0, 1])]))

        self._fixes = (*fixes.place.T, *_headings(fixes))
        column, row = np.floor(fixes.place / CELL_M).astype(np.int64).T + _HALF
        cell = pl.Series(column * 2 * _HALF + row)
        cells = cell.unique().sort()
        self._row = cell.replace_strict(cells, np.arange(len(cells), dtype=np.int32)).to_numpy()
        batches = np.array_split(cells.to_numpy(), len(cells) // CELLS_AT_ONCE + 1)
        self._table = np.concatenate(list(pool.map(partial(self._search, tree), batches)))
        self.on_streets = self._table[self._row, 0] >= 0
        self.links = np.flatnonzero(np.bincount(self._link[self._table[self._table >= 0]]))

    def _search(self, tree: shapely.STRtree, cells: Ints) -> np.ndarray:
        """The nearest segment of each of the nearest links, or -1."""
        x, y = (np.array(np.divmod(cells, 2 * _HALF)) - _HALF + 0.5) * CELL_M
        row, segment = tree.query(shapely.box(x - REACH_M, y - REACH_M, x + REACH_M, y + REACH_M))
        squared = self._project(segment, x[row], y[row])[2]
        near = np.flatnonzero(squared < REACH_M**2)
        near = near[np.argsort(row[near] * REACH_M**2 + squared[near], kind="stable")]
        pairs = pl.Series(row[near] * len(self._link) + self._link[segment[near]])
        near = near[pairs.is_first_distinct().to_numpy()]
        row, segment = row[near], segment[near]
        rank = np.arange(len(row)) - np.searchsorted(row, np.arange(len(cells)))[row]
        table = np.full((len(cells), IN_CELL), -1, np.int32)
        table[row[rank < IN_CELL], rank[rank < IN_CELL]] = segment[rank < IN_CELL]
        return table

    def _project(self, segment: Ints, x: Floats, y: Floats) -> tuple[Floats, Floats, Floats]:
        """How far along the segment, how far to its left, and the squared distance."""
        x0, y0, ux, uy, length = (column.take(segment) for column in self._segments[:5])
        ahead, left = (x - x0) * ux + (y - y0) * uy, (y - y0) * ux - (x - x0) * uy
        return ahead, left, (ahead - np.clip(ahead, 0, length)) ** 2 + left**2

    def _measure(self, segment: Ints, rows: Ints) -> Placed:
        x, y, east, north, trust = (each[rows, None] for each in self._fixes)
        ux, uy, start, aside = (self._segments[at].take(segment) for at in (2, 3, 5, 6))
        ahead, left, squared = self._project(segment, x, y)
        # Student's t with four degrees of freedom, since GPS error has long tails.
        cost = 2.5 * np.log1p(squared / (4 * ERROR_M**2)) + aside
        # A quarter of it at right angles, since a fix at a corner heads between two links.
        cost += trust * AGAINST / 4 * (1 - ux * east - uy * north) ** 2
        cost[segment < 0] = np.inf
        return Placed(self._link.take(segment), start + ahead, left, cost)

    def place(self, rows: Ints) -> Placed:
        nearest = self._table.take(self._row[rows], axis=0)
        segment, crowded = nearest[:, :CANDIDATES].copy(), nearest[:, CANDIDATES] >= 0
        best = self._measure(nearest[crowded], rows[crowded]).cost.argsort(axis=1)[:, :CANDIDATES]
        segment[crowded] = np.take_along_axis(nearest[crowded], best, axis=1)
        placed = self._measure(segment, rows)
        placed.cost[placed.cost > placed.cost.min(axis=1, keepdims=True) + WORTH] = np.inf
        return placed


def _headings(fixes: Fixes) -> tuple[Floats, Floats, Floats]:
    """East and north from the fix before to the one after, and how far to trust that: little where
    the two are so near that GPS error turns it, or so far apart that the road may have turned."""
    steps = np.diff(fixes.place, axis=0) * (np.diff(fixes.trip) == 0)[:, None]
    chord = np.zeros_like(fixes.place)
    chord[1:] += steps
    chord[:-1] += steps
    span = lengths(chord) + 1e-3
    trust = np.minimum(span / SPACING_M, 4 * SPACING_M / span).clip(max=1)
    return chord[:, 0] / span, chord[:, 1] / span, trust
