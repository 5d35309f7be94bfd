"""Each movement's path and stop bar, from the study's keys or from GeoJSON."""

from pathlib import Path

import numpy as np

from ptsjax.errors import InputError
from ptsjax.inputs.coordinates import Conversion, to_degrees
from ptsjax.inputs.geojson import Drawing, read_drawing
from ptsjax.inputs.geometry import Approach, is_geographic, lay_approach
from ptsjax.inputs.points import METRES
from ptsjax.inputs.schema import MovementKeys, StudyKeys
from ptsjax.inputs.study_file import find_files


def lay_approaches(
    keys: StudyKeys, movements: list[MovementKeys], folder: Path, source: str
) -> tuple[dict[int, Approach], dict[str, Conversion]]:
    """Shapes in a known projection are laid in degrees, where metres are true.

    Also returns the projections that the probes' x and y may be in.
    """
    drawings: dict[str, Drawing] = {}
    projections: dict[str, Conversion | None] = (
        {keys.crs: to_degrees(keys.crs, source)} if keys.crs else {}
    )
    approaches: dict[int, Approach] = {}
    if not keys.geometry and not any(movement.path or movement.stop_bar for movement in movements):
        if keys.crs:
            raise InputError(f"{source}: crs is set, but no movement has a path.")
        return {}, {}
    for index, movement in enumerate(movements):
        place = f'{source}, movement "{movement.id}"'
        shapes, crs = [], keys.crs
        for kind in ("path", "stop_bar"):
            own = getattr(movement, kind) or (
                movement.path if isinstance(movement.path, str) else None
            )
            shape = own or keys.geometry
            if isinstance(name := shape, str):
                if name not in drawings:
                    drawings[name] = read_drawing(find_files(name, folder, place)[0])
                shape = drawings[name].find(movement.id, kind, bool(own) or len(movements) == 1)
                if (crs := drawings[name].crs or crs) and crs not in projections:
                    projections[crs] = to_degrees(crs, drawings[name].source)
            if shape is None:
                hint = f' {name} has no such feature with id "{movement.id}".' if name else ""
                raise InputError(
                    f"{place}: {kind} is missing. With GPS points every movement needs a "
                    f"path and a stop_bar.{hint}"
                )
            points = np.array([point[:2] for point in (shape if kind == "path" else [shape])])
            if crs and (convert := projections[crs]) and not is_geographic(points):
                points = np.column_stack(convert(*points.T))
                if not np.isfinite(points).all():
                    raise InputError(f"{place}: {kind} lies outside its crs, {crs}.")
            shapes.append(points.tolist())
        approaches[index] = lay_approach(
            shapes[0], shapes[1][0], METRES[keys.units.distance or "m"], place
        )
        if approaches[index].geographic != approaches[0].geographic:
            raise InputError(
                f"{place}: of its path and the first movement's, one is in degrees and one is "
                "projected. Set crs."
            )
    return approaches, {name: convert for name, convert in projections.items() if convert}
