"""A column of times, in any usual spelling, as seconds on the study's clock."""

import datetime as dt
import re
from dataclasses import dataclass, field
from typing import cast

import numpy as np
import polars as pl

from ptsjax.errors import InputError
from ptsjax.inputs.cells import numbers, try_numbers
from ptsjax.inputs.clock import EPOCH_FROM, PER_SECOND, Clock, epoch_unit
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
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_EXCEL_EPOCH_DAYS = 25569


@dataclass
class TimeReader:
    """Reads one file's times, and keeps what its first batch settled."""

    clock: Clock
    keys: TableKeys
    zone: str | None
    unit: str | None = None
    day_first: bool | None = None
    repeated_hours: set[tuple[float, float]] = field(default_factory=set)
    """Spans in which a local time could mean two instants. Rows in them become null."""

    def read(self, batch: Batch, role: str, decimal: str) -> pl.Series:
        column = batch.frame[role]
        if column.null_count() == len(column):
            return column.cast(pl.Float64, strict=False)
        if isinstance(column.dtype, pl.Duration):
            column = column.dt.total_microseconds() / 1e6
            return self._from_numbers(batch, role, column)
        if isinstance(column.dtype, pl.Datetime):
            return self._from_stamps(batch, role, column)
        if column.dtype.is_temporal():
            column = column.cast(pl.String)
        sample = column.drop_nulls().head(50)
        compact = sample.cast(pl.String).str.contains(_COMPACT).all()
        if not compact and try_numbers(sample, decimal).null_count() < len(sample) / 2:
            return self._from_numbers(batch, role, numbers(batch, role, decimal))
        if (
            compact and sample.cast(pl.String).str.contains(r"^\d{15}").any()
        ):  # an epoch in us or ns
            return self._from_numbers(batch, role, numbers(batch, role, decimal))
        column = column.cast(pl.String)
        if compact:
            column = column.str.replace(_COMPACT, "$1 $2:$3:$4")
        elif "date" in batch.columns and re.match(r"\d\d?:", sample[0]):
            column = (
                batch.frame["date"].cast(pl.String).str.replace(r"[ T]00:00:00[.0]*$", "")
                + " "
                + column
            )
        for spelling in _ISO_FORMATS:
            if (
                column.drop_nulls().head(1).str.to_datetime(spelling, strict=False).null_count()
                == 0
            ):
                stamps = column.str.to_datetime(spelling, strict=False, time_unit="us")
                if stamps.null_count() == column.null_count():
                    return self._from_stamps(batch, role, stamps)
        return self._from_text(batch, role, column)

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
                ((values - _EXCEL_EPOCH_DAYS) * 86400e3)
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

    def _from_stamps(self, batch: Batch, role: str, stamps: pl.Series) -> pl.Series:
        self.unit = self.unit or "text"
        zone = "UTC" if "utc" in batch.columns[role].name.lower() else self.zone
        naive = stamps.dtype.time_zone is None  # type: ignore[attr-defined]
        self.clock.note("local" if naive and not zone else "absolute", batch.source)
        if naive and zone:
            placed = stamps.dt.replace_time_zone(zone, ambiguous="null", non_existent="null")
            unplaced = stamps.filter(placed.is_null()).drop_nulls().dt.truncate("1h").unique()
            early, late = (
                (unplaced + dt.timedelta(minutes=59))
                .dt.replace_time_zone(zone, ambiguous=side, non_existent="null")
                .drop_nulls()
                .dt.epoch("s")
                for side in ("earliest", "latest")
            )
            self.repeated_hours.update(
                (first - 3540.0, second + 60.0) for first, second in zip(early, late, strict=True)
            )
            stamps = placed
        return stamps.dt.epoch("us") / 1e6

    def _from_text(self, batch: Batch, role: str, column: pl.Series) -> pl.Series:
        parts = column.str.extract_groups(_PARTS).struct.unnest()
        dates = self._read_dates(parts["date"].drop_nulls().unique().sort().to_list(), batch)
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
        if absolute.null_count() == wall.null_count():
            return absolute
        local = (
            (wall.set(offset.is_not_null(), None) * 1e6)
            .round()
            .cast(pl.Int64)
            .cast(pl.Datetime("us"))
        )
        return absolute.fill_null(self._from_stamps(batch, role, local))

    def _read_dates(self, texts: list[str], batch: Batch) -> dict[str, int | None]:
        """Days since 1970 for each distinct spelling; None where it is no date."""
        fields = {text: re.findall(r"\d+", text) for text in texts}
        months = {
            text: next(
                (index + 1 for index, name in enumerate(_MONTHS) if name in text.lower()), None
            )
            for text in texts
        }
        either = {
            text: (int(found[0]), int(found[1]))
            for text, found in fields.items()
            if len(found) == 3 and len(found[0]) <= 2 and not months[text]
        }
        if self.keys.date_order:
            self.day_first = self.keys.date_order == "day-first"
        elif self.day_first is None and any(first != second for first, second in either.values()):
            if any(max(pair) > 12 for pair in either.values()):
                self.day_first = any(first > 12 for first, _ in either.values())
            elif all("." in text for text in either):
                self.day_first = True
            else:
                example = next(text for text, (first, second) in either.items() if first != second)
                raise InputError(
                    f'{batch.source}: "{example}" could have the day or the month first. '
                    'Set date_order = "day-first" or "month-first".'
                )

        def days(text: str) -> int | None:
            found = fields[text]
            if len(found) == 1 and len(found[0]) == 8:
                found = [found[0][:4], found[0][4:6], found[0][6:]]
            if months[text] and len(found) == 2:
                year, day = found if len(found[0]) == 4 else found[::-1]
                found = [year, str(months[text]), day]
            elif text in either:
                found = found[::-1] if self.day_first else [found[2], found[0], found[1]]
            try:
                year_number, month, day_number = map(int, found)
                year_number += 2000 * (year_number < 100)
                return (dt.date(year_number, month, day_number) - dt.date(1970, 1, 1)).days
            except (ValueError, OverflowError):
                return None

        return {text: days(text) for text in texts}
