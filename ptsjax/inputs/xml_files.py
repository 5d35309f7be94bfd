"""SUMO's floating-car and signal-state XML, and GPX tracks, streamed."""

from collections.abc import Iterator
from typing import Any
from xml.parsers import expat

import polars as pl

from ptsjax.errors import InputError
from ptsjax.inputs.text import File, check_size, open_text

_FIELDS = {
    "vehicle": ("id", "x", "y", "speed", "type"),
    "tlsState": ("id", "state"),
    "trkpt": ("id", "lat", "lon", "speed"),
}
_LONGEST_CELL = 200


def xml_batches(path: File, size: int) -> Iterator[pl.DataFrame]:
    """Text columns: `time`, the element's attributes, and last its line as `row`."""
    parser = expat.ParserCreate("utf-8")
    rows: list[tuple[Any, ...]] = []
    kind, step_time, tracks, characters = None, None, 0, 0
    point: dict[str, str] = {}
    cell = ""

    def add(name: str, values: dict[str, str]) -> None:
        fields = map(values.get, _FIELDS[name])
        rows.append((values.get("time", step_time), *fields, parser.CurrentLineNumber))

    def element(name: str, attributes: dict[str, str]) -> None:
        nonlocal kind, step_time
        if name == "timestep":
            step_time = attributes.get("time")
        elif name in _FIELDS and (kind := kind or name) == name:
            add(name, attributes)
        elif name.rpartition(":")[2] == "gpx":
            parser.StartElementHandler, parser.EndElementHandler = gpx_start, gpx_end
            parser.CharacterDataHandler = gpx_text

    def gpx_start(name: str, attributes: dict[str, str]) -> None:
        nonlocal kind, tracks, point, cell
        name, cell = name.rpartition(":")[2], ""
        tracks += name == "trk"
        if name == "trkpt":
            # Loggers give every track the same name, so it is told by its place.
            kind, point = name, attributes | {"id": f"{path} {tracks}"}

    def gpx_text(text: str) -> None:
        nonlocal cell
        cell = (cell + text).lstrip()[:_LONGEST_CELL]

    def gpx_end(name: str) -> None:
        name = name.rpartition(":")[2]
        if name in ("time", "speed"):
            point[name] = cell.strip()
        elif name == "trkpt":
            add(name, point)

    def entity(*_: Any) -> None:
        raise InputError(
            f"{path.name}, line {parser.CurrentLineNumber}: XML entities are not accepted."
        )

    parser.StartElementHandler, parser.EntityDeclHandler = element, entity
    with open_text(path) as stream:
        text, finished = stream.read(2**20).lstrip(), False
        while not finished:
            finished = not text
            check_size(path.name, characters := characters + len(text))
            try:
                parser.Parse(text.encode(), finished)
            except expat.ExpatError as error:
                cause = expat.ErrorString(error.code)
                raise InputError(
                    f"{path.name}, line {error.lineno}: broken XML ({cause}). Was it cut short?"
                ) from None
            if kind and rows and (finished or len(rows) >= size):
                schema = dict.fromkeys(("time", *_FIELDS[kind]), pl.String) | {"row": pl.Int64}
                yield pl.DataFrame(rows, schema=schema, orient="row")
                rows.clear()
            text = stream.read(2**20)
    if kind is None:
        raise InputError(f"{path.name}: it holds no <vehicle>, <tlsState> or <trkpt> elements.")
