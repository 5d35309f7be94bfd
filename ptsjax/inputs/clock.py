"""The study's clock. Inside ptsjax a time is seconds: as given, or since 1970 UTC if it has a
date.
"""

import datetime as dt
from dataclasses import dataclass, field
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError, available_timezones

import numpy as np
import polars as pl

from ptsjax.errors import InputError, suggestion
from ptsjax.movement import Floats

EPOCH_FROM = 1e8
"""Seconds. Larger numbers are dates after 1973, and smaller ones count from the study's own zero.
"""
PER_SECOND = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}


def find_zone(name: str, place: str) -> ZoneInfo:
    try:
        return ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        hint = suggestion(name, sorted(available_timezones()))
        if not hint.endswith("?"):
            hint = 'Give a region and a city, such as "America/Chicago".'
        raise InputError(f'{place}: timezone "{name}" is unknown. {hint}') from None


@dataclass
class Clock:
    zone: str | None = None
    written_as: str = "s"
    """How the probes give time: a unit, or "text" for date-times."""
    sources: dict[str, str] = field(default_factory=dict)
    """One source for each kind of time met: "seconds", "local" (no zone known) or "absolute"."""
    steps_back: dict[float, str] = field(default_factory=dict)
    """The hours that local times in no known zone run through twice, each with a file that does."""

    @property
    def tzinfo(self) -> dt.tzinfo:
        return ZoneInfo(self.zone) if self.zone else dt.UTC

    @property
    def dated(self) -> bool:
        return bool(self.sources.keys() - {"seconds"})

    @property
    def assumes_utc(self) -> bool:
        """Its times are absolute, and nothing says what the local time is."""
        return "absolute" in self.sources and not self.zone

    def note(self, kind: str, source: str) -> None:
        """Refuse times that cannot be compared with those met before."""
        for other, where in self.sources.items():
            if "seconds" in (kind, other) and kind != other:
                plain, dated = (source, where) if kind == "seconds" else (where, source)
                raise InputError(
                    f"{plain} gives time in plain seconds, but {dated} gives dates. Use one kind "
                    "for "
                    "both, or set units = { time = ... }."
                )
            if kind != other:
                local, absolute = (source, where) if kind == "local" else (where, source)
                raise InputError(
                    f"{local} gives local times without an offset, but {absolute} gives absolute "
                    "times. "
                    'Say where they are local, such as timezone = "America/Detroit".'
                )
        self.sources.setdefault(kind, source)

    def absorb(self, other: "Clock") -> None:
        """What a copy of it met in later files."""
        for kind, source in other.sources.items():
            self.note(kind, source)
        self.written_as = other.written_as if other.written_as != "s" else self.written_as
        self.steps_back = other.steps_back | self.steps_back

    def seconds(self, instant: dt.datetime | float, source: str) -> float:
        """A study key's value. Epochs may be in any unit."""
        if not isinstance(instant, dt.datetime):
            self.note("absolute" if abs(instant) > EPOCH_FROM else "seconds", source)
            return instant / PER_SECOND[epoch_unit(instant)]
        self.note("absolute" if instant.tzinfo or self.zone else "local", source)
        return instant.replace(tzinfo=instant.tzinfo or self.tzinfo).timestamp()

    def days(self, start: float, end: float) -> list[dt.date]:
        """The local dates of a window, and the one before, whose night may reach into it."""
        first, last = (dt.datetime.fromtimestamp(time, self.tzinfo).date() for time in (start, end))
        return [first + dt.timedelta(days) for days in range(-1, (last - first).days + 1)]

    def at(self, day: dt.date, seconds: float) -> float:
        """When the local wall clock shows this many seconds past the day's midnight."""
        wall = dt.datetime.combine(day, dt.time()) + dt.timedelta(seconds=seconds)
        return wall.replace(tzinfo=self.tzinfo).timestamp()

    def local(self, times: Floats) -> pl.Series:
        stamps = pl.Series(np.round(times * 1e3).astype(np.int64)).cast(pl.Datetime("ms", "UTC"))
        return stamps.dt.convert_time_zone(self.zone) if self.zone and self.dated else stamps

    def write(self, times: Floats) -> pl.Series:
        """Times as the probes gave them."""
        if self.written_as in PER_SECOND:
            scaled = np.round(times, 3) * PER_SECOND[self.written_as]
            return pl.Series(
                scaled if self.written_as == "s" else np.round(scaled).astype(np.int64)
            )
        return self.local(times).dt.to_string(
            "%Y-%m-%dT%H:%M:%S%.3f" + "%:z" * ("absolute" in self.sources)
        )

    def show(self, time: float) -> str:
        if not self.dated or abs(time) > 2e11:
            return f"{time:,.0f} s"
        return str(self.local(np.array([time])).dt.to_string("%Y-%m-%d %H:%M:%S")[0])

    def span(self, start: float, end: float) -> str:
        zone = "UTC" if self.assumes_utc else self.zone if self.zone and self.dated else ""
        return f"{self.show(start)} to {self.show(end)} {zone}".rstrip()


def epoch_unit(typical: float) -> str:
    size = abs(typical)
    return "ns" if size > 1e17 else "us" if size > 1e14 else "ms" if size > 1e11 else "s"
