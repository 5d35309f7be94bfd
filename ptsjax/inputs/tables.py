"""Any tabular file or frame as a stream of batches whose columns are named by role."""

import csv
import io
import re
import zipfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import polars as pl

from ptsjax import limits
from ptsjax.errors import InputError
from ptsjax.inputs.columns import INRIX_HEADER, Column, match_columns, plain
from ptsjax.inputs.schema import TableKeys
from ptsjax.inputs.sumo_xml import xml_batches
from ptsjax.inputs.text import open_bytes, open_text

BATCH_ROWS = 2**20
BATCH_CHARACTERS = 2**25
TITLE_LINES = 60
ROW = "row"
"""The column that holds each row's place in its file."""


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

    def refuse(self, bad: pl.Series, role: str, cause: str) -> InputError:
        """An error about the first row where `bad` holds."""
        row = self.frame.filter(bad).row(0, named=True)
        value = str(row[role])[:60]
        return InputError(f'{self.source}, {self.place} {row[ROW]}: {self.columns[role].name} "{value}" {cause}')


def read_batches(source: Any, layout: Layout, keys: TableKeys) -> Iterator[Batch]:
    """`source` is a path, or a pandas or polars frame. A file's kind is told by its content."""
    if not isinstance(source, Path):
        yield from _typed_batches("the data frame", _as_polars(source), layout, keys)
        return
    with open_bytes(source) as stream:
        head = stream.read(512)
    try:
        if head.startswith(b"PAR1"):
            yield from _typed_batches(source.name, pl.scan_parquet(source, glob=False), layout, keys)
        elif head.startswith(b"PK\x03\x04"):
            yield from _workbook_batches(source, layout, keys)
        elif head.startswith(b"\xd0\xcf\x11\xe0"):
            raise InputError(f"{source.name}: this is an old Excel file. Save it as xlsx or CSV.")
        elif head.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n").startswith(b"<"):
            for frame in xml_batches(source, BATCH_ROWS // 4):
                columns = _header([frame.columns[:-1]], source.name, layout, keys)[1]
                yield Batch(source.name, _by_role(frame, columns), columns, "line")
        else:
            yield from _text_batches(source, layout, keys)
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, zipfile.BadZipFile, csv.Error) as error:
        raise InputError(f"{source.name}: it cannot be read: {str(error).splitlines()[0][:200]}") from None


def _as_polars(frame: Any) -> pl.LazyFrame:
    if isinstance(frame, pl.DataFrame | pl.LazyFrame):
        return frame.lazy()
    if not hasattr(frame, "reset_index"):
        raise InputError("trajectories must be a path, a list of paths, or a pandas or polars frame.")
    frame = frame.reset_index(drop=frame.index.names == [None])
    # Column by column, so that pyarrow is not needed.
    columns = {}
    for name, column in frame.items():
        if getattr(column.dtype, "tz", None) is not None:
            naive = column.dt.tz_convert("UTC").dt.tz_localize(None).to_numpy("datetime64[ns]")
            columns[str(name)] = pl.Series(naive).dt.replace_time_zone("UTC")
        elif (values := column.to_numpy()).dtype.kind in "fiub" and not hasattr(column.dtype, "na_value"):
            columns[str(name)] = pl.Series(values)
        elif values.dtype.kind == "M":
            columns[str(name)] = pl.Series(values.astype("datetime64[ns]"))
        else:
            columns[str(name)] = pl.Series(column.astype(str).to_numpy(object, na_value="").tolist(), dtype=pl.String)
    return pl.DataFrame(columns).lazy()


def _by_role(frame: pl.DataFrame, columns: dict[str, Column]) -> pl.DataFrame:
    return frame.select(ROW, **{role: pl.nth(column.index) for role, column in columns.items()})


def _header(
    rows: Sequence[Sequence[str]], source: str, layout: Layout, keys: TableKeys
) -> tuple[int, dict[str, Column]]:
    """The index of the row that names the columns, and the columns."""
    matches = [layout.match(row, layout.roles, keys.columns) for row in rows]
    named = [role for role in keys.columns if role in layout.roles]
    for index, found in enumerate(matches):
        if any(set(roles) | set(named) <= set(found) for roles in layout.complete):
            plains = [plain(name) for name in rows[index]]
            for column in found.values():
                if plains.count(plain(column.name)) > 1:
                    raise InputError(f'{source}: two columns are called "{column.name}". Rename one.')
            return index, found
    if not any(any(row) for row in rows):
        raise InputError(f"{source}: the file is empty.")
    best = max(range(len(rows)), key=lambda index: (len(matches[index]), len(rows[index])))
    missing = min(([role for role in (*roles, *named) if role not in matches[best]] for roles in layout.complete), key=len)
    seen = ", ".join(name.strip()[:30] for name in rows[best][:20])
    raise InputError(
        f"{source}: no column for {' and '.join(dict.fromkeys(missing))} among: {seen}. Name it with columns = "
        f'{{ {missing[0]} = "..." }}, or give header = [...] if the file has no header row.'
    )


