"""A column of times, in any usual spelling, as seconds on the study's clock."""

import datetime as dt
import re
from dataclasses import dataclass, field
from typing import Literal, cast

import numpy as np
import polars as pl

from ptsjax.errors import InputError
from ptsjax.inputs import zones
from ptsjax.inputs.cells import numbers, try_numbers
from ptsjax.inputs.clock import EPOCH_FROM, PER_SECOND, Clock, epoch_unit
from ptsjax.inputs.dates import EXCEL_EPOCH_DAYS, DateReader
from ptsjax.inputs.layout import Batch
from ptsjax.inputs.schema import TableKeys

_ISO_FORMATS = [f"%Y-%m-%d{gap}%H:%M:%S%.f{offset}" for gap in "T " for offset in ("", "%#z")]
_PARTS = (
    r"(?i)^(?:(?<date>.*?\d)(?:,?\s+|T|_))?(?<hour>\d{1,2}):(?<minute>\d\d)(?::(?<second>"
    r"\d\d(?:[.,]\d+)?))?"
    r"\s*(?<half>[ap])?(?:\.?m\.?)?\s*(?<utc>Z|UTC|GMT)?\s*(?:(?<sign>[-+])(?<east>\d\d)"
    r":?(?<minutes_east>\d\d)?)?$"
)
_COMPACT = r"^((?:19|20)\d{6})[T ]?(\d\d)(\d\d)(\d\d)"
_NO_DATE = r"^(1899-12-3[01]|1900-01-0[01]|1904-01-01)[ T]"
"""What spreadsheets put before a cell that holds only a time of day."""


