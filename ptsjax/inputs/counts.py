"""True counts: a row for each movement and stretch of time."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import polars as pl

from ptsjax.errors import InputError, suggestion
from ptsjax.inputs.cells import decimal_mark, names, numbers, spellings, tidy
from ptsjax.inputs.clock import Clock
from ptsjax.inputs.columns import Column, match_columns, plain
from ptsjax.inputs.layout import ROW, Batch, Layout, NoColumnError
from ptsjax.inputs.schema import StudyKeys, TableKeys
from ptsjax.inputs.tables import read_batches
from ptsjax.inputs.times import TimeReader
from ptsjax.movement import Floats

_ROLES = ("movement", "start", "end", "vehicles")


def _match(headings: Sequence[str], _: Sequence[str], stated: Any) -> dict[str, Column]:
    found = match_columns(headings, ("movement", "start", "end", "date"), stated)
    for name in ("count", "vehicles"):
        for index, heading in enumerate(headings):
            if plain(heading) == name:
                found["vehicles"] = Column(index, heading.strip())
    return found


def _batches(path: Path, keys: TableKeys) -> Iterator[Batch]:
    try:
        yield from read_batches(path, Layout((*_ROLES, "date"), [_ROLES], _match), keys)
    except NoColumnError as error:
        raise InputError(
            f"{path.name}: no column for {' and '.join(error.roles)}. Call the columns "
            f"{', '.join(_ROLES)}. The last is the number counted, and not a rate."
        ) from None


def read_counts(
    paths: list[Path], keys: StudyKeys, ids: list[str], clock: Clock
) -> dict[str, Floats]:
    """For each movement counted, its rows of start, end and vehicles, in order of time."""
    inherited = TableKeys(
        encoding=keys.encoding,
        date_order=keys.date_order,
        units={"time": keys.units.time},  # type: ignore[arg-type]
    )
    frames = []
    for path in paths:
        reader = TimeReader(clock, inherited, clock.zone)
        for raw in _batches(path, inherited):
            batch, _ = tidy(raw)
            decimal = decimal_mark(batch, list(_ROLES[1:]), keys.decimal)
            table = pl.DataFrame(
                {
                    "movement": names(batch, "movement").cast(pl.String).replace(spellings(ids)),
                    **{role: reader.read(batch, role, decimal) for role in ("start", "end")},
                    "vehicles": numbers(batch, "vehicles", decimal),
                }
            )
            unknown = ~table["movement"].is_in(ids).fill_null(False)
            nearest = suggestion(str(table["movement"].filter(unknown).first()), ids)
            faults = [
                *((table[role].is_null(), role, "is missing or ambiguous.") for role in _ROLES),
                (
                    unknown,
                    "movement",
                    f"is not in the study. {nearest}",
                ),
                (table["end"] <= table["start"], "end", "is not after the row's start."),
                (table["vehicles"] < 0, "vehicles", "is negative."),
                (
                    table["vehicles"] % 1 != 0,
                    "vehicles",
                    "is not a whole number. Give vehicles counted, with no thousands separator.",
                ),
            ]
            for bad, role, cause in faults:
                if bad.any():
                    raise batch.refuse(bad, role, cause)
            place = f"{batch.source}, {batch.place} " + batch.frame[ROW].cast(pl.String)
            frames.append(table.with_columns(place=place))
    if not sum(map(len, frames)):
        raise InputError(f"{paths[0].name}: it has no rows of counts.")
    table = pl.concat(frames).unique(_ROLES, maintain_order=True).sort("movement", "start")
    overlaps = table.filter(pl.col("start") < pl.col("end").shift().over("movement") - 1e-3)
    for row in overlaps.iter_rows(named=True):
        raise InputError(
            f'{row["place"]}: it overlaps another count of movement "{row["movement"]}". Give one '
            "row for each stretch of time, with all lanes and classes added up."
        )
    return {
        str(name): rows.select(_ROLES[1:]).to_numpy().astype(float)
        for (name,), rows in table.group_by("movement", maintain_order=True)
    }
