"""GPS points, each kept once. They are sorted once for a junction, and measured along a
movement's path only if their vehicle may have driven it.
"""

from collections import Counter
from copy import copy
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from scipy.spatial import KDTree

from ptsjax.inputs.geometry import JUNCTION_M, ON_PATH_M, Approach, Corridors
from ptsjax.inputs.headings import turns_back
from ptsjax.inputs.store import POINT, PointStore, split_by
from ptsjax.inputs.trips import AGAINST, ELSEWHERE, UPSTREAM_M, VISIT_S
from ptsjax.movement import Flags, Floats, Ints

POSITION = np.dtype([("vehicle", "u8"), ("time", "f8"), ("x", "f8"), ("y", "f8"), ("speed", "f4")])
SITE_M = 100.0
"""Stop bars this near share most of their points."""
ROLLS_BACK_M = 10.0
"""By GPS error, a vehicle that drives away may seem to come this much nearer again."""


class Site(NamedTuple):
    """By vehicle and time."""

    vehicle: np.ndarray
    time: Floats
    x: Floats
    y: Floats
    speed: np.ndarray
    visit: Ints


def _sites_of(approaches: dict[int, Approach]) -> dict[int, int]:
    indices = list(approaches)
    bars = np.array([each.origin * approaches[indices[0]].scale for each in approaches.values()])
    sites: dict[int, int] = {}
    for index, neighbours in zip(indices, KDTree(bars).query_ball_point(bars, SITE_M), strict=True):
        if index not in sites:
            sites |= {indices[at]: index for at in neighbours if indices[at] not in sites}
    return sites


class SiteStore:
    """The grid's cells that the same sites want form a bucket, and a point lies in one bucket."""

    def __init__(self, approaches: dict[int, Approach]) -> None:
        self.corridors, self._approaches = Corridors(approaches), approaches
        self._site_of, self.buckets = _sites_of(approaches), PointStore(POSITION)
        cells = (
            self.corridors.cells.group_by("cell")
            .agg(site=pl.col("movement").replace_strict(self._site_of).unique().sort())
            .with_columns(bucket=pl.min("cell").over("site").rank("dense").cast(pl.Int32))
            .sort("cell")
        )
        self._cells, self._bucket = cells["cell"].to_numpy(), cells["bucket"].to_numpy()
        wanted = (
            cells.unique("bucket").explode("site").group_by("site").agg(pl.col("bucket").sort())
        )
        self._wanted: dict[int, list[int]] = dict(wanted.rows())
        self.__setstate__({})

    def __getstate__(self) -> dict[str, Any]:
        return {key: each for key, each in vars(self).items() if key not in ("_site", "arriving")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._site = lru_cache(2)(self._load_site)
        self.arriving = lru_cache(8)(self._arriving)

    def keys_of(self, movements: list[int]) -> list[int]:
        return sorted({key for each in movements for key in self._wanted[self._site_of[each]]})

    def emptied(self) -> "SiteStore":
        store = copy(self)
        store.buckets = self.buckets.emptied()
        return store

    def add(self, points: np.ndarray) -> Flags:
        """Which of them were near enough to a path to keep."""
        cell = self.corridors.cell(points["x"], points["y"])
        at = np.minimum(np.searchsorted(self._cells, cell), len(self._cells) - 1)
        near = self._cells[at] == cell
        for bucket, rows in split_by(np.where(near, self._bucket[at], -1)):
            if bucket >= 0:
                self.buckets.add(bucket, points.take(rows))
        return near

    def _load_site(self, site: int) -> Site:
        points = np.concatenate([self.buckets.get(bucket) for bucket in self._wanted[site]])
        points = points.take(np.lexsort((points["time"], points["vehicle"])))
        vehicle, time, x, y, speed = (points[name].copy() for name in Site._fields[:-1])
        new = (np.diff(time, prepend=-np.inf) > VISIT_S) | (vehicle != np.roll(vehicle, 1))
        return Site(vehicle, time, x, y, speed, np.cumsum(new) - 1)

    def get(self, movement: int) -> np.ndarray:
        """Every point on its path or near its stop bar."""
        site = self._site(self._site_of[movement])
        return _measured(site, np.arange(len(site.time)), self._approaches[movement])

    def _arriving(self, movement: int) -> tuple[np.ndarray, Counter[str]]:
        """The same for the visits that may have come down its approach; and why others did not."""
        site, approach = self._site(self._site_of[movement]), self._approaches[movement]
        if turns_back(approach):  # only its heading tells which leg a point is on
            return self.get(movement), Counter()
        east, north = approach.metres(site.x, site.y)
        rows = np.flatnonzero(_around_approach(approach, east, north))
        along, beside = approach.project(site.x[rows], site.y[rows])
        upstream = (np.abs(beside) <= ON_PATH_M) & (along < 0)
        visit, along = site.visit[rows[upstream]], along[upstream]
        first = np.flatnonzero(np.diff(visit, prepend=-1))
        # Each visit lies far below the one before, so a running minimum starts anew with it.
        apart = along - 1e6 * np.cumsum(np.diff(visit, prepend=-1) > 0)
        gained = np.maximum.reduceat(apart - np.minimum.accumulate(apart), first)
        lost = along[first] - np.minimum.reduceat(along, first)
        leaves = (gained < ROLLS_BACK_M) & (lost > 2 * UPSTREAM_M)
        came = np.minimum.reduceat(along, first) < -UPSTREAM_M
        chosen, passed = np.zeros((2, len(site.visit) and site.visit[-1] + 1), bool)
        chosen[visit[first[came & ~leaves]]] = True
        passed[site.visit[east**2 + north**2 <= JUNCTION_M**2]] = True
        passed[visit[first[came]]] = False
        others = Counter({ELSEWHERE: int(passed.sum()), AGAINST: int(np.sum(came & leaves))})
        return _measured(site, np.flatnonzero(chosen[site.visit]), approach), +others


def _around_approach(approach: Approach, east: Floats, north: Floats) -> Flags:
    """A box that holds the path up to its stop bar, laid along it."""
    along = np.append(approach.along[approach.along < 0], 0)
    corners = np.transpose(approach.locate(along, 0 * along))
    angle = np.arctan2(*(corners[-1] - corners[0])[::-1])
    inside = np.ones(len(east), bool)
    for axis in ((np.cos(angle), np.sin(angle)), (-np.sin(angle), np.cos(angle))):
        reach, place = corners @ axis, east * axis[0] + north * axis[1]
        inside &= (place >= reach.min() - ON_PATH_M) & (place <= reach.max() + ON_PATH_M)
    return inside


def _measured(site: Site, rows: Ints, approach: Approach) -> np.ndarray:
    place = site.x[rows], site.y[rows]
    (along, beside), (east, north) = approach.project(*place), approach.metres(*place)
    near = (np.abs(beside) <= ON_PATH_M) | (east**2 + north**2 <= JUNCTION_M**2)
    points, rows = np.empty(near.sum(), POINT), rows[near]
    points["distance"], points["beside"] = along[near], beside[near]
    for name in ("vehicle", "time", "speed"):
        points[name] = getattr(site, name)[rows]
    return points
