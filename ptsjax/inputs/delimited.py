"""Delimited text, in blocks, with its delimiter and header found by trying."""

import csv
import io
import re
from collections.abc import Iterator

import polars as pl

from ptsjax.errors import InputError
from ptsjax.inputs.layout import ROW, TITLE_LINES, Batch, Layout, by_role, locate_data
from ptsjax.inputs.schema import TableKeys
from ptsjax.inputs.text import File, check_size, open_text

BATCH_CHARACTERS = 2**25


def text_batches(path: File, layout: Layout, keys: TableKeys) -> Iterator[Batch]:
    with open_text(path, keys.encoding) as stream:
        lines = [stream.readline(2**16) for _ in range(TITLE_LINES)]
        split = {
            mark: [
                next(
                    csv.reader([line.replace("\0", "")], delimiter=mark, skipinitialspace=True), []
                )
                for line in lines
            ]
            for mark in ";\t|, "
        }
        # The likeliest delimiter comes first, so that its refusal is the one reported.
        marks = sorted(
            split, key=lambda mark: (mark == " ", -sum(len(row) > 2 for row in split[mark]))
        )
        refusals = []
        for delimiter in marks:
            try:
                first, width, columns = locate_data(split[delimiter], path.name, layout, keys)
                break
            except InputError as refusal:
                refusals.append(refusal)
        else:
            raise refusals[0]
        # One spare column shows up rows with too many fields, whose values would be shifted.
        header = delimiter.join(f"c{index}" for index in range(width + 1)) + "\n"
        line, size, text = first + 1, 0, "".join(lines[first:])
        title = "".join(lines[:first])
        while text := text + stream.read(BATCH_CHARACTERS) + stream.readline(2**20):
            while (
                text.count('"') % 2
                and len(text) < BATCH_CHARACTERS + 2**22
                and (more := stream.readline(2**20))
            ):
                text += more
            check_size(path.name, size := size + len(text))
            if delimiter == " ":
                text = re.sub(r"(?m)^ +| +$|(?<= ) +", "", text)
            elif f'{delimiter} "' in text:
                text = text.replace(f'{delimiter} "', f'{delimiter}"')
            frame = pl.read_csv(
                io.BytesIO((header + text.rstrip("\x1a\0")).encode()),
                separator=delimiter,
                infer_schema=False,
                truncate_ragged_lines=True,
            ).with_columns(pl.int_range(line, line + pl.len()).alias(ROW))
            spare = frame.filter(pl.nth(width).str.strip_chars().str.len_bytes() > 0)
            if len(spare):
                raise InputError(
                    f"{path.name}, line {spare[ROW][0]}: there are more fields than the header's "
                    f"{width}. "
                    "Is a decimal comma or a comma in a name unquoted?"
                )
            yield Batch(path.name, by_role(frame, columns), columns, "line", delimiter, title)
            line, text = line + len(frame), ""
