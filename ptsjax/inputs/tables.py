"""Any tabular file or frame as a stream of batches whose columns are named by role."""

import csv
import re
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import polars as pl

from ptsjax import limits
from ptsjax.errors import InputError
from ptsjax.inputs.delimited import text_batches
from ptsjax.inputs.layout import ROW, TITLE_LINES, Batch, Layout, by_role, find_header, locate_data
from ptsjax.inputs.nested import flattenings, json_frames
from ptsjax.inputs.schema import TableKeys
from ptsjax.inputs.text import File, check_size, open_bytes
from ptsjax.inputs.xml_files import xml_batches

BATCH_ROWS = 2**20
_PLACE = "ptsjax row"
_NO_TABLE = (
    r"(?i)(^|/)(\.|__MACOSX/|_SUCCESS|read.?me|licen[cs]e|manifest|metadata\.|schema\.)"
    r"|(/|\.(md|pdf|html?|docx?|png|jpe?g|xsd|crc))$"
)
"""What an archive holds beside its data."""


def read_batches(source: Any, layout: Layout, keys: TableKeys) -> Iterator[Batch]:
    """`source` is a path, or a pandas or polars frame. A file's kind is told by its content."""
    if not isinstance(source, File):
        yield from _typed_batches("the data frame", _as_polars(source), layout, keys)
        return
    try:
        yield from _file_batches(source, layout, keys)
    except (
        pl.exceptions.PolarsError,
        pl.exceptions.PanicException,
        zipfile.BadZipFile,
        csv.Error,
        RuntimeError,  # a password on an archive, or an unknown way of packing
    ) as error:
        raise InputError(
            f"{source.name}: it cannot be read: {str(error).splitlines()[0][:200]}"
        ) from None


