"""What a reader wants from a table, and where in the table that is."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import polars as pl

from ptsjax.errors import InputError
from ptsjax.inputs.columns import INRIX_HEADER, LOG_HEADER, Column, match_columns, plain
from ptsjax.inputs.schema import TableKeys

TITLE_LINES = 60
ROW = "row"
"""The column that holds each row's place in its file."""


class NoColumnError(InputError):
    roles: Sequence[str] = ()


@dataclass(frozen=True)
class Layout:
    """What a reader wants from a table."""

    roles: Sequence[str]
    complete: Sequence[Sequence[str]]
    """The sets of roles of which the table must have one."""
    match: Callable[..., dict[str, Column]] = match_columns


@dataclass(frozen=True)
class Batch:
    source: str
    frame: pl.DataFrame
    columns: dict[str, Column]
    place: str = "row"
    delimiter: str | None = None
    title: str = ""
    """The lines above the data."""

    def refuse(self, bad: pl.Series, role: str, cause: str) -> InputError:
        """An error about the first row where `bad` holds."""
        row = self.frame.filter(bad).row(0, named=True)
        value = "" if row[role] is None else f' "{str(row[role])[:60]}"'
        return InputError(
            f"{self.source}, {self.place} {row[ROW]}: {self.columns[role].name}{value} {cause}"
        )


def by_role(frame: pl.DataFrame, columns: dict[str, Column]) -> pl.DataFrame:
    return frame.select(ROW, **{role: pl.nth(column.index) for role, column in columns.items()})


def find_header(
    rows: Sequence[Sequence[str]], source: str, layout: Layout, keys: TableKeys
) -> tuple[int, dict[str, Column]]:
    """The index of the row that names the columns, and the columns."""
    matches = [layout.match(row, layout.roles, keys.columns) for row in rows]
    named = [role for role in keys.columns if role in layout.roles]
    for index, found in enumerate(matches):
        if any(set(roles) | set(named) <= set(found) for roles in layout.complete):
            plains = [plain(name) for name in rows[index]]
            for role, column in found.items():
                if plains.count(plain(column.name)) > 1:
                    raise InputError(
                        f'{source}: two columns are called "{column.name}". Rename one.'
                    )
                if column.rival and role != "vehicle_class":
                    raise InputError(
                        f'{source}: both "{column.name}" and "{column.rival}" could be the {role}. '
                        f'Name one with columns = {{ {role} = "..." }}.'
                    )
            return index, {role: column for role, column in found.items() if not column.rival}
    if not any(any(row) for row in rows):
        raise InputError(f"{source}: the file is empty.")
    best = max(range(len(rows)), key=lambda index: (len(matches[index]), len(rows[index])))
    missing = min(
        (
            [role for role in (*roles, *named) if role not in matches[best]]
            for roles in layout.complete
        ),
        key=len,
    )
    seen = ", ".join(name.strip()[:30] for name in rows[best][:20])
    # One column of points is the shortest way to give a place, but the rarest.
    usual = {"point": ("longitude", "latitude")}
    wanted = list(dict.fromkeys(name for role in missing for name in usual.get(role, [role])))
    blanks = ", ".join(f'{role} = "..."' for role in wanted)
    refusal = NoColumnError(
        f"{source}: no column for {' and '.join(wanted)} among: {seen}. Say which with "
        f"columns = {{ {blanks} }}, or give header = [...] if the file has no header row."
    )
    refusal.roles = missing
    raise refusal


def locate_data(
    rows: list[list[str]], source: str, layout: Layout, keys: TableKeys
) -> tuple[int, int, dict[str, Column]]:
    """The first row of data, the number of fields, and the columns, with or without a header."""
    first = next((index for index, row in enumerate(rows) if any(row) and len(row) > 1), 0)
    data = rows[first] if rows else []
    is_inrix = (
        len(data) >= 10 and bool(re.match(r"\d{4}-\d\d-\d\dT.*Z$", data[2])) and data[1].isdecimal()
    )
    header = keys.header or (INRIX_HEADER if is_inrix else None)
    if header:
        columns = find_header([header], source, layout, keys)[1]
        first = _past_preamble(rows, first, columns)
        return first, max(len(header), len(rows[first]) if rows else 0), columns
    try:
        index, columns = find_header(rows, source, layout, keys)
    except InputError:
        if "event" not in layout.roles or keys.columns or not _is_bare_log(rows):
            raise
        return locate_data(rows, source, layout, keys.model_copy(update={"header": LOG_HEADER}))
    by_position = all(isinstance(keys.columns.get(role), int) for role in columns)
    has_digits = "time" in columns and re.search(r"\d", rows[index][columns["time"].index])
    first = _past_preamble(rows, index + (not (by_position and has_digits)), columns)
    return first, len(rows[first if by_position and has_digits else index]), columns


def _is_code(row: list[str], index: int) -> bool:
    return index < len(row) and bool(re.fullmatch(r"\s*\d+([.,]0*)?\s*", row[index]))


def _is_bare_log(rows: list[list[str]]) -> bool:
    """A controller's own export: a time, an event and its parameter, under no header."""
    filled = [row for row in rows if len(row) > 2]
    events = [row for row in filled if len(row) == 3 and _is_code(row, 1) and _is_code(row, 2)]
    return 2 * len(events) > len(filled) and all(re.search(r"\d:\d\d", row[0]) for row in filled)


def _past_preamble(rows: list[list[str]], first: int, columns: dict[str, Column]) -> int:
    """A controller's log opens with lines about itself, which have a time but no event."""
    if "event" not in columns or "parameter" not in columns:
        return first
    codes = [columns[role].index for role in ("event", "parameter")]
    return next(
        (at for at in range(first, len(rows)) if all(_is_code(rows[at], code) for code in codes)),
        first,
    )