def _typed_batches(source: str, table: pl.LazyFrame, layout: Layout, keys: TableKeys) -> Iterator[Batch]:
    columns = _header([table.collect_schema().names()], source, layout, keys)[1]
    table = table.select(**{role: pl.nth(column.index) for role, column in columns.items()})
    for start in range(0, table.select(pl.len()).collect().item(), BATCH_ROWS):
        frame = table.slice(start, BATCH_ROWS).collect()
        for role, kind in frame.schema.items():
            if kind.is_nested() or kind in (pl.Object, pl.Boolean):
                raise InputError(f"{source}: column {columns[role].name} holds {kind}, not numbers, times or text.")
        yield Batch(source, frame.with_columns(pl.int_range(start + 1, start + 1 + pl.len()).alias(ROW)), columns)


def _locate(rows: list[list[str]], source: str, layout: Layout, keys: TableKeys) -> tuple[int, int, dict[str, Column]]:
    """The first row of data, the number of fields, and the columns, with a header row or without."""
    first = next((index for index, row in enumerate(rows) if any(row) and len(row) > 1), 0)
    data = rows[first] if rows else []
    is_inrix = len(data) >= 10 and bool(re.match(r"\d{4}-\d\d-\d\dT.*Z$", data[2])) and data[1].isdecimal()
    header = keys.header or (INRIX_HEADER if is_inrix else None)
    if header:
        return first, max(len(header), len(data)), _header([header], source, layout, keys)[1]
    index, columns = _header(rows, source, layout, keys)
    by_position = all(isinstance(keys.columns.get(role), int) for role in columns)
    has_digits = "time" in columns and re.search(r"\d", rows[index][columns["time"].index])
    return index + (not (by_position and has_digits)), len(rows[index]), columns


def _workbook_batches(path: Path, layout: Layout, keys: TableKeys) -> Iterator[Batch]:
    import fastexcel

    with zipfile.ZipFile(path) as archive:
        if sum(entry.file_size for entry in archive.infolist()) > limits.WORKBOOK_BYTES:
            raise InputError(f"{path.name}: it unpacks to over {limits.WORKBOOK_BYTES >> 30} GiB. Save it as CSV.")
    refusals, found = [], False
    try:
        workbook = fastexcel.read_excel(path)
        for name in workbook.sheet_names:
            sheet = workbook.load_sheet(name, header_row=None, skip_rows=0, dtypes="string").to_polars()
            source = f'{path.name}, sheet "{name}"'
            try:
                first, _, columns = _locate([list(row) for row in sheet.head(TITLE_LINES).fill_null("").rows()], source, layout, keys)
            except InputError as refusal:
                refusals.append(refusal)
                continue
            found = True
            numbered = sheet.with_columns(pl.int_range(1, pl.len() + 1).alias(ROW))
            yield Batch(source, _by_role(numbered[first:], columns), columns)
    except fastexcel.FastExcelError as error:
        raise InputError(f"{path.name}: it is not a readable xlsx file ({str(error).splitlines()[0]}). Unzip archives first.") from None
    if not found:
        raise refusals[0] if refusals else InputError(f"{path.name}: the file is empty.")


def _text_batches(path: Path, layout: Layout, keys: TableKeys) -> Iterator[Batch]:
    with open_text(path, keys.encoding) as stream:
        lines = [stream.readline(2**16) for _ in range(TITLE_LINES)]
        split = {mark: [next(csv.reader([line.replace("\0", "")], delimiter=mark, skipinitialspace=True), []) for line in lines] for mark in ";\t|, "}
        # The likeliest delimiter comes first, so that its refusal is the one reported.
        marks = sorted(split, key=lambda mark: (mark == " ", -sum(len(row) > 2 for row in split[mark])))
        refusals = []
        for delimiter in marks:
            try:
                first, width, columns = _locate(split[delimiter], path.name, layout, keys)
                break
            except InputError as refusal:
                refusals.append(refusal)
        else:
            raise refusals[0]
        # One spare column shows up rows with too many fields, whose values would be shifted.
        header = delimiter.join(f"c{index}" for index in range(width + 1)) + "\n"
        line, size, text = first + 1, 0, "".join(lines[first:])
        while text := text + stream.read(BATCH_CHARACTERS) + stream.readline(2**20):
            while text.count('"') % 2 and len(text) < BATCH_CHARACTERS + 2**22 and (more := stream.readline(2**20)):
                text += more
            if (size := size + len(text)) > limits.FILE_BYTES:
                raise InputError(f"{path.name}: it unpacks to over {limits.FILE_BYTES >> 30} GiB. Split it.")
            if delimiter == " ":
                text = re.sub(r"(?m)^ +| +$|(?<= ) +", "", text)
            elif f'{delimiter} "' in text:
                text = text.replace(f'{delimiter} "', f'{delimiter}"')
            frame = pl.read_csv(
                io.BytesIO((header + text.rstrip("\x1a\0")).encode()), separator=delimiter, infer_schema=False, truncate_ragged_lines=True
            ).with_columns(pl.int_range(line, line + pl.len()).alias(ROW))
            spare = frame.filter(pl.nth(width).str.strip_chars().str.len_bytes() > 0)
            if len(spare):
                raise InputError(
                    f"{path.name}, line {spare[ROW][0]}: there are more fields than the header's {width}. "
                    "Is a decimal comma or a comma in a name unquoted?"
                )
            yield Batch(path.name, _by_role(frame, columns), columns, "line", delimiter)
            line, text = line + len(frame), ""
