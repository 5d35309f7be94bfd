"""Nested records, from JSON or Parquet, as a flat table."""

import io
import json
import re
from collections.abc import Iterator

import numpy as np
import polars as pl

from ptsjax import limits
from ptsjax.errors import InputError
from ptsjax.inputs.text import File, check_size, open_text, read_text

BATCH_CHARACTERS = 2**24


def check_depth(text: str, name: str) -> None:
    """Parsers recurse, so this comes before any of them."""
    plain = text.encode().replace(b"\\\\", b"").replace(b'\\"', b"")
    others = bytes(set(range(256)) - set(b'"[]{}'))
    marks = np.frombuffer(plain.translate(None, others), np.uint8)
    marks = marks[~np.logical_xor.accumulate(marks == ord('"')) & (marks != ord('"'))]
    steps = np.where((marks == ord("[")) | (marks == ord("{")), np.int8(1), np.int8(-1))
    if np.cumsum(steps, dtype=np.int32).max(initial=0) > limits.NESTING:
        raise InputError(f"{name}: its JSON is nested past the limit of {limits.NESTING} levels.")


def json_frames(path: File) -> Iterator[tuple[pl.DataFrame, list[int] | None]]:
    """The records, and their lines if the file has one to a line."""
    with open_text(path) as stream:
        head = stream.read(2**20).lstrip()
        by_line = re.match(r"\{[^\n]*\}\s*\n\s*\{", head) is not None
        stream.seek(0)
        line, size = 1, 0
        while by_line and (text := stream.read(BATCH_CHARACTERS)):
            rest = stream.readline(limits.SMALL_FILE_BYTES)
            if len(rest) == limits.SMALL_FILE_BYTES:
                raise InputError(
                    f"{path.name}: a line is past the limit of {limits.SMALL_FILE_BYTES >> 20} MiB."
                )
            check_size(path.name, size := size + len(text) + len(rest))
            lines = (text + rest).rstrip("\x1a\0").split("\n")
            filled = {line + at: each for at, each in enumerate(lines) if each.strip()}
            if filled:
                yield _parse(filled, path.name, by_line), list(filled)
            line += len(lines) - 1
    if not by_line:
        yield _parse({1: read_text(path)}, path.name, by_line), None


def _parse(texts: dict[int, str], name: str, by_line: bool) -> pl.DataFrame:
    whole = "\n".join(texts.values())
    check_depth(whole, name)
    if "NaN" in whole or "Infinity" in whole:  # as Python writes them, though JSON has neither
        whole = re.sub(r'("(?:[^"\\]|\\.)*+"?)|NaN|-?Infinity', lambda at: at[1] or "null", whole)
    try:
        read = pl.read_ndjson if by_line else pl.read_json
        return read(io.BytesIO(whole.encode()), infer_schema_length=None)
    except (pl.exceptions.PolarsError, RuntimeError):
        for line, text in texts.items():
            check_depth(text, name)
            try:
                json.loads(text, parse_int=str)
            except json.JSONDecodeError as error:
                raise InputError(
                    f"{name}, line {line + error.lineno - 1}: it is not JSON: {error.msg}. Was it "
                    "cut short?"
                ) from None
        raise


def flattenings(table: pl.LazyFrame, kept: str, source: str) -> Iterator[pl.LazyFrame]:
    """Fields as columns named `outer.inner`. Then again, with a row for each record of a list,
    as where a trip holds its points. The column `kept` stays last."""
    flat = _unnest(table, kept, source)
    yield flat
    for name, kind in flat.collect_schema().items():
        if isinstance(kind, pl.List) and isinstance(kind.inner, pl.Struct):
            yield _unnest(flat.explode(name), kept, source)


def _unnest(table: pl.LazyFrame, kept: str, source: str) -> pl.LazyFrame:
    def fields(column: pl.Expr, name: str, kind: object, depth: int) -> Iterator[pl.Expr]:
        if depth > limits.NESTING:
            raise InputError(f"{source}: it is nested past the limit of {limits.NESTING} levels.")
        if isinstance(kind, pl.Struct):
            for at, field in enumerate(kind.fields):
                yield from fields(column.struct[at], f"{name}.{field.name}", field.dtype, depth + 1)
        elif name != kept:
            yield column.alias(name)

    schema = enumerate(table.collect_schema().items())
    return table.select(
        *(leaf for at, (name, kind) in schema for leaf in fields(pl.nth(at), name, kind, 1)), kept
    )
