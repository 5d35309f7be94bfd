"""The few links that each fix may lie on. They are searched once for a small cell and a heading."""

from typing import NamedTuple

import numpy as np
import polars as pl
import shapely

from ptsjax.discovery.graph import Graph
from ptsjax.discovery.tracks import SPACING_M, Fixes, lengths
from ptsjax.movement import Floats, Ints

CANDIDATES, CELL_M, SECTORS = 5, 6.0, 12
REACH_M = 30.0
"""Half of a wide road, and a bad GPS error."""
ERROR_M = 5.0
"""The usual distance from a link's line: GPS error, the lane, and the map's own error."""
AGAINST, ASIDE = 4.0, 0.5
"""The costs, in nats, of heading against a link, and of a link that few vehicles take."""
WORTH = 6.0
"""A link that costs this much more than the best is not followed."""
CELLS_AT_ONCE = 100_000


class Placed(NamedTuple):
    """A row for each fix, and a column for each candidate."""

    link: Ints
    along: Floats
    """It may lie a little beyond either end."""
    beside: Floats
    """To the left."""
    cost: Floats


class Candidates:
    def __init__(self, graph: Graph, fixes: Fixes) -> None:
        starts = np.flatnonzero(np.diff(graph.owner) == 0)
        steps = graph.vertices[starts + 1] - graph.vertices[starts]
        self._link = graph.owner[starts].astype(np.int32)
        aside = ASIDE * np.array([link.aside for link in graph.links])[self._link]
        unit = steps / lengths(steps)[:, None]
        columns = (*graph.vertices[starts].T, *unit.T, lengths(steps), graph.along[starts], aside)
        self._segments = np.array(columns, np.float32)
        tree = shapely.STRtree(shapely.linestrings(graph.vertices[np.add.outer(starts, [0, 1])]))

        heading, self._trust = _headings(fixes)
        self._heading = heading.astype(np.float32)
        column, row = np.floor(fixes.place / CELL_M).astype(np.int64).T + 2**25
        key = pl.Series(
            (column * 2**26 + row) * SECTORS
            + (heading / (2 * np.pi) * SECTORS).round().astype(int) % SECTORS
        )
        keys = key.unique().sort()
        self._row = key.replace_strict(keys, np.arange(len(keys), dtype=np.int32)).to_numpy()
        self._table = np.concatenate(
            [
                self._search(tree, keys[at : at + CELLS_AT_ONCE].to_numpy())
                for at in range(0, len(keys), CELLS_AT_ONCE)
            ]
        )
        self.on_streets = self._table[self._row, 0] >= 0
        self.links = np.unique(self._link[self._table[self._table >= 0]])

    def _search(self, tree: shapely.STRtree, keys: Ints) -> np.ndarray:
        """The best segment of each of the best links, or -1."""
        cell, sector = np.divmod(keys, SECTORS)
        place = (np.column_stack(np.divmod(cell, 2**26)) - 2**25 + 0.5) * CELL_M
        row, segment = tree.query(shapely.box(*(place - REACH_M).T, *(place + REACH_M).T))
        _, _, away, cost = self._measure(
            segment, place[row, 0], place[row, 1], sector[row] * 2 * np.pi / SECTORS, 1.0
        )
        best = (
            pl.DataFrame(
                {"row": row, "segment": segment, "link": self._link[segment], "cost": cost}
            )
            .filter(away < REACH_M)
            .sort("row", "cost", "segment")
            .unique(["row", "link"], keep="first", maintain_order=True)
            .filter(pl.col("cost") < pl.min("cost").over("row") + WORTH)
            .with_columns(rank=pl.int_range(pl.len()).over("row"))
            .filter(pl.col("rank") < CANDIDATES)
        )
        table = np.full((len(keys), CANDIDATES), -1, np.int32)
        table[best["row"].to_numpy(), best["rank"].to_numpy()] = best["segment"].to_numpy()
        return table

    def _measure(
        self, segment: Ints, x: Floats, y: Floats, heading: Floats, trust: Floats | float
    ) -> tuple[Floats, Floats, Floats, Floats]:
        x0, y0, ux, uy, length, start, aside = (column[segment] for column in self._segments)
        ahead, left = (x - x0) * ux + (y - y0) * uy, (y - y0) * ux - (x - x0) * uy
        squared = (ahead - np.clip(ahead, 0, length)) ** 2 + left**2
        # Student's t with four degrees of freedom, since GPS error has long tails.
        cost = 2.5 * np.log1p(squared / (4 * ERROR_M**2)) + aside
        cost += trust * AGAINST / 2 * (1 - ux * np.cos(heading) - uy * np.sin(heading))
        return start + ahead, left, np.sqrt(squared), cost

    def place(self, fixes: Fixes, rows: Ints) -> Placed:
        segment, (x, y) = self._table[self._row[rows]], fixes.place[rows].T
        along, beside, _, cost = self._measure(
            segment, *(each[:, None] for each in (x, y, self._heading[rows], self._trust[rows]))
        )
        return Placed(self._link[segment], along, beside, np.where(segment < 0, np.inf, cost))


def _headings(fixes: Fixes) -> tuple[Floats, Floats]:
    """From the fix before to the one after, and how far to trust that: little where the two are
    so near that GPS error turns it, or so far apart that the road may have."""
    steps = np.diff(fixes.place, axis=0) * (np.diff(fixes.trip) == 0)[:, None]
    chord = np.zeros_like(fixes.place)
    chord[1:] += steps
    chord[:-1] += steps
    span = lengths(chord) + 1e-3
    return np.arctan2(chord[:, 1], chord[:, 0]), np.minimum(
        span / SPACING_M, 4 * SPACING_M / span
    ).clip(max=1)
