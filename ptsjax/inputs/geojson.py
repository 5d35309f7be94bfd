"""Paths and stop bars from GeoJSON, as a GIS saves it."""

import json
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ptsjax.errors import InputError
from ptsjax.inputs.nested import check_depth
from ptsjax.inputs.text import read_text
from ptsjax.movement import Floats

LONGEST_BREAK = 0.1
"""Of a path's length. Road segments may stop short of each other across a junction."""


@dataclass(frozen=True)
class Feature:
    names: list[str | None]
    """By the property `movement`, by its ids, and by `name`. The earlier one counts."""
    kind: str
    parts: list[Floats]


@dataclass(frozen=True)
class Drawing:
    source: str
    crs: str | None
    features: list[Feature]

    def find(self, movement: str, kind: str, lone: bool) -> Any:
        """A "path" or a "stop_bar". With `lone`, the file's only one serves whatever its name."""
        own = [feature for feature in self.features if feature.kind == kind]
        ranks = [f.names.index(movement) if movement in f.names else np.inf for f in own]
        if (best := min(ranks, default=np.inf)) < np.inf:
            own = [feature for feature, rank in zip(own, ranks, strict=True) if rank == best]
        elif not lone or len({next(filter(None, f.names), None) for f in own}) != 1:
            return None
        parts = list({part.tobytes(): part for f in own for part in f.parts}.values())
        place = f'{self.source}, movement "{movement}"'
        if kind == "path":
            return _join(parts, place).tolist()
        if len(parts) > 1:
            raise InputError(f"{place}: {len(parts)} points could be its stop bar. Keep one.")
        return parts[0][0].tolist()


def read_drawing(path: Path) -> Drawing:
    check_depth(text := read_text(path), path.name)
    try:
        document = json.loads(text)
        features = [
            Feature(_names(feature), kind, parts)
            for feature in document.get("features", [document])
            for kind, parts in _shapes(feature.get("geometry", feature))
        ]
        crs = document.get("crs") or {}
        if isinstance(crs, dict):
            about = crs.get("properties") or {}
            crs = about.get("name") or about.get("code") or about.get("href")
    except json.JSONDecodeError as error:
        raise InputError(
            f"{path.name}, line {error.lineno}: it is not JSON: {error.msg}."
        ) from None
    except (AttributeError, KeyError, TypeError, ValueError, IndexError) as error:
        raise InputError(f"{path.name}: it is not GeoJSON of lines and points ({error}).") from None
    return Drawing(path.name, None if crs is None else str(crs), features)


def _names(feature: dict[str, Any]) -> list[str | None]:
    labels = {key.lower(): value for key, value in (feature.get("properties") or {}).items()}
    given = (
        labels.get("movement", feature.get("movement")),
        labels.get("id"),
        feature.get("id"),
        labels.get("name", feature.get("name")),
    )
    return [
        None if name is None else re.sub(r"\.0$", "", str(name)) if isinstance(name, float)
        else str(name).strip()
        for name in given
    ]  # fmt: skip


def _shapes(shape: dict[str, Any] | None) -> Iterator[tuple[str, list[Floats]]]:
    if not shape:
        return
    for member in shape.get("geometries", ()):
        yield from _shapes(member)
    kind, coordinates = shape["type"].removeprefix("Multi"), shape.get("coordinates")
    if kind in ("Point", "LineString") and coordinates:
        listed = coordinates if shape["type"].startswith("Multi") else [coordinates]
        parts = [np.atleast_2d(np.array(part, float))[:, [0, 1]] for part in listed if part]
        if not all(np.isfinite(part).all() for part in parts):
            raise ValueError("a coordinate is not a number")
        if parts := [part for part in parts if kind == "Point" or len(part) > 1]:
            yield "stop_bar" if kind == "Point" else "path", parts


def _join(parts: list[Floats], place: str) -> Floats:
    """Road segments in any order, end to end, in the direction that most of them run."""
    lengths = [float(np.hypot(*np.diff(part, axis=0).T).sum()) for part in parts]
    line, forward, rest = parts[0], lengths[0], list(range(1, len(parts)))
    while rest:
        gap, index, behind, reverse = min(
            (float(np.hypot(*(line[-behind] - parts[at][-(behind == flip)]))), at, behind, flip)
            for at in rest
            for behind in (0, 1)
            for flip in (0, 1)
        )
        part = parts[index][:: -1 if reverse else 1]
        line = np.vstack([line, part] if behind else [part, line])
        forward += -lengths[index] if reverse else lengths[index]
        rest.remove(index)
        if gap > LONGEST_BREAK * sum(lengths):
            raise InputError(f"{place}: the parts of its path do not join end to end. Merge them.")
    return line if forward >= 0 else line[::-1]
