"""The probes' coordinates against the paths': their system, their rounding, and why they miss."""

from collections.abc import Callable
from enum import StrEnum
from functools import partial
from typing import Any

import numpy as np

from ptsjax.errors import InputError
from ptsjax.inputs.geometry import ON_PATH_M, Approach, Corridors
from ptsjax.movement import Floats

Conversion = Callable[[Floats, Floats], tuple[Floats, Floats]]
SAMPLE = 5000
INTEGER_DEGREES = {
    "1e-7 degrees": 1e7,
    "1e-6 degrees": 1e6,
    "1e-5 degrees": 1e5,
    "milliarcseconds": 3.6e6,
    "semicircles": 2**31 / 180,
}
COARSE_M = 4.0
"""Positions on a grid this wide no longer show the rows of a queue."""
SOME, NEARLY_ALL, FEWEST_POINTS = 0.25, 0.9, 50
"""The shares of points on a grid, and the number of points, that show it."""
DATUM_M = 2000.0
"""Datums differ by less than this."""
CHINA = np.array([[73.0, 18.0], [135.0, 54.0]])
EARTH_M = 6_378_137.0
_COMPASS = [
    "north",
    "north-east",
    "east",
    "south-east",
    "south",
    "south-west",
    "west",
    "north-west",
]


class Mismatch(StrEnum):
    """Why the points miss a path."""

    PROJECTED_POINTS = "projected points"
    PROJECTED_PATH = "projected path"
    SIGN = "sign"
    CHINESE_DATUM = "chinese datum"
    DATUM = "datum"
    ELSEWHERE = "elsewhere"


def to_degrees(name: str, place: str) -> Conversion | None:
    """None for a system that is in degrees already, or is tied to no place on earth."""
    import pyproj

    try:
        crs = pyproj.CRS.from_user_input(f"EPSG:{name}" if name.isdecimal() else name)
        if not crs.is_projected:
            return None
        return pyproj.Transformer.from_crs(crs, "EPSG:4326", always_xy=True).transform
    except pyproj.exceptions.ProjError:
        raise InputError(
            f'{place}: crs "{name[:60]}" is unknown. Give a code such as "EPSG:32617".'
        ) from None


def thinned(x: Floats, y: Floats) -> tuple[Floats, Floats]:
    return x[:: len(x) // SAMPLE + 1], y[:: len(x) // SAMPLE + 1]


def _divided(by: float, x: Floats, y: Floats) -> tuple[Floats, Floats]:
    return x / by, y / by


def find_conversion(
    x: Floats, y: Floats, corridors: Corridors, projections: dict[str, Conversion], source: str
) -> tuple[str, Conversion] | None:
    """What brings these points onto the paths, if they are not there as they stand."""
    x, y = thinned(x, y)
    if (plain := len(corridors.candidates(x, y))) >= len(x) / 20:
        return None
    scaled = {name: partial(_divided, by) for name, by in INTEGER_DEGREES.items()}
    conversions: dict[str, Conversion] = projections | (scaled if corridors.geographic else {})
    for name, convert in conversions.items():
        if len(corridors.candidates(*convert(x, y))) > 10 * plain:
            return name, convert
    for swapped in [(y, x), *(convert(y, x) for convert in conversions.values())]:
        if len(corridors.candidates(*swapped)) > 10 * plain + 3:
            raise InputError(
                f"{source}: the points meet the paths only with their coordinates swapped. "
                "Write path and stop_bar as [longitude, latitude], or swap the file's two columns "
                "with the columns key."
            )
    # Few of a region's points may lie near a path, so a stated projection needs no proof.
    return next(iter(projections.items()), None) if np.median(np.abs(x)) > 360 else None


def rounding_m(columns: list[Floats], metres: Floats) -> float:
    """The grid that the coordinates were rounded to, if it is coarse. `metres` is in each unit."""
    points = np.array([column[:: len(column) // SAMPLE + 1] for column in columns])
    # A vehicle that stands on a round number counts once.
    points = points[:, np.diff(points, prepend=np.nan).any(axis=0)]
    if points.shape[1] < FEWEST_POINTS or np.abs(points).max() > 1e9:
        return 0.0
    is_single = np.all(points.astype(np.float32) == points)
    slack = np.abs(points) * (1e-7 if is_single else 1e-12)
    shares = {}
    for size in (10.0 ** np.arange(2, -6, -1)[:, None] * [1, 0.5]).ravel():
        on_grid = np.all(np.abs(points - np.round(points / size) * size) <= slack, axis=0)
        # One coordinate alone is often round by chance, and more so on a grid of halves.
        needed = SOME if len(points) == 2 and round(np.log10(size), 6) % 1 == 0 else NEARLY_ALL
        if size * metres.max() >= COARSE_M and on_grid.mean() > needed:
            shares[round(float(size * metres.max()), 1)] = on_grid.mean()
    return max(shares, key=shares.__getitem__, default=0.0)


def mercator_stretch(approach: Approach) -> float:
    """How much too long this path's metres are if it is in Web Mercator. 1 if it cannot be."""
    x, y = np.abs(approach.origin)
    # The eastings of UTM, and of most national grids, stay under a million.
    possible = not approach.geographic and 1e6 < x < np.pi * EARTH_M and y < np.pi * EARTH_M
    return float(np.cosh(y / EARTH_M)) if possible else 1.0


def find_mismatch(x: Floats, y: Floats, approach: Approach) -> dict[str, Any]:
    """How far off a sample of the points lies, and likely why. Empty if some are on the path."""
    import pyproj

    in_degrees = np.median(np.abs(x)) <= 180 and np.median(np.abs(y)) <= 90
    found: dict[str, Any] = {"example": [float(np.median(x)), float(np.median(y))]}
    if approach.geographic and not in_degrees:
        return found | {"cause": Mismatch.PROJECTED_POINTS.value}
    if not approach.geographic and in_degrees and np.subtract(*np.quantile(y, [0.9, 0.1])) < 1:
        return found | {"cause": Mismatch.PROJECTED_PATH.value}
    along = np.clip(approach.project(x, y)[0], approach.along[0], 0)
    off = np.array(approach.metres(x, y)) - approach.locate(along, 0 * along)
    nearest = int(np.argmin(np.hypot(*off)))
    metres, bearing = np.hypot(*off[:, nearest]), np.degrees(np.arctan2(*off[:, nearest]))
    if metres <= ON_PATH_M / 2:
        return {}
    cause = Mismatch.DATUM if metres < DATUM_M else Mismatch.ELSEWHERE
    if approach.geographic:
        place = np.clip([x[nearest], y[nearest]], [-180, -90], [180, 90])
        if cause is Mismatch.DATUM:
            in_china = np.all((CHINA[0] < place) & (place < CHINA[1]))
            cause = Mismatch.CHINESE_DATUM if in_china else cause
        else:
            metres = pyproj.Geod(ellps="WGS84").inv(*approach.origin, *place)[2]
            mirrored = np.abs(np.abs(place) - np.abs(approach.origin)).max() < 0.1
            cause = Mismatch.SIGN if mirrored and (place * approach.origin < 0).any() else cause
    direction = _COMPASS[round(bearing / 45) % 8]
    return found | {"cause": cause.value, "metres": round(metres), "direction": direction}
