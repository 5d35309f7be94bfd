"""Which way each point was travelling. It tells apart the two sides of one street."""

import numpy as np

from ptsjax.inputs.geometry import ON_PATH_M, Approach
from ptsjax.movement import Flags, Floats

MOVED_M = 10.0
"""A shorter step may be GPS error, so the vehicle keeps the heading that it had."""
REACH_S = 2.0
"""Frequent points are compared across this much time, so that slow vehicles show a heading too."""
OPPOSED = -0.5
"""The cosine past which a heading runs against a path."""


def _headings(points: np.ndarray, place: Floats) -> Floats:
    """Unit vectors, or zeros where a vehicle never moves. `points` are by vehicle and time."""
    index, gaps = np.arange(len(points)), np.diff(points["time"], prepend=-np.inf)
    new = (points["vehicle"] != np.roll(points["vehicle"], 1)) | (np.abs(gaps) > 240)
    first = np.maximum.accumulate(np.where(new, index, 0))
    last = np.minimum.accumulate(np.where(np.roll(new, -1), index, len(index))[::-1])[::-1]
    reach = int(np.ceil(REACH_S / max(np.median(np.abs(gaps)), 0.05)))
    step = place[np.minimum(index + reach, last)] - place[np.maximum(index - reach, first)]
    length = np.linalg.norm(step, axis=1)
    before = np.maximum.accumulate(np.where(length > MOVED_M, index, -1))
    after = np.minimum.accumulate(np.where(length > MOVED_M, index, len(index))[::-1])[::-1]
    source = np.where(before >= first, before, np.minimum(after, last))
    return step[source] / np.where(length > MOVED_M, length, np.inf)[source, None]


def _directions(approach: Approach, along: Floats) -> Floats:
    piece = np.clip(np.searchsorted(approach.along, along) - 1, 0, len(approach.along) - 2)
    return (np.diff(approach.vertices, axis=0) / np.diff(approach.along)[:, None])[piece]


def against_path(points: np.ndarray, approach: Approach) -> Flags:
    if not len(points):
        return np.zeros(0, bool)
    place = np.transpose(approach.locate(points["distance"], points["beside"]))
    along_path = _headings(points, place) * _directions(approach, points["distance"])
    return along_path.sum(axis=1) < OPPOSED


def turns_back(approach: Approach) -> bool:
    legs = _directions(approach, approach.along[1:])
    return bool((legs @ legs.T).min() <= OPPOSED)


def on_own_leg(points: np.ndarray, approach: Approach) -> np.ndarray:
    """A path that turns back runs beside itself, so the nearer leg may be the wrong one."""
    if not turns_back(approach):
        return points
    legs = _directions(approach, approach.along[1:])
    wrong = np.flatnonzero(against_path(points, approach))
    place = np.transpose(approach.locate(points["distance"][wrong], points["beside"][wrong]))
    taken, nearest = (
        _directions(approach, points["distance"][wrong]),
        np.full(len(wrong), ON_PATH_M),
    )
    points = points.copy()
    for start, leg, first, length in zip(
        approach.vertices, legs, approach.along, np.diff(approach.along), strict=False
    ):
        ahead, left = (place - start) @ leg, (place - start) @ (-leg[1], leg[0])
        gap = np.hypot(ahead - np.clip(ahead, 0, length), left)
        better = (taken @ leg < OPPOSED) & (gap < nearest)
        nearest[better] = gap[better]
        points["distance"][wrong[better]] = first + np.clip(ahead[better], 0, length)
        points["beside"][wrong[better]] = np.copysign(gap, left)[better]
    return points
