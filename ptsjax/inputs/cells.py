"""A batch's cells as names and numbers. Empty cells become null; anything else wrong is refused."""

import re
from dataclasses import replace

import polars as pl

from ptsjax.errors import InputError
from ptsjax.inputs.layout import ROW, Batch

_EMPTY = (
    "",
    "na",
    "n/a",
    "#n/a",
    "nan",
    "nat",
    "null",
    "none",
    "-",
    "--",
    "\\n",
    "<na>",
    "inf",
    "-inf",
    "?",
)
_GROUPED = {
    ",": r"^[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?$",
    ".": r"^[-+]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?$",
}
_TOTAL = r"(?i)(grand )?(totals?|sum|summe|gesamt):?"
_NAME_ROLES = ("vehicle_id", "movement", "device", "id", "period", "group")


def tidy(batch: Batch) -> tuple[Batch, int]:
    """Trim text and drop empty rows, notes, totals and repeats of the header. Also counts those."""
    frame = batch.frame.cast({pl.Categorical: pl.String, pl.Binary: pl.String, pl.Null: pl.String})
    texts = [role for role, kind in frame.schema.items() if kind == pl.String]
    if not texts or frame.is_empty():
        return replace(batch, frame=frame), 0
    frame = frame.with_columns(pl.col(texts).str.strip_chars(" \t\xa0\ufeff\u200b\0"))
    frame = frame.with_columns(
        pl.when(pl.col(role) != "").then(role)
        if role in _NAME_ROLES
        else pl.when(
            ~pl.col(role).is_in({*_EMPTY, *map(str.upper, _EMPTY), "NaN", "NaT", "None", "Null"})
        ).then(role)
        for role in texts
    )
    filled = pl.sum_horizontal(pl.exclude(ROW).is_not_null())
    header = pl.all_horizontal(pl.col(role).eq_missing(batch.columns[role].name) for role in texts)
    # A lone cell is a note, not a row of data.
    kept = frame.filter((filled > min(1, frame.width - 2)) & ~header)
    if len(kept) > 1 and any(
        re.fullmatch(_TOTAL, str(cell)) for cell in kept[-1].drop("movement", strict=False).row(0)
    ):
        kept = kept[:-1]
    return replace(batch, frame=kept), len(frame) - len(kept)


def names(batch: Batch, role: str) -> pl.Series:
    """Identifiers as text, so that 7 in one file is "7" in another."""
    column = batch.frame[role]
    if column.dtype.is_float():
        column = column.fill_nan(None)
        lost = (column.abs() > 2.0 ** (24 if column.dtype == pl.Float32 else 53)).fill_null(False)
    else:
        column = column.cast(pl.String)
        lost = (
            column.head(1000)
            .str.contains(r"^\d[.,]\d+[eE]\+\d\d$")
            .fill_null(False)
            .extend_constant(False, max(len(column) - 1000, 0))
        )
    if lost.any():
        raise batch.refuse(
            lost, role, "is a long id that was rounded to a number. Export ids as text."
        )
    return column.cast(pl.String).str.strip_suffix(".0") if column.dtype.is_float() else column


def decimal_mark(batch: Batch, roles: list[str], stated: str | None) -> str:
    """The mark that the numbers themselves show. 1,234 alone could be either."""
    texts = [batch.frame[role] for role in roles if batch.frame.schema.get(role) == pl.String]
    if stated or not texts:
        return stated or "."
    values = pl.concat([column.drop_nulls().alias("value") for column in texts])
    with_comma = _squeezed(values.filter(values.str.contains(",", literal=True)))
    with_comma = with_comma.filter(with_comma.str.contains(r"^[-+\d.,eE]+$"))
    if with_comma.is_empty():
        return "."
    with_point = values.filter(values.str.contains(r"^[^:]*\.[^:]*$"))
    points = int((~_squeezed(with_point).str.contains(_GROUPED["."])).sum())
    commas = int((~with_comma.str.contains(_GROUPED[","])).sum())
    if points or commas:
        return "," if commas > points else "."
    if batch.delimiter == ";":
        return ","
    raise InputError(
        f'{batch.source}: "{with_comma[0]}" could hold a decimal comma or a thousands separator. '
        'Set decimal = "," or decimal = ".".'
    )


def _squeezed(column: pl.Series) -> pl.Series:
    return column.str.replace_all("[\u2212\u2013]", "-").str.replace_all(
        "[\\s\u202f'\u2019\u00b0]", ""
    )


def try_numbers(column: pl.Series, decimal: str) -> pl.Series:
    """Null where a cell is not a number."""
    if column.dtype != pl.String:
        return column.cast(pl.Float64)
    if (
        decimal == "."
        and (quick := column.cast(pl.Float64, strict=False)).null_count() == column.null_count()
    ):
        return quick
    thousands = "," if decimal == "." else "."
    cell = pl.lit(_squeezed(column))
    cell = (
        pl.when(cell.str.contains(_GROUPED[thousands]))
        .then(cell.str.replace_all(thousands, "", literal=True))
        .otherwise(cell)
    )
    return pl.select(
        cell.str.replace(decimal, ".", literal=True).cast(pl.Float64, strict=False)
    ).to_series()


def numbers(batch: Batch, role: str, decimal: str) -> pl.Series:
    column = batch.frame[role]
    if column.dtype.is_temporal():
        raise batch.refuse(column.is_not_null(), role, "is not a number.")
    values = try_numbers(column, decimal)
    if (bad := values.is_null() & column.is_not_null()).any():
        raise batch.refuse(bad, role, "is not a number.")
    return values.set(~values.is_finite().fill_null(True), None)