def _file_batches(file: File, layout: Layout, keys: TableKeys) -> Iterator[Batch]:
    with open_bytes(file) as stream:
        head = stream.read(512)
    text = head.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n")
    if head.startswith(b"PAR1"):
        with _on_disk(file) as path:
            yield from _typed_batches(file.name, pl.scan_parquet(path, glob=False), layout, keys)
    elif head.startswith(b"PK\x03\x04"):
        with _on_disk(file) as path, zipfile.ZipFile(path) as archive:
            if any(name.startswith("xl/") or name == "content.xml" for name in archive.namelist()):
                yield from _workbook_batches(path, archive, layout, keys)
            elif isinstance(file, Path):
                yield from _archive_batches(file.name, archive, layout, keys)
            else:
                raise InputError(f"{file.name}: it is an archive inside an archive. Unzip it.")
    elif head.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{file.name}: this is an old Excel file. Save it as xlsx or CSV.")
    elif text.startswith(b"<"):
        for frame in xml_batches(file, BATCH_ROWS // 4):
            columns = find_header([frame.columns[:-1]], file.name, layout, keys)[1]
            yield Batch(file.name, by_role(frame, columns), columns, "line")
    elif re.match(rb'[\[\s]*(\{\s*"|\[\[)', text):
        for frame, lines in json_frames(file):
            yield from _typed_batches(file.name, frame.lazy(), layout, keys, lines)
    else:
        yield from text_batches(file, layout, keys)


@contextmanager
def _on_disk(file: File) -> Iterator[Path]:
    """For the readers that jump about in a file."""
    if isinstance(file, Path):
        yield file
        return
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        path = Path(folder, re.sub(r"[^\w.-]", "_", file.name))
        with open_bytes(file) as packed, path.open("wb") as copy:
            while block := packed.read(2**24):
                check_size(file.name, copy.tell())
                copy.write(block)
        yield path


def _archive_batches(
    name: str, archive: zipfile.ZipFile, layout: Layout, keys: TableKeys
) -> Iterator[Batch]:
    """`zipfile` never unpacks more than a member declares, so the declared sizes can be trusted."""
    check_size(name, sum(entry.file_size for entry in archive.infolist()))
    members = sorted({member for member in archive.namelist() if not re.search(_NO_TABLE, member)})
    if not members:
        raise InputError(f"{name}: the archive holds no table.")
    try:
        for member in members:
            yield from read_batches(zipfile.Path(archive, member), layout, keys)
    except InputError as error:
        error.args = (f"{name}, {error}",)
        raise


def _as_polars(frame: Any) -> pl.LazyFrame:
    if isinstance(frame, pl.DataFrame | pl.LazyFrame):
        return frame.lazy()
    if not hasattr(frame, "reset_index"):
        raise InputError(
            "trajectories must be a path, a list of paths, or a pandas or polars frame."
        )
    frame = frame.reset_index(drop=frame.index.names == [None])
    # Column by column, so that pyarrow is not needed.
    columns = {}
    for name, column in frame.items():
        if getattr(column.dtype, "tz", None) is not None:
            naive = column.dt.tz_convert("UTC").dt.tz_localize(None).to_numpy("datetime64[ns]")
            columns[str(name)] = pl.Series(naive).dt.replace_time_zone("UTC")
        elif (values := column.to_numpy()).dtype.kind in "fiub" and not hasattr(
            column.dtype, "na_value"
        ):
            columns[str(name)] = pl.Series(values)
        elif values.dtype.kind == "M":
            columns[str(name)] = pl.Series(values.astype("datetime64[ns]"))
        else:
            columns[str(name)] = pl.Series(
                column.astype(str).to_numpy(object, na_value="").tolist(), dtype=pl.String
            )
    return pl.DataFrame(columns).lazy()


def _typed_batches(
    source: str,
    table: pl.LazyFrame,
    layout: Layout,
    keys: TableKeys,
    lines: list[int] | None = None,
) -> Iterator[Batch]:
    for start in range(0, max(table.select(pl.len()).collect().item(), 1), BATCH_ROWS):
        part = table.slice(start, BATCH_ROWS).with_columns(
            pl.Series(_PLACE, lines[start : start + BATCH_ROWS])
            if lines
            else pl.int_range(start + 1, start + 1 + pl.len()).alias(_PLACE)
        )
        refusals = []
        for flat in flattenings(part, _PLACE, source):
            try:
                columns = find_header([flat.collect_schema().names()[:-1]], source, layout, keys)[1]
                break
            except InputError as refusal:
                refusals.append(refusal)
        else:
            raise refusals[-1]
        chosen = {role: pl.nth(column.index) for role, column in columns.items()}
        frame = flat.select(pl.col(_PLACE).alias(ROW), **chosen).collect()
        for role, kind in frame.schema.items():
            odd = kind.is_nested() or kind in (pl.Object, pl.Boolean)
            if odd and role not in ("point", "valid"):
                raise InputError(
                    f"{source}: column {columns[role].name} holds {kind}, not numbers, times or "
                    "text."
                )
        yield Batch(source, frame, columns, "line" if lines else "row")


def _workbook_batches(
    path: Path, archive: zipfile.ZipFile, layout: Layout, keys: TableKeys
) -> Iterator[Batch]:
    import fastexcel

    if sum(entry.file_size for entry in archive.infolist()) > limits.WORKBOOK_BYTES:
        raise InputError(
            f"{path.name}: it unpacks to over {limits.WORKBOOK_BYTES >> 30} GiB. Save it as CSV."
        )
    refusals, found = [], False
    try:
        workbook = fastexcel.read_excel(path)
        for name in workbook.sheet_names:
            sheet = workbook.load_sheet(
                name, header_row=None, skip_rows=0, dtypes="string"
            ).to_polars()
            source = f'{path.name}, sheet "{name}"'
            try:
                first, _, columns = locate_data(
                    [list(row) for row in sheet.head(TITLE_LINES).fill_null("").rows()],
                    source,
                    layout,
                    keys,
                )
            except InputError as refusal:
                refusals.append(refusal)
                continue
            found = True
            numbered = sheet.with_columns(pl.int_range(1, pl.len() + 1).alias(ROW))
            yield Batch(source, by_role(numbered[first:], columns), columns)
    except fastexcel.FastExcelError as error:
        raise InputError(
            f"{path.name}: it is not a readable xlsx file ({str(error).splitlines()[0]})."
        ) from None
    if not found:
        raise refusals[0] if refusals else InputError(f"{path.name}: the file is empty.")
