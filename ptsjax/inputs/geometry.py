"""A movement's path on the ground, and points measured along it."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from ptsjax.errors import InputError
from ptsjax.movement import Floats

ON_PATH_M = 15.0
"""Half the width of a carriageway plus GPS error."""
JUNCTION_M = 160.0
"""Points this near the stop bar are kept even off the path: they show who turned away."""
RUN_OUT_M = 250.0
"""The path is carried on straight for this far, so that sparse points still meet it."""
CELL_M = 60.0
LONGEST_M = 20_000


@dataclass(frozen=True)
class Approach:
    """In metres east and north of the stop bar."""

    origin: Floats
    scale: Floats
    """Metres per unit of each coordinate."""
    vertices: Floats
    along: Floats
    """Of each vertex: 0 at the stop bar, negative upstream. The last vertex is the run-out."""
    geographic: bool

    @property
    def past_bar_m(self) -> float:
        return float(self.along[-2])

    def metres(self, x: Floats, y: Floats) -> tuple[Floats, Floats]:
        return (x - self.origin[0]) * self.scale[0], (y - self.origin[1]) * self.scale[1]

    def locate(self, along: Floats, beside: Floats) -> tuple[Floats, Floats]:
        """Metres east and north again, for drawing. Points outside a bend fall on one line."""
        piece = np.clip(np.searchsorted(self.along, along) - 1, 0, len(self.along) - 2)
        unit = (np.diff(self.vertices, axis=0) / np.diff(self.along)[:, None])[piece]
        east, north = (self.vertices[piece] + unit * (along - self.along[piece])[:, None]).T
        return east - unit[:, 1] * beside, north + unit[:, 0] * beside

    def project(self, x: Floats, y: Floats) -> tuple[Floats, Floats]:
        """Distance along the path, and distance from it, positive on the left."""
        east, north = self.metres(x, y)
        steps, lengths = np.diff(self.vertices, axis=0), np.diff(self.along)
        along, side, nearest = np.zeros(len(x)), np.ones(len(x)), np.full(len(x), np.inf)
        for start, (ux, uy), first, length in zip(
            self.vertices, steps / lengths[:, None], self.along, lengths, strict=False
        ):
            dx, dy = east - start[0], north - start[1]
            ahead, left = dx * ux + dy * uy, dy * ux - dx * uy
            within = np.clip(ahead, 0, length)
            squared = (ahead - within) ** 2 + left**2
            closer = squared < nearest
            # Before the path's first vertex, distance goes on falling.
            within = np.minimum(ahead, length) if first == self.along[0] else within
            for kept, new in ((along, first + within), (side, left), (nearest, squared)):
                np.copyto(kept, new, where=closer)
        return along, np.copysign(np.sqrt(nearest), side)


def is_geographic(points: Floats) -> bool:
    return bool(np.abs(points).max() <= 180 and np.ptp(points, axis=0).max() < 1)


def lay_approach(
    path: list[list[float]], stop_bar: list[float], unit_m: float, place: str
) -> Approach:
    import pyproj
    import shapely

    points, origin = np.array([point[:2] for point in path], float), np.array(stop_bar[:2], float)
    geographic = is_geographic(points)
    scale = np.array([unit_m, unit_m])
    if geographic:
        if np.abs(points[:, 1]).max() > 90 or abs(origin[1]) > 90:
            raise InputError(
                f"{place}: a latitude is over 90, so the coordinates are swapped. Write "
                "[longitude, latitude]."
            )
        earth = pyproj.Geod(ellps="WGS84")
        scale = np.array(
            [earth.inv(*origin, *(origin - step))[2] * 1e5 for step in 1e-5 * np.eye(2)]
        )
    line = shapely.LineString((points - origin) * scale).simplify(0.2)
    bar = shapely.Point(0, 0)
    if not line.distance(bar) <= 2 * ON_PATH_M:
        raise InputError(
            f"{place}: stop_bar lies {line.distance(bar):,.0f} m from path. Are its two "
            "coordinates swapped?"
        )
    if not line.project(bar) >= 20 or line.length > LONGEST_M:
        raise InputError(
            f"{place}: path is {line.length:,.0f} m long and starts {line.project(bar):,.0f} m "
            "before the stop bar. Draw it from upstream to downstream, 20 m to 20 km."
        )
    vertices = np.array(shapely.remove_repeated_points(line).coords)
    heading = vertices[-1] - np.array(line.interpolate(line.length - 10).coords[0])
    vertices = np.vstack([vertices, vertices[-1] + RUN_OUT_M * heading / np.linalg.norm(heading)])
    along = np.append(
        0, np.cumsum(np.linalg.norm(np.diff(vertices, axis=0), axis=1))
    ) - line.project(bar)
    return Approach(origin, scale, vertices, along, geographic)


class Corridors:
    """A grid that finds, in one join, which movements each of a district's points may belong to."""

    def __init__(self, approaches: dict[int, Approach]) -> None:
        import shapely

        first = next(iter(approaches.values()))
        self.geographic, self.scale = first.geographic, first.scale
        self._size = CELL_M / first.scale
        tables = []
        for index, approach in approaches.items():
            reach = np.linalg.norm(self._size * approach.scale) / 2
            area = shapely.LineString(approach.vertices).buffer(ON_PATH_M + reach) | shapely.Point(
                0, 0
            ).buffer(JUNCTION_M + reach)
            low, high = (
                np.reshape(area.bounds, (2, 2)) / approach.scale + approach.origin
            ) // self._size
            x, y = (
                (grid.ravel() + 0.5) * size
                for grid, size in zip(
                    np.mgrid[low[0] : high[0] + 1, low[1] : high[1] + 1], self._size, strict=True
                )
            )
            near = shapely.contains_xy(area, *approach.metres(x, y))
            tables.append(
                pl.DataFrame(
                    {
                        "cell": self.cell(x[near], y[near]),
                        "movement": np.full(near.sum(), index, np.int32),
                    }
                )
            )
        self.cells = pl.concat(tables)

    def cell(self, x: Floats, y: Floats) -> np.ndarray:
        column, row = (
            np.clip(value / size, -2e9, 2e9) for value, size in zip((x, y), self._size, strict=True)
        )
        return np.floor(column).astype(np.int64) * 2**32 + np.floor(row).astype(np.int64)

    def candidates(self, x: Floats, y: Floats) -> pl.DataFrame:
        """Pairs of `point` and `movement`."""
        points = pl.DataFrame({"cell": self.cell(x, y)}).with_row_index("point")
        return points.join(self.cells, on="cell", maintain_order="left").drop("cell")