@dataclass
class TimeReader:
    """Reads one file's times, and keeps what its first batch settled."""

    clock: Clock
    keys: TableKeys
    zone: str | None
    unit: str | None = None
    dates: DateReader = field(default_factory=DateReader)
    repeated_hours: set[tuple[float, float]] = field(default_factory=set)
    """Spans in which a local time could mean two instants. Rows in them become null."""

    def read(self, batch: Batch, role: str, decimal: str) -> pl.Series:
        column = batch.frame[role]
        if column.null_count() == len(column):
            return column.cast(pl.Float64, strict=False)
        if isinstance(column.dtype, pl.Duration):
            return self._from_day_numbers(batch, role, column.dt.total_microseconds() / 1e6, "s")
        if isinstance(column.dtype, pl.Datetime) and (
            "date" not in batch.columns or column.drop_nulls()[0].year > 1970
        ):
            return self._from_stamps(batch, role, column)
        if column.dtype.is_temporal():
            column = column.cast(pl.String)
        sample = column.drop_nulls().head(50)
        compact = sample.cast(pl.String).str.contains(_COMPACT).all()
        if not compact and try_numbers(sample, decimal).null_count() < len(sample) / 2:
            unit = self.keys.units.time or batch.columns[role].unit
            return self._from_day_numbers(batch, role, numbers(batch, role, decimal), unit)
        if (
            compact and sample.cast(pl.String).str.contains(r"^\d{15}").any()
        ):  # an epoch in us or ns
            return self._from_numbers(batch, role, numbers(batch, role, decimal))
        column, first = column.cast(pl.String), str(sample[0])
        if compact:
            column = column.str.replace(_COMPACT, "$1 $2:$3:$4")
        elif "date" in batch.columns and re.match(rf"\d\d?:|{_NO_DATE}|1970-01-01", first):
            column = _date_cells(batch) + " " + column.str.replace(r"^\d{4}-\d\d-\d\d[ T]", "")
        elif re.match(_NO_DATE, first):
            column = column.str.replace(_NO_DATE, "")
        for spelling in _ISO_FORMATS:
            if (
                column.drop_nulls().head(1).str.to_datetime(spelling, strict=False).null_count()
                == 0
            ):
                stamps = column.str.to_datetime(spelling, strict=False, time_unit="us")
                if stamps.null_count() == column.null_count():
                    return self._from_stamps(batch, role, stamps)
        return self._from_text(batch, role, column)

    def _from_day_numbers(
        self, batch: Batch, role: str, values: pl.Series, unit: str | None
    ) -> pl.Series:
        """Beside a column of dates, a number is a time of day: in days, as 153000, or seconds."""
        known = values.drop_nulls().to_numpy()
        if "date" not in batch.columns or "seconds" in self.clock.sources or not len(known):
            return self._from_numbers(batch, role, values)
        if unit in PER_SECOND:
            seconds = values / PER_SECOND[unit]
        elif known.max() <= 1:
            seconds = (values * 86400).round(3)
        elif np.ptp(known) > 100 and max((known % 100).max(), (known // 100 % 100).max()) < 60:
            seconds = values // 10_000 * 3600 + values // 100 % 100 * 60 + values % 100
        else:
            seconds = values
        cells = _date_cells(batch)
        if cast(float, seconds.max()) > 86400 or not (self.clock.dated or cells.n_unique() > 1):
            return self._from_numbers(batch, role, values)
        dates = self.dates.read(cells, self.keys.date_order, batch.source)
        if all(day is None for day in dates.values()):
            return self._from_numbers(batch, role, values)
        day = cells.replace_strict(dates, default=None, return_dtype=pl.Int64)
        if (bad := day.is_null() & cells.is_not_null()).any():
            raise batch.refuse(bad, "date", "is not a date.")
        return self._from_stamps(batch, role, _as_stamps(day * 86400 + seconds))

    def _from_numbers(self, batch: Batch, role: str, values: pl.Series) -> pl.Series:
        typical = float(np.nan_to_num(cast(float, values.cast(pl.Float64).median() or 0)))
        if batch.frame[role].dtype == pl.Float32 and abs(typical) > 2**24:
            raise InputError(
                f"{batch.source}: {batch.columns[role].name} is float32, which cannot hold an "
                "epoch to the second. Export it again."
            )
        named = batch.columns[role].unit
        is_serial_date = self.clock.dated and 20_000 < typical < 80_000
        guessed = "excel" if is_serial_date else epoch_unit(typical)
        self.unit = self.unit or self.keys.units.time or (named if named in PER_SECOND else guessed)
        if self.unit == "excel":
            stamps = (
                ((values - EXCEL_EPOCH_DAYS) * 86400e3)
                .round()
                .cast(pl.Int64, strict=False)
                .cast(pl.Datetime("ms"))
            )
            return self._from_stamps(batch, role, stamps)
        scale = PER_SECOND.get(self.unit, 1)
        self.clock.note(
            "absolute" if abs(typical) / scale > EPOCH_FROM else "seconds", batch.source
        )
        return values / scale

    def _from_stamps(
        self, batch: Batch, role: str, stamps: pl.Series, zone: str | None = None
    ) -> pl.Series:
        self.unit = self.unit or "text"
        zone = zone or ("UTC" if "utc" in batch.columns[role].name.lower() else self.zone)
        naive = stamps.dtype.time_zone is None  # type: ignore[attr-defined]
        self.clock.note("local" if naive and not zone else "absolute", batch.source)
        wall = stamps.dt.epoch("us") / 1e6
        if not naive:
            return wall
        if zone:
            return self._place(stamps, zone)
        for start in zones.repeated_hours(wall.drop_nulls().to_numpy()):
            self.clock.steps_back.setdefault(start, batch.source)
            self.repeated_hours.add((start, start + zones.HOUR_S))
            wall = wall.set(wall.is_between(start, start + zones.HOUR_S, "left"), None)
        return wall

    def _place(self, stamps: pl.Series, zone: str) -> pl.Series:
        def placed(local: pl.Series, side: Literal["null", "earliest", "latest"]) -> pl.Series:
            aware = local.dt.replace_time_zone(zone, ambiguous=side, non_existent="null")
            return aware.dt.epoch("us") / 1e6

        sure = placed(stamps, "null")
        if sure.null_count() == stamps.null_count():
            return sure
        early, late = placed(stamps, "earliest"), placed(stamps, "latest")
        repeats, filled = sure.is_null() & early.is_not_null(), stamps.is_not_null().arg_true()
        wall = stamps.dt.epoch("ms").gather(filled).to_numpy() / 1e3
        second = zones.second_pass(wall, repeats.gather(filled).to_numpy())
        if second is not None:
            return early.scatter(filled.filter(second), late.gather(filled.filter(second)))
        ends = stamps.filter(repeats).dt.truncate("1h").unique() + dt.timedelta(minutes=59)
        self.repeated_hours.update(
            (first - 3540.0, last + 60.0)
            for first, last in zip(placed(ends, "earliest"), placed(ends, "latest"), strict=True)
            if first is not None
        )
        return sure

    def _in_named_zone(self, batch: Batch, role: str, wall: pl.Series, name: str) -> pl.Series:
        """`wall` is null but in the rows that end in this zone's name or abbreviation."""
        if zones.is_zone(name):
            return self._from_stamps(batch, role, _as_stamps(wall), name)
        self.clock.note("absolute", batch.source)
        year = int(np.clip(1970 + cast(float, wall.min()) // 31_556_952, 1970, 9000))
        own = zones.abbreviations(self.zone, year) if self.zone else {}
        offsets = {own[name]} if name in own else zones.offsets_anywhere(name, year)
        if len(offsets) != 1:
            raise batch.refuse(
                wall.is_not_null(),
                role,
                f"ends in {name}, which names {'several zones' if offsets else 'no known zone'}. "
                "Set timezone to the one meant, or export times with their offset.",
            )
        absolute = wall - min(offsets)
        if self.zone and name in own:
            local = _as_stamps(absolute).dt.replace_time_zone("UTC").dt.convert_time_zone(self.zone)
            shown = local.dt.replace_time_zone(None).dt.epoch("us") / 1e6
            if (bad := (shown - wall).abs() > 1).any():
                raise batch.refuse(
                    bad,
                    role,
                    f"ends in {name}, which {self.zone} does not keep on that date. Remove it if "
                    "the times are local, or export them with their offset.",
                )
        return absolute

    def _from_text(self, batch: Batch, role: str, column: pl.Series) -> pl.Series:
        column, named = zones.split_zone(column)
        parts = column.str.extract_groups(_PARTS).struct.unnest()
        dates = self.dates.read(parts["date"], self.keys.date_order, batch.source)
        hour, minute, east = (pl.col(name).cast(pl.Int64) for name in ("hour", "minute", "east"))
        second = pl.col("second").str.replace(",", ".").cast(pl.Float64).fill_null(0)
        afternoon = pl.col("half").str.to_lowercase() == "p"
        dated = bool(dates)
        day = (
            pl.col("date").replace_strict(dates, default=None, return_dtype=pl.Int64)
            if dated
            else pl.lit(0)
        )
        table = parts.select(
            wall=pl.when(
                (minute < 60)
                & (second < 61)
                & (hour <= (24 if dated else 99))
                & ((hour <= 12) | afternoon.is_null())
            ).then(
                day * 86400
                + pl.coalesce(hour % 12 + afternoon * 12, hour) * 3600
                + minute * 60
                + second
            ),
            offset=pl.coalesce(
                (east * 3600 + pl.col("minutes_east").cast(pl.Int64).fill_null(0) * 60)
                * pl.when(pl.col("sign") == "-").then(-1).otherwise(1),
                pl.when(pl.col("utc").is_not_null()).then(0),
            ),
        )
        wall, offset = table["wall"], table["offset"]
        if (bad := wall.is_null() & column.is_not_null()).any():
            raise batch.refuse(bad, role, "is not a date-time.")
        if not dated:
            if (cut := parts["second"].is_null() & wall.is_not_null()).any():
                raise batch.refuse(
                    cut,
                    role,
                    "could be hours and minutes, or minutes and seconds. Export whole times.",
                )
            return self._from_numbers(batch, role, wall)
        self.unit, absolute = self.unit or "text", wall - offset
        if offset.null_count() < len(offset):
            self.clock.note("absolute", batch.source)
        for name in named.filter(offset.is_null()).drop_nulls().unique().sort():
            own = wall.set(named.ne_missing(name) | offset.is_not_null(), None)
            absolute = absolute.fill_null(self._in_named_zone(batch, role, own, name))
        local = wall.set(offset.is_not_null() | named.is_not_null(), None)
        if local.null_count() == len(local):
            return absolute
        return absolute.fill_null(self._from_stamps(batch, role, _as_stamps(local)))


def _as_stamps(seconds: pl.Series) -> pl.Series:
    return (seconds * 1e6).round().cast(pl.Int64).cast(pl.Datetime("us"))


def _date_cells(batch: Batch) -> pl.Series:
    return batch.frame["date"].cast(pl.String).str.replace(r"[ T]\d\d?:\d\d.*$|^(\d+)\.0$", "$1")
