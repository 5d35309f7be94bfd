"""The map of what `ptsjax discover` found, and of what it left out."""

from typing import Any

import numpy as np

from ptsjax.inputs.streets_file import parse_streets
from ptsjax.report import map_data
from ptsjax.report.ground import Plane, trace
from ptsjax.report.junctions import Member, find_junctions
from ptsjax.report.page import render_page


def render_found_map(
    streets: dict[str, Any],
    geometry: dict[str, Any],
    movements: list[dict[str, Any]],
    left_out: list[dict[str, Any]],
    unit_m: float = 1.0,
) -> str:
    """`streets` and `geometry` are GeoJSON. `unit_m` is the length of a planar unit."""
    shapes = {
        (str(feature["properties"]["movement"]), feature["geometry"]["type"]): np.array(
            feature["geometry"]["coordinates"], float
        )[..., :2]
        for feature in geometry.get("features", ())
    }
    base = parse_streets(streets)
    paths = [shapes[str(each["id"]), "LineString"] for each in movements]
    spots = np.array([(each.get("x"), each.get("y")) for each in left_out], float).reshape(-1, 2)
    placed = np.isfinite(spots).all(axis=1)
    lines = paths or [street.points for street in base.lines] or list(spots[placed, None])
    plane = Plane.for_lines(lines, unit_m)
    members = [
        Member(
            str(each["id"]),
            _text(each.get("intersection")),
            _text(each.get("approach")),
            _text(each.get("turn")),
            trace(plane.metres(path), plane.metres(shapes[str(each["id"]), "Point"])),
        )
        for each, path in zip(movements, paths, strict=True)
    ]
    junctions, spots = find_junctions(members), plane.metres(spots)
    near = map_data.streets_near(
        base.lines,
        plane,
        np.vstack([spots[placed], *map(plane.metres, paths)]),
    )
    data = map_data.layout_data(junctions, members) | {
        "streets": map_data.street_data(near or map_data.paths_as_streets(members)),
        "found": [
            {
                "lanes": int(each["lanes"]),
                "guessed": bool(each.get("lanes_guessed")),
                "probes": int(each.get("probes") or 0),
                **{key: _text(each.get(key)) for key in ("lane_group", "signal", "note")},
            }
            for each in movements
        ],
        "leftOut": [
            {
                "name": _text(each.get("name")) or "Unnamed",
                "reason": _text(each.get("reason")),
                "at": spot.round(1).tolist() if known else None,
            }
            for each, spot, known in zip(left_out, spots, placed, strict=True)
        ],
    }
    return render_page(
        "found.html.jinja",
        "found",
        data,
        movements=len(movements),
        junctions=len(junctions),
        guessed=sum(bool(each.get("lanes_guessed")) for each in movements),
        left_out=len(left_out),
        attribution=base.attribution or _text(geometry.get("attribution")),
    )


def _text(value: Any) -> str | None:
    return None if value is None or value == "" else str(value)
