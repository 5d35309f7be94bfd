"""Any tabular file or frame as a stream of batches whose columns are named by role."""

import csv
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import polars as pl

from ptsjax import limits
from ptsjax.errors import InputError
from ptsjax.inputs.delimited import text_batches
from ptsjax.inputs.layout import ROW, TITLE_LINES, Batch, Layout, by_role, find_header, locate_data
from ptsjax.inputs.schema import TableKeys
from ptsjax.inputs.sumo_xml import xml_batches
from ptsjax.inputs.text import open_bytes

BATCH_ROWS = 2**20


def read_batches(source: Any, layout: Layout, keys: TableKeys) -> Iterator[Batch]:
    """`source` is a path, or a pandas or polars frame. A file's kind is told by its content."""
    if not isinstance(source, Path):
        yield from _typed_batches("the data frame", _as_polars(source), layout, keys)
        return
    with open_bytes(source) as stream:
        head = stream.read(512)
    try:
        if head.startswith(b"PAR1"):
            yield from _typed_batches(
                source.name, pl.scan_parquet(source, glob=False), layout, keys
            )
        elif head.startswith(b"PK\x03\x04"):
            yield from _workbook_batches(source, layout, keys)
        elif head.startswith(b"\xd0\xcf\x11\xe0"):
            raise InputError(f"{source.name}: this is an old Excel file. Save it as xlsx or CSV.")
        elif head.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n").startswith(b"<"):
            for frame in xml_batches(source, BATCH_ROWS // 4):
                columns = find_header([frame.columns[:-1]], source.name, layout, keys)[1]
                yield Batch(source.name, by_role(frame, columns), columns, "line")
        else:
            yield from text_batches(source, layout, keys)
    except (
        pl.exceptions.PolarsError,
        pl.exceptions.PanicException,
        zipfile.BadZipFile,
        csv.Error,
    ) as error:
        raise InputError(
            f"{source.name}: it cannot be read: {str(error).splitlines()[0][:200]}"
        ) from None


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
    source: str, table: pl.LazyFrame, layout: Layout, keys: TableKeys
) -> Iterator[Batch]:
    columns = find_header([table.collect_schema().names()], source, layout, keys)[1]
    table = table.select(**{role: pl.nth(column.index) for role, column in columns.items()})
    for start in range(0, table.select(pl.len()).collect().item(), BATCH_ROWS):
        frame = table.slice(start, BATCH_ROWS).collect()
        for role, kind in frame.schema.items():
            if kind.is_nested() or kind in (pl.Object, pl.Boolean):
                raise InputError(
                    f"{source}: column {columns[role].name} holds {kind}, not numbers, times or "
                    "text."
                )
        yield Batch(
            source,
            frame.with_columns(pl.int_range(start + 1, start + 1 + pl.len()).alias(ROW)),
            columns,
        )


def _workbook_batches(path: Path, layout: Layout, keys: TableKeys) -> Iterator[Batch]:
    import fastexcel

    with zipfile.ZipFile(path) as archive:
        if sum(entry.file_size for entry in archive.infolist()) > limits.WORKBOOK_BYTES:
            raise InputError(
                f"{path.name}: it unpacks to over {limits.WORKBOOK_BYTES >> 30} GiB. Save it as "
                "CSV."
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
            f"{path.name}: it is not a readable xlsx file ({str(error).splitlines()[0]}). Unzip "
            "archives first."
        ) from None
    if not found:
        raise refusals[0] if refusals else InputError(f"{path.name}: the file is empty.")
