"""One plane in metres for a whole district, and each movement's way across it."""

from dataclasses import dataclass

import numpy as np

from ptsjax.inputs.geometry import is_geographic
from ptsjax.movement import Floats

HEADING_M = 20.0
"""An approach points as this much of it before the stop bar does."""
EXIT_M = (35.0, 55.0)
"""Past the stop bar: most turns are over, and the next junction's have not begun."""
SHORTEST_EXIT_M = 8.0


@dataclass(frozen=True)
class Plane:
    origin: Floats
    scale: Floats
    """Metres per unit of each coordinate."""
    geographic: bool

    @staticmethod
    def around(points: Floats, geographic: bool, unit_m: float = 1.0) -> "Plane":
        origin = np.quantile(points, 0.5, axis=0, method="nearest")
        if not geographic:
            return Plane(origin, np.full(2, unit_m), False)
        import pyproj

        earth, (x, y) = pyproj.Geod(ellps="WGS84"), origin
        steps = earth.inv([x, x], [y, y], [x + 1e-5, x], [y, y - np.copysign(1e-5, y)])[2]
        return Plane(origin, np.array(steps) * 1e5, True)

    @staticmethod
    def for_lines(lines: list[Floats], unit_m: float = 1.0) -> "Plane":
        """Degrees are told from other coordinates as a study tells them: by each line's size."""
        if not lines:
            return Plane(np.zeros(2), np.ones(2), False)
        return Plane.around(np.vstack(lines), all(map(is_geographic, lines)), unit_m)

    def metres(self, points: Floats) -> Floats:
        offsets = np.asarray(points, float) - self.origin
        if self.geographic:
            offsets[..., 0] = (offsets[..., 0] + 180) % 360 - 180
        return offsets * self.scale


@dataclass(frozen=True)
class Course:
    """Angles are in degrees, anticlockwise from east."""

    path: Floats
    bar: Floats
    bar_m: float
    """From the path's start."""
    heading: float
    turn: float | None
    """Positive to the left. None where the path ends at its stop bar."""
    exit: Floats


def unit(degrees: float) -> Floats:
    return np.array([np.cos(np.radians(degrees)), np.sin(np.radians(degrees))])


def wrapped(degrees: float) -> float:
    return (degrees + 180) % 360 - 180


def trace(path: Floats, bar: Floats) -> Course:
    import shapely

    along = np.append(0, np.cumsum(np.hypot(*np.diff(path, axis=0).T)))
    bar_m = float(shapely.LineString(path).project(shapely.Point(bar))) if along[-1] else 0.0
    last = min(EXIT_M[1], along[-1] - bar_m)
    first = last * EXIT_M[0] / EXIT_M[1]
    # Followed in short steps, so that a U-turn keeps the side to which it turns.
    stations = bar_m + np.array([-HEADING_M, *np.linspace(0, first, 6), last])
    points = np.column_stack([np.interp(stations, along, column) for column in path.T])
    east, north = np.diff(points, axis=0).T
    angles = np.degrees(np.unwrap(np.arctan2(north, east)))
    turn = float(angles[-1] - angles[0]) if last >= SHORTEST_EXIT_M else None
    return Course(path, points[1], bar_m, float(angles[0]), turn, points[-1])
