"""What was found, as the contents of a study's files."""

import glob
import json
import os
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
import shapely

from ptsjax.discovery.discover import Discovery
from ptsjax.discovery.names import clean
from ptsjax.movement import Floats

STUDY, TABLE, GEOMETRY, STREETS = (
    "study.toml",
    "movements.csv",
    "geometry.geojson",
    "streets.geojson",
)
COLUMNS = (
    "id",
    "intersection",
    "approach",
    "turn",
    "lanes",
    "lanes_guessed",
    "lane_group",
    "signal",
)
PATH_ERROR_M, STREET_ERROR_M = 0.3, 2.0
"""Lines are simplified to within these."""
MOST_STREETS = 20_000
"""Past this many lines, the minor ones are left out of the drawing."""


def movement_rows(found: Discovery) -> list[dict[str, Any]]:
    return [
        {key: (vars(each) | {"signal": "infer"})[key] for key in (*COLUMNS, "probes", "note")}
        for each in found.survey.movements
    ]


def left_out_rows(found: Discovery) -> list[dict[str, Any]]:
    return [
        {"name": name, "reason": reason} | dict(zip("xy", found.frame.written(place), strict=True))
        for name, place, reason in found.survey.signals_left_out + found.survey.left_out
    ]


def table(rows: list[dict[str, Any]]) -> bytes:
    return pl.DataFrame(rows).select(COLUMNS).write_csv().encode()


def _feature(kind: str, coordinates: list, **properties: Any) -> dict[str, Any]:
    geometry = {"type": kind, "coordinates": coordinates}
    return {"type": "Feature", "properties": properties, "geometry": geometry}


def _collection(found: Discovery, features: list[dict[str, Any]]) -> dict[str, Any]:
    collection: dict[str, Any] = {"type": "FeatureCollection"}
    if crs := found.frame.reading.crs:
        name = f"EPSG:{crs}" if crs.isdecimal() else crs
        collection["crs"] = {"type": "name", "properties": {"name": name}}
    if found.attribution:
        collection["attribution"] = found.attribution
    return collection | {"features": features}


def _line(found: Discovery, line: shapely.LineString | Floats, error_m: float) -> list:
    simple = shapely.simplify(shapely.LineString(line), error_m, preserve_topology=False)
    return found.frame.written(shapely.get_coordinates(simple))


def geometry(found: Discovery) -> dict[str, Any]:
    features = []
    for each in found.survey.movements:
        features += [
            _feature("LineString", _line(found, each.path, PATH_ERROR_M), movement=each.id),
            _feature("Point", found.frame.written(each.stop_bar), movement=each.id),
        ]
    return _collection(found, features)


def streets(found: Discovery) -> dict[str, Any]:
    """Each street's links as few lines, with one for both directions."""
    pieces: dict[tuple[int, str], dict[tuple, Floats]] = {}
    graph = found.graph
    nodes, ends_of = np.append(graph.start, graph.end), np.vstack([graph.head, graph.tail])
    centres = np.transpose([np.bincount(nodes, each) / np.bincount(nodes) for each in ends_of.T])
    for link, start, end in zip(graph.links, graph.start, graph.end, strict=True):
        ends = (*sorted((link.start, link.end)), len(link.shape))
        # Links that end at their stop lines would leave a hole at each junction.
        shape = np.vstack([centres[start], link.shape[1:-1], centres[end]]).round(2)
        pieces.setdefault((link.rank, clean(link.name) or ""), {}).setdefault(ends, shape)
    features = [
        _feature("LineString", _line(found, line, STREET_ERROR_M), name=name or None, rank=rank)
        for (rank, name), shapes in sorted(pieces.items())
        for line in shapely.get_parts(
            shapely.line_merge(shapely.MultiLineString([*shapes.values()]))
        )
    ]
    return _collection(found, features[:MOST_STREETS])


def as_json(collection: dict[str, Any]) -> bytes:
    """A feature on each line."""
    text = json.dumps(collection | {"features": []}, ensure_ascii=False).removesuffix("]}")
    lines = (
        json.dumps(each, ensure_ascii=False, separators=(",", ":"))
        for each in collection["features"]
    )
    return (text + "\n" + ",\n".join(lines) + "\n]}\n").encode()


def quoted(text: str) -> str:
    """As a TOML string."""
    return json.dumps(text, ensure_ascii=False).replace("\x7f", "\\u007f")


def study(patterns: list[str], folder: Path, lines: list[str]) -> bytes:
    """`patterns` are the probes as the command named them, and `lines` the user's own keys."""
    sources = ", ".join(quoted(_from_folder(pattern, folder)) for pattern in patterns)
    return "\n".join(
        [
            f"# Written by ptsjax discover. Look at map.html, and correct {TABLE} and {GEOMETRY}.",
            f"trajectories = [{sources}]",
            f'movements = "{TABLE}"',
            f'geometry = "{GEOMETRY}"',
            f'streets = "{STREETS}"',
            *lines,
            "",
        ]
    ).encode(errors="replace")


def _from_folder(pattern: str, folder: Path) -> str:
    """Relative where the two lie side by side, so that they can be moved together."""
    path, folder, rest = Path(pattern).expanduser(), folder.resolve(), Path()
    while not path.exists():  # a glob stays one, and takes in later files
        path, rest = path.parent, path.name / rest
    path = path.resolve() if path.is_dir() else path.parent.resolve() / path.name
    together = path.parts[:2] == folder.parts[:2]
    base = Path(os.path.relpath(path, folder) if together else path)
    return (Path(glob.escape(base.as_posix())) / rest if rest.name else base).as_posix()
