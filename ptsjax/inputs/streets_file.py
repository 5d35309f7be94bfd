"""The streets that a map is drawn on. They enter no estimate."""

import json
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ptsjax.errors import InputError
from ptsjax.inputs.nested import check_depth
from ptsjax.inputs.text import read_text
from ptsjax.movement import Floats

MINOR = 3
"""The last rank, and that of a street which gives none."""
LONGEST_TEXT = 300
_UNWRITABLE = re.compile(r"[\x00-\x1f\ud800-\udfff]")
"""Control characters, and half of a surrogate pair, which JSON can spell but no file can hold."""


class Street(NamedTuple):
    name: str | None
    rank: int
    points: Floats


@dataclass(frozen=True)
class Streets:
    lines: list[Street] = field(default_factory=list)
    attribution: str | None = None
    crs: str | None = None
    unreadable: int = 0
    """Lines that were left out because their coordinates are not numbers."""


def read_streets(path: Path) -> Streets:
    check_depth(text := read_text(path), path.name)
    try:
        document = json.loads(text)
    except ValueError as error:  # also for an integer of thousands of digits
        raise InputError(f"{path.name}: it is not JSON: {error}.") from None
    if not isinstance(document, dict) or not isinstance(document.get("features"), list):
        raise InputError(f"{path.name}: it is not a GeoJSON FeatureCollection.")
    return parse_streets(document)


def parse_streets(document: dict[str, Any]) -> Streets:
    """Features that are not lines are passed over, since a GIS layer may hold anything."""
    lines, unreadable = [], 0
    for feature in document.get("features") or ():
        shape, labels = _member(feature, "geometry"), _member(feature, "properties")
        if shape.get("type") not in ("LineString", "MultiLineString"):
            continue
        labels = {key.lower(): value for key, value in labels.items()}
        name, rank = _text(labels.get("name")), _rank(labels.get("rank"))
        given = shape.get("coordinates")
        several = shape["type"] == "MultiLineString" and isinstance(given, list | tuple)
        for part in given if several else [given]:  # type: ignore[union-attr]
            if (points := _points(part)) is None:
                unreadable += 1
            else:
                lines.append(Street(name, rank, points))
    crs = _member(_member(document, "crs"), "properties")
    return Streets(
        lines,
        _text(document.get("attribution")),
        _text(crs.get("name") or crs.get("code") or document.get("crs")),
        unreadable,
    )


def _member(parent: Any, key: str) -> dict[str, Any]:
    found = parent.get(key) if isinstance(parent, dict) else None
    return found if isinstance(found, dict) else {}


def _text(value: Any) -> str | None:
    if not isinstance(value, str | int | float):
        return None
    return " ".join(_UNWRITABLE.sub(" ", str(value)).split())[:LONGEST_TEXT] or None


def _rank(value: Any) -> int:
    try:
        return min(max(int(float(value)), 0), MINOR)
    except (TypeError, ValueError, OverflowError):
        return MINOR


def _points(coordinates: Any) -> Floats | None:
    try:
        points = np.array([(point[0], point[1]) for point in coordinates], float)
    except (TypeError, ValueError, LookupError, OverflowError):
        return None
    return points if points.ndim == 2 and len(points) > 1 and np.isfinite(points).all() else None
