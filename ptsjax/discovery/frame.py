"""Bring the probes and the map into one plane of metres, and results back to the probes' system."""

from dataclasses import dataclass, replace
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ptsjax.errors import InputError
from ptsjax.inputs.coordinates import INTEGER_DEGREES, Conversion, thinned, to_degrees
from ptsjax.inputs.points import METRES
from ptsjax.inputs.schema import StudyKeys
from ptsjax.maps.network import Link, Network
from ptsjax.movement import Floats

NEAR_MAP_M = 500.0
"""A point this near a street's vertex is in the map's area."""
DEGREE_M = 111_320.0


def _same(x: Floats, y: Floats) -> tuple[Floats, Floats]:
    return x, y


class _Reading(NamedTuple):
    """One way in which the two files' coordinates may fit together."""

    of_probes: Conversion
    of_map: Conversion
    geographic: bool
    crs: str | None = None


@dataclass(frozen=True)
class Frame:
    reading: _Reading
    origin: Floats
    scale: Floats
    """Metres in a unit. A city is small enough for one scale to hold to about 1%."""
    share_on_map: float
    box: Floats
    """Around the probes that are on the map, in their own coordinates."""

    @property
    def unit_m(self) -> float:
        """Of the written coordinates, if they are planar."""
        if self.reading.crs:
            import pyproj

            crs = self.reading.crs
            axis = pyproj.CRS.from_user_input(int(crs) if crs.isdecimal() else crs).axis_info[0]
            return axis.unit_conversion_factor
        return 1.0 if self.reading.geographic else float(self.scale[0])

    def of_probes(self, x: Floats, y: Floats) -> Floats:
        return self._metres(*self.reading.of_probes(x, y))

    def of_map(self, links: list[Link]) -> list[Floats]:
        places = self._metres(*self.reading.of_map(*np.concatenate([k.shape for k in links]).T))
        return [
            places[a:b] for a, b in pairwise(accumulate((len(k.shape) for k in links), initial=0))
        ]

    def _metres(self, x: Floats, y: Floats) -> Floats:
        places = np.nan_to_num(np.column_stack([x, y]), copy=False, nan=1e9, posinf=1e9, neginf=1e9)
        places -= self.origin
        places *= self.scale
        return places.clip(-1e8, 1e8, out=places)

    def written(self, places: Floats) -> list:
        """To a centimetre or so."""
        places = places / self.scale + self.origin
        if self.reading.crs:
            forward = self.reading.of_probes(*places.T, direction="INVERSE")  # type: ignore[call-arg]
            return np.transpose(forward).round(2).tolist()
        return places.round(7 if self.scale.min() > 10 else 2).tolist()


def find_frame(points: np.ndarray, source: str, network: Network, keys: StudyKeys) -> Frame:
    """The reading that puts the most points on the map."""
    x, y = thinned(points["x"], points["y"])
    readings = _readings(network, keys)
    vertices = np.concatenate([link.shape for link in network.links])
    frames = [frame for each in readings if (frame := _fit(each, x, y, vertices, keys))]
    if frames:
        return max(frames, key=lambda frame: frame.share_on_map)
    if any(_fit(each, y, x, vertices, keys) for each in readings):
        hint = (
            "They fit it with their two coordinates swapped. Name those with --key 'columns = ...'."
        )
    elif np.median(np.abs(y)) > 90 and network.geographic and not keys.crs:
        hint = "If they are projected, name their system with --crs, such as EPSG:32617."
    elif np.median(np.abs(y)) <= 90 and not any(each.geographic for each in readings):
        hint = "The map has no projection. Name it with --crs, or give the probes in its x and y."
    else:
        hint = "Is it a map of the same place?"
    (west, south), (east, north) = vertices.min(axis=0), vertices.max(axis=0)
    raise InputError(
        f"{source}: no point lies on {network.source}. The points are around {np.median(x):.7g}, "
        f"{np.median(y):.7g}, and the map runs from {west:.7g}, {south:.7g} to {east:.7g}, "
        f"{north:.7g}. {hint}"
    )


def _readings(network: Network, keys: StudyKeys) -> list[_Reading]:
    stated = to_degrees(keys.crs, "--crs") if keys.crs else None
    of_map = _same if network.geographic else network.to_degrees or stated
    readings = []
    if of_map:
        # A known projection is measured in degrees, where metres are true, as `estimate` does.
        projections = ((stated, keys.crs), (network.to_degrees, network.crs))
        readings += [_Reading(each, of_map, True, crs) for each, crs in projections if each and crs]
        for by in (1, *INTEGER_DEGREES.values()):
            readings.append(_Reading(lambda x, y, by=by: (x / by, y / by), of_map, True))  # type: ignore[misc]
    if not network.crs:
        readings.append(_Reading(_same, _same, False))
    return readings


def _fit(
    reading: _Reading, x: Floats, y: Floats, vertices: Floats, keys: StudyKeys
) -> Frame | None:
    vertices = np.column_stack(reading.of_map(*vertices[:: len(vertices) // 200_000 + 1].T))
    vertices, places = (
        vertices[np.isfinite(vertices).all(axis=1)],
        np.array(reading.of_probes(x, y)).T,
    )
    # Degrees taken for metres would put the whole map in one spot.
    if not len(vertices) or (not reading.geographic and np.ptp(vertices, axis=0).max() < 20):
        return None
    unit = np.full(2, METRES[keys.units.distance or "m"])
    places = np.nan_to_num(places, nan=1e12, posinf=1e12, neginf=1e12)
    reach = NEAR_MAP_M / (DEGREE_M if reading.geographic else unit[0])
    near = np.isfinite(KDTree(vertices).query(places, distance_upper_bound=reach)[0])
    if not near.any() or (not reading.geographic and np.ptp(places[near], axis=0).max() < 1):
        return None
    origin, own = np.median(places[near], axis=0), np.column_stack([x, y])[near]
    box = np.array([own.min(axis=0), own.max(axis=0)]) + np.outer([-0.1, 0.1], np.ptp(own, axis=0))
    frame = Frame(reading, origin, unit, float(near.mean()), box)
    if reading.geographic:
        return replace(frame, scale=DEGREE_M * np.array([np.cos(np.radians(origin[1])), 1]))
    return frame
