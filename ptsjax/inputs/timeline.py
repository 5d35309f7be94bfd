"""The `timeline` table of the atspm package, turned back into the events that it came from."""

from dataclasses import replace

import polars as pl

from ptsjax.inputs.columns import plain
from ptsjax.inputs.layout import Batch
from ptsjax.inputs.signal_log import ARROW_BEGINS, ARROW_ENDS, FLASH_STATUS, NOT_IN_FLASH
from ptsjax.inputs.signal_states import words

_EVENTS = {
    "green": (1, 7),
    "yellow": (8, 9),
    "red": (10, 11),
    "fya": (ARROW_BEGINS, ARROW_ENDS),
    "overlapgreen": (61, None),
    "overlaptrailgreen": (62, None),
    "overlapyellow": (63, 64),
    "overlapred": (64, None),
}
"""At the start and at the end of each class of row. Other classes say nothing of the colour."""


def is_timeline(batch: Batch) -> bool:
    has_roles = {"start", "state", "parameter"} <= set(batch.frame.columns)
    return has_roles and plain(batch.columns["state"].name) == "eventclass"


def as_events(batch: Batch) -> Batch:
    """Rows that are not valid are left out, so that their time reads as lost."""
    rows = batch.frame.with_columns(
        state=words(batch), parameter=pl.col("parameter").cast(pl.Float64, strict=False)
    )
    flash = rows.filter(pl.col("state").str.starts_with("flash")).with_columns(
        time="start",
        event=pl.lit(FLASH_STATUS),
        parameter=pl.when(state="flashnotflash").then(NOT_IN_FLASH).otherwise(1),
    )
    if "valid" in rows.columns:
        rows = rows.filter(~pl.col("valid").str.contains("^(?i)(f|false|0)$").fill_null(False))
    parts = [
        rows.filter(state=name).with_columns(time=edge, event=pl.lit(code))
        for name, codes in _EVENTS.items()
        for edge, code in zip(("start", "end"), codes, strict=True)
        if code
    ]
    events = pl.concat([*parts, flash], how="vertical_relaxed").drop("start", "end", "state")
    events = events.cast({"event": pl.Float64}).drop_nulls(["time", "parameter"])
    same = ["time", "event", "parameter", *{"device"} & set(events.columns)]
    return replace(batch, frame=events.unique(same, maintain_order=True))
