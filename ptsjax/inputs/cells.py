"""A batch's cells as names and numbers. Empty cells become null; anything else wrong is refused."""

import re
from dataclasses import replace
from unicodedata import normalize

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
_WKT = r"(?i)^(?:SRID=\d+;)?\s*POINT\s*(?:Z|M|ZM)?\s*\(\s*(?<x>[^\s,]+)[\s,]+(?<y>[^\s,)]+)"
_TOTAL = r"(?i)(grand )?(totals?|sum|summe|gesamt):?"
_NAME_ROLES = ("vehicle_id", "movement", "device", "id", "period", "group")


def tidy(batch: Batch) -> tuple[Batch, int]:
    """Trim text and drop empty rows, notes, totals and repeats of the header. Also counts those."""
    frame = batch.frame
    if frame.schema.get("point") == pl.Binary:
        frame = frame.with_columns(pl.col("point").bin.encode("hex"))
    frame = frame.cast({pl.Categorical: pl.String, pl.Binary: pl.String, pl.Null: pl.String})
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


def spellings(ids: list[str]) -> dict[str, str]:
    """The id that each cell may mean: an accent may be a letter or a mark, and a column of
    numbers that went through a data frame holds 7.0 for 7."""
    forms = {normalize(form, name): name for name in ids for form in ("NFC", "NFD")}
    return {f"{name}.0": name for name in ids} | forms | {name: name for name in ids}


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
            .str.contains(r"^(\d[.,]\d+[eE]\+\d\d|\d{17,}\.0)$")
            .fill_null(False)
            .extend_constant(False, max(len(column) - 1000, 0))
        )
    if lost.any():
        raise batch.refuse(
            lost, role, "is a long id that was rounded to a number. Export ids as text."
        )
    return column.cast(pl.String).str.strip_suffix(".0") if column.dtype.is_float() else column


def whole(ids: pl.Series) -> pl.Series:
    """Text ids without the decimals that a data frame or a spreadsheet gave them: 227.0 is 227."""
    if not (ids.str.ends_with(".0") | ids.str.ends_with(",0") | ids.str.ends_with("00")).any():
        return ids
    return ids.str.replace(r"^(\d+)[.,]00?$", "$1")


def point_cells(batch: Batch) -> tuple[pl.Series, pl.Series]:
    """The two coordinates of a column of points: WKT, WKB, or GeoJSON's pairs."""
    column = batch.frame["point"]
    if isinstance(column.dtype, pl.List | pl.Array) and column.dtype.inner.is_numeric():
        pairs = column.cast(pl.List(pl.Float64))
        x, y = (pairs.list.get(at, null_on_oob=True) for at in (0, 1))
        return x.fill_nan(None), y.fill_nan(None)
    if column.dtype != pl.String:
        raise batch.refuse(column.is_not_null(), "point", "is not a point.")
    if column.drop_nulls().head(1).str.contains(r"^0[01][0-9a-fA-F]{40,}$").any():
        import shapely

        shapes = shapely.from_wkb(column.to_numpy(), on_invalid="ignore")
        column = pl.Series(shapely.to_wkt(shapes, -1).tolist(), dtype=pl.String).fill_null(column)
    parts = column.str.extract_groups(_WKT).struct.unnest().cast(pl.Float64, strict=False)
    bad = (parts["x"] + parts["y"]).is_null() & ~column.str.contains("(?i)EMPTY$").fill_null(True)
    if bad.any():
        raise batch.refuse(
            bad,
            "point",
            "is not a WKT point such as POINT (-83.2 42.5). Split it into two columns.",
        )
    return parts["x"].fill_nan(None), parts["y"].fill_nan(None)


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
