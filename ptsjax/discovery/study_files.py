"""What was found, as the contents of a study's files."""

import glob
import json
import os
from collections import defaultdict
from itertools import accumulate, pairwise
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
import shapely
from scipy.spatial import KDTree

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
MOST_LINKS = 30_000
"""Past this, the drawing keeps the major streets and those near a signal."""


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


def _lines(found: Discovery, lines: list[shapely.LineString], error_m: float) -> list[list]:
    simple = shapely.simplify(lines, error_m, preserve_topology=False)
    places = found.frame.written(shapely.get_coordinates(simple))
    ends = accumulate(shapely.get_num_coordinates(simple).tolist(), initial=0)
    return [places[first:end] for first, end in pairwise(ends)]


def geometry(found: Discovery) -> dict[str, Any]:
    features, movements = [], found.survey.movements
    paths = _lines(found, [shapely.LineString(each.path) for each in movements], PATH_ERROR_M)
    for each, path in zip(movements, paths, strict=True):
        features += [
            _feature("LineString", path, movement=each.id),
            _feature("Point", found.frame.written(each.stop_bar), movement=each.id),
        ]
    return _collection(found, features)


def streets(found: Discovery) -> dict[str, Any]:
    """Each street's links as few lines, with one for both directions."""
    graph, bars = found.graph, [each.stop_bar for each in found.survey.movements]
    away = KDTree(bars or [np.zeros(2)]).query(graph.tail)[0] * [
        4**link.rank for link in graph.links
    ]
    nodes, ends = np.append(graph.start, graph.end), np.vstack([graph.head, graph.tail])
    centres = np.transpose([np.bincount(nodes, each) / np.bincount(nodes) for each in ends.T])
    pieces: defaultdict[tuple[int, str], dict[tuple, Floats]] = defaultdict(dict)
    for at in np.sort(np.argsort(away, kind="stable")[:MOST_LINKS]).tolist():
        link = graph.links[at]
        own = pieces[link.rank, link.name or ""]
        if (key := (*sorted((link.start, link.end)), len(link.shape))) not in own:
            # Links that end at their stop lines would leave a hole at each junction.
            own[key] = link.shape.copy()
            own[key][[0, -1]] = centres[graph.start[at]], centres[graph.end[at]]
    drawn = [
        ({"name": clean(name), "rank": rank}, line)
        for (rank, name), own in sorted(pieces.items())
        for line in shapely.get_parts(shapely.line_merge(shapely.MultiLineString([*own.values()])))
    ]
    lines = _lines(found, [line for _, line in drawn], STREET_ERROR_M)
    return _collection(
        found,
        [_feature("LineString", line, **each[0]) for each, line in zip(drawn, lines, strict=True)],
    )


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
