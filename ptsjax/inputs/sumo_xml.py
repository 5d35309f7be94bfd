"""SUMO's floating-car and signal-state XML, streamed."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.parsers import expat

import polars as pl

from ptsjax.errors import InputError
from ptsjax.inputs.text import open_text

_FIELDS = {"vehicle": ("id", "x", "y", "speed"), "tlsState": ("id", "state")}


def xml_batches(path: Path, size: int) -> Iterator[pl.DataFrame]:
    """Text columns: `time`, the element's attributes, and last its line as `row`."""
    parser = expat.ParserCreate("utf-8")
    rows: list[tuple[Any, ...]] = []
    kind, step_time = None, None

    def element(name: str, attributes: dict[str, str]) -> None:
        nonlocal kind, step_time
        if name == "timestep":
            step_time = attributes.get("time")
        elif name in _FIELDS and (kind := kind or name) == name:
            values = map(attributes.get, _FIELDS[name])
            rows.append((attributes.get("time", step_time), *values, parser.CurrentLineNumber))

    def entity(*_: Any) -> None:
        raise InputError(
            f"{path.name}, line {parser.CurrentLineNumber}: XML entities are not accepted."
        )

    parser.StartElementHandler, parser.EntityDeclHandler = element, entity
    with open_text(path) as stream:
        text, finished = stream.read(2**20).lstrip(), False
        while not finished:
            finished = not text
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
        raise InputError(f"{path.name}: it holds no <vehicle> or <tlsState> elements.")
