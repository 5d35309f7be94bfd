"""Each movement's path and stop bar, from the study's keys or from GeoJSON."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from ptsjax.errors import InputError
from ptsjax.inputs.geometry import Approach, lay_approach
from ptsjax.inputs.points import METRES
from ptsjax.inputs.schema import MovementKeys, StudyKeys
from ptsjax.inputs.study_file import find_files
from ptsjax.inputs.text import read_text


def lay_approaches(
    keys: StudyKeys, movements: list[MovementKeys], folder: Path, source: str
) -> dict[int, Approach]:
    files: dict[str, dict[tuple[str | None, str], Any]] = {}
    approaches = {}
    if not keys.geometry and not any(movement.path or movement.stop_bar for movement in movements):
        return {}
    for index, movement in enumerate(movements):
        place = f'{source}, movement "{movement.id}"'
        shapes: list[Any] = []
        for kind in ("path", "stop_bar"):
            own = getattr(movement, kind) or (
                movement.path if isinstance(movement.path, str) else None
            )
            shape = own or keys.geometry
            if isinstance(name := shape, str):
                if name not in files:
                    files[name] = read_features(find_files(name, folder, place)[0])
                lone = files[name].get((None, kind)) if own or len(movements) == 1 else None
                shape = files[name].get((movement.id, kind), lone)
            if shape is None:
                hint = f' {name} has no such feature with id "{movement.id}".' if name else ""
                raise InputError(
                    f"{place}: {kind} is missing. With GPS points every movement needs a "
                    f"path and a stop_bar.{hint}"
                )
            shapes.append(shape)
        approaches[index] = lay_approach(
            shapes[0], shapes[1], METRES[keys.units.distance or "m"], place
        )
    return approaches


def read_features(path: Path) -> dict[tuple[str | None, str], Any]:
    """Coordinates by (movement id, "path" or "stop_bar"). The id is None for a lone feature."""
    try:
        document = json.loads(read_text(path))
        features = document.get("features", [document])
        found: dict[tuple[str | None, str], Any] = {}
        for feature in features:
            shape, labels = (
                feature.get("geometry", feature),
                {**feature, **(feature.get("properties") or {})},
            )
            name = next(
                (
                    str(labels[key])
                    for key in ("movement", "id", "name")
                    if labels.get(key) is not None
                ),
                None,
            )
            coordinates = np.array(shape["coordinates"], float)
            if shape["type"] in ("LineString", "MultiLineString") and coordinates.size >= 4:
                found[name, "path"] = coordinates.reshape(-1, coordinates.shape[-1])[:, :2].tolist()
            elif shape["type"] == "Point":
                found[name, "stop_bar"] = [coordinates[0], coordinates[1]]
            if not np.isfinite(coordinates).all():
                raise ValueError("a coordinate is not a number")
    except json.JSONDecodeError as error:
        raise InputError(
            f"{path.name}, line {error.lineno}: it is not JSON: {error.msg}."
        ) from None
    except InputError:
        raise
    except (AttributeError, KeyError, TypeError, ValueError, IndexError, RecursionError) as error:
        raise InputError(f"{path.name}: it is not GeoJSON of lines and points ({error}).") from None
    for kind in ("path", "stop_bar"):
        if len(alone := [value for (_, its_kind), value in found.items() if its_kind == kind]) == 1:
            found[None, kind] = alone[0]
    return found
