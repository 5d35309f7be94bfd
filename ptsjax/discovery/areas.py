"""The streets that are near the probes, and the fixes that are near a possible signal."""

from dataclasses import replace

import numpy as np
import polars as pl
from scipy.spatial import KDTree

from ptsjax.discovery.junctions import FEWEST_WAITS
from ptsjax.discovery.paths import UPSTREAM_M
from ptsjax.discovery.tracks import Fixes, lengths
from ptsjax.discovery.waits import RED_S
from ptsjax.maps.network import Link
from ptsjax.movement import Floats

AROUND_M = 300.0
"""Streets are kept this far from any probe: sparse points skip some, and the map shows them."""
CELL_M = 50.0


class Areas:
    def __init__(self, fixes: Fixes) -> None:
        column, row = np.floor(fixes.place / CELL_M).astype(np.int64).T
        cell = pl.Series(column * 2**32 + row)
        first = cell.arg_unique()
        self._fixes, self._cells = fixes, fixes.place[first.to_numpy()]
        self._cell = cell.replace_strict(cell.gather(first), np.arange(len(first))).to_numpy()

    def links(self, links: list[Link], shapes: list[Floats]) -> list[Link]:
        """With these shapes, which are in metres."""
        vertices, first = np.concatenate(shapes), np.cumsum([0, *map(len, shapes[:-1])])
        low, high = np.minimum.reduceat(vertices, first), np.maximum.reduceat(vertices, first)
        near = KDTree(self._cells).query((low + high) / 2)[0] < AROUND_M + lengths(high - low) / 2
        repeats = np.append(False, (np.diff(vertices, axis=0) == 0).all(axis=1))
        repeats[first] = False
        mend = np.logical_or.reduceat(repeats, first)
        return [
            replace(links[at], shape=_with_length(shapes[at]) if mend[at] else shapes[at])
            for at in np.flatnonzero(near).tolist()
        ]

    def fixes(self, links: list[Link]) -> Fixes:
        """Within a path's length of the map's signals, or of a place where many probes wait."""
        fixes, cells = self._fixes, self._cells
        waits = np.bincount(self._cell[fixes.leaves - fixes.arrives >= RED_S], None, len(cells))
        # The waits of one junction may fall into four cells.
        places = [*cells[waits >= FEWEST_WAITS / 4], *(k.shape[-1] for k in links if k.signal)]
        away = KDTree(np.reshape(places, (-1, 2))).query(cells)[0]
        rows = np.flatnonzero((away < UPSTREAM_M + CELL_M)[self._cell])
        near = fixes[rows]
        begins = (np.diff(rows, prepend=-2) > 1) | (np.diff(near.trip, prepend=-1) > 0)
        return replace(near, trip=np.cumsum(begins))


def _with_length(shape: Floats) -> Floats:
    """Without repeated vertices. A link of no length still joins its two nodes."""
    shape = shape[np.append(True, (shape[1:] != shape[:-1]).any(axis=1))]
    return shape if len(shape) > 1 else shape + np.array([[0, 0], [0.01, 0]])
