"""A GMNS folder: node.csv and link.csv, and config, geometry and movement tables if it has them."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from ptsjax import limits
from ptsjax.errors import InputError
from ptsjax.inputs.cells import decimal_mark, names, numbers, tidy, whole
from ptsjax.inputs.columns import Column, plain
from ptsjax.inputs.coordinates import to_degrees
from ptsjax.inputs.layout import ROW, Layout, NoColumnError
from ptsjax.inputs.schema import TableKeys
from ptsjax.inputs.tables import read_batches
from ptsjax.maps.network import OSM_CREDIT, Exit, Link, Network, Signal, check_links, rank_of
from ptsjax.movement import Floats

Row = dict[str, Any]
_COLUMNS = {
    "node": ("node_id x_coord y_coord", "ctrl_type node_type osm_highway osm_node_id"),
    "link": (
        "link_id from_node_id to_node_id",
        "name directed geometry geometry_id facility_type link_type_name lanes allowed_uses "
        "osm_way_id",
    ),
    "geometry": ("geometry_id geometry", ""),
    "movement": ("ib_link_id ob_link_id", "start_ib_lane end_ib_lane ctrl_type allowed_uses"),
    "config": ("", "crs dataset_name"),
}
"""For each table, those that it must have and those that it may."""
_NUMBERS = ("x_coord", "y_coord", "lanes", "start_ib_lane", "end_ib_lane")
_NO_ROAD = re.compile(r"(?i)walk|bike|bicycle|cycle|foot|path|ped|rail|connector")
_NO_VEHICLE = re.compile(r"(?i)(\W*(walk|bike|bicycle|ped\w*|rail\w*))+\W*")


def find_tables(folder: Path) -> dict[str, Path]:
    files = {path.name.lower(): path for path in sorted(folder.iterdir()) if path.is_file()}
    tables = {name: files[f"{name}.csv"] for name in _COLUMNS if f"{name}.csv" in files}
    if missing := [f"{name}.csv" for name in ("node", "link") if name not in tables]:
        raise InputError(f"{folder}: a GMNS folder needs {' and '.join(missing)}.")
    return tables


def read_gmns(folder: Path, tables: dict[str, Path]) -> Network:
    nodes: dict[str, Row] = {}
    for node in _rows(tables, "node"):
        first = nodes.setdefault(node["node_id"], node)
        if _place(first) != _place(node):
            raise InputError(f'{node[ROW]}: node_id "{node["node_id"]}" has two positions.')
    shapes = {row["geometry_id"]: row for row in _rows(tables, "geometry")}
    links: list[Link] = []
    from_osm = any(node.get("osm_node_id") for node in nodes.values())
    for row in _rows(tables, "link"):
        from_osm |= bool(row.get("osm_way_id"))
        links += _links(row, nodes, shapes)
        check_links(tables["link"].name, len(links))
    _add_turns(links, _rows(tables, "movement"))
    config: Row = next(_rows(tables, "config"), {})
    from_osm |= bool(re.search(r"(?i)\bosm\b|openstreetmap", config.get("dataset_name") or ""))
    crs = config.get("crs")
    convert = to_degrees(crs, config[ROW]) if crs else None
    places = np.array([_place(node) for node in nodes.values()]).reshape(-1, 2)
    # Zone centroids without a position are often left at zero.
    geographic = not convert and bool((np.abs(places) <= (180, 90)).all())
    return Network(
        folder.resolve().name,
        links,
        geographic,
        crs if convert else None,
        convert,
        attribution=OSM_CREDIT if from_osm else None,
    )


def _match(headings: Sequence[str], roles: Sequence[str], _: Any) -> dict[str, Column]:
    known = {plain(role): role for role in roles}
    return {
        known[plain(name)]: Column(index, name.strip())
        for index, name in enumerate(headings)
        if plain(name) in known
    }


def _rows(tables: dict[str, Path], table: str) -> Iterator[Row]:
    """Each row carries its place in the file."""
    if table not in tables:
        return
    needed, optional = (each.split() for each in _COLUMNS[table])
    layout = Layout([*needed, *optional], [needed or optional[:1]], _match)
    try:
        for raw in read_batches(tables[table], layout, TableKeys()):
            batch = tidy(raw)[0]
            decimal = decimal_mark(batch, list(_NUMBERS), None)
            cells = {ROW: f"{batch.source}, {batch.place} " + batch.frame[ROW].cast(pl.String)}
            for role in batch.columns:
                is_number = role in _NUMBERS
                cells[role] = (
                    numbers(batch, role, decimal) if is_number else whole(names(batch, role))
                )
                if role in needed and role != "geometry" and cells[role].has_nulls():
                    raise batch.refuse(cells[role].is_null(), role, "is empty.")
            yield from pl.DataFrame(cells).iter_rows(named=True)
    except NoColumnError as error:
        if needed:
            raise InputError(
                f"{tables[table].name}: it has no column {' or '.join(error.roles)}, which GMNS "
                "requires."
            ) from None


def _place(node: Row) -> tuple[float, float]:
    return node["x_coord"], node["y_coord"]


def _links(row: Row, nodes: dict[str, Row], shapes: dict[str, Row]) -> list[Link]:
    kind = row.get("facility_type") or row.get("link_type_name") or ""
    uses = row.get("allowed_uses") or ""
    if _NO_ROAD.search(kind) or _NO_VEHICLE.fullmatch(uses):
        return []
    for role in ("from_node_id", "to_node_id"):
        if row[role] not in nodes:
            raise InputError(f'{row[ROW]}: {role} "{row[role][:60]}" is not in node.csv.')
    ends = nodes[row["from_node_id"]], nodes[row["to_node_id"]]
    drawn = row if row.get("geometry") else shapes.get(row.get("geometry_id", ""), row)
    shape = _shape(drawn, np.array([_place(node) for node in ends]))
    lanes = row.get("lanes") or 0
    both_ways = (row.get("directed") or "").lower() in ("0", "false", "no", "f", "n")
    return [
        Link(
            ends[::step][0]["node_id"],
            ends[::step][1]["node_id"],
            shape[::step],
            row.get("name"),
            rank_of(kind),
            round(lanes) if 1 <= lanes <= limits.LANES else None,
            Signal.NEARBY if _has_signal(ends[::step][1]) else Signal.NONE,
            aside=kind.lower() == "service" or uses.lower() == "bus",
            id=row["link_id"],
        )
        for step in ((1, -1) if both_ways else (1,))
    ]


def _has_signal(node: Row) -> bool:
    """Early versions of osm2gmns write 1."""
    said = " ".join(node.get(role) or "" for role in ("ctrl_type", "node_type", "osm_highway"))
    return bool(re.search(r"(?i)(?<!un)signal", said)) or node.get("ctrl_type") == "1"


def _shape(row: Row, ends: Floats) -> Floats:
    """From the first node to the second. `dir_flag` is often empty, so the nodes decide."""
    import shapely

    if not row.get("geometry"):
        return ends
    with np.errstate(invalid="ignore"):
        shape = shapely.get_coordinates(shapely.from_wkt(row["geometry"], on_invalid="ignore"))
    if len(shape) < 2 or not np.isfinite(shape).all():
        raise InputError(
            f'{row[ROW]}: geometry "{row["geometry"][:60]}" is not a WKT line such as '
            "LINESTRING (0 0, 10 5)."
        )
    forward, backward = (np.hypot(*(shape[at] - ends).T).sum() for at in ([0, -1], [-1, 0]))
    return shape if forward <= backward else shape[::-1]


def _add_turns(links: list[Link], movements: Iterator[Row]) -> None:
    by_id: dict[str | None, list[Link]] = {}
    for link in links:
        by_id.setdefault(link.id, []).append(link)
    for row in movements:
        if _NO_VEHICLE.fullmatch(row.get("allowed_uses") or ""):
            continue
        first, control = row.get("start_ib_lane"), (row.get("ctrl_type") or "").lower()
        ends = [] if first is None else [first, row.get("end_ib_lane") or first]
        # Pockets count down from -1, and there is no lane 0.
        lanes = frozenset(
            lane
            for lane in range(-limits.LANES, limits.LANES + 1)
            if lane and ends and min(ends) <= lane <= max(ends)
        )
        onto = by_id.get(row["ob_link_id"], [])
        for link in by_id.get(row["ib_link_id"], []):
            if any(link.end == each.start for each in onto):
                if "signal" in control:
                    link.signal = Signal.FACING
                # A second row for one turn is the bicycle lane beside it.
                turn = Exit(lanes, "signal" in control or not control)
                link.exits.setdefault(row["ob_link_id"], turn)
