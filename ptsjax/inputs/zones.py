"""Time zones that a time names, and the hour that repeats when clocks go back."""

import datetime as dt
from functools import cache
from zoneinfo import ZoneInfo, available_timezones

import numpy as np
import polars as pl

from ptsjax.movement import Flags, Floats

HOUR_S = 3600
DISORDER_S = 900
"""A file in the order received, or trip by trip, never steps further back than this."""
_NAME = r"[A-Za-z]+(?:/[A-Za-z_+\-0-9]+)+|[A-Z]{2,5}"
_SUFFIX = rf"^(?<rest>.*\d:\d\d.*?[\dZMm])(?:\s*[\[(]!?(?<note>[^\])]+)[\])]|\s+(?<name>{_NAME}))$"


def split_zone(column: pl.Series) -> tuple[pl.Series, pl.Series]:
    """The times without the name of a zone at their end, and those names."""
    # Unix and Java put the year last: Mon May 13 15:00:42 EDT 2024.
    column = column.str.replace(r"^(.*\d) (\d\d:\d\d:\d\d(?: \S+)?) (\d{4})$", "$1 $3 $2")
    parts = column.str.extract_groups(_SUFFIX).struct.unnest()
    name = parts["name"].fill_null(parts["note"])
    name = name.set(name.is_in(["AM", "PM"]).fill_null(False), None)
    return parts["rest"].zip_with(name.is_not_null(), column), name


def is_zone(name: str) -> bool:
    return "/" in name and name in available_timezones()


def abbreviations(zone: str, year: int) -> dict[str, float]:
    """A zone's names for winter and summer, with their seconds east of UTC."""
    days = (dt.datetime(year, month, 15, tzinfo=ZoneInfo(zone)) for month in (1, 7))
    return {str(day.tzname()): (day.utcoffset() or dt.timedelta()).total_seconds() for day in days}


@cache
def offsets_anywhere(abbreviation: str, year: int) -> set[float]:
    """CST, IST and BST each mean several."""
    known = (abbreviations(zone, year) for zone in available_timezones())
    return {names[abbreviation] for names in known if abbreviation in names}


def second_pass(wall: Floats, repeats: Flags) -> Flags | None:
    """Which rows come after the clocks went back, if the file's order shows it.

    `wall` is local time in the file's order, and `repeats` marks the hour that may come twice.
    """
    steps = np.diff(wall[repeats], prepend=wall[repeats][:1])
    passes = np.zeros(len(wall), int)
    passes[repeats] = np.cumsum((steps < -HOUR_S / 2).astype(int) - (steps > HOUR_S / 2))
    if passes.min() != 0 or passes.max() != 1:
        return None
    later = (passes == 1) | (wall > wall[repeats].max())
    night = np.abs(wall - wall[repeats][0]) < 3 * HOUR_S
    in_order = np.diff((wall + HOUR_S * later)[night]).min() > -DISORDER_S
    return passes == 1 if in_order else None


def repeated_hours(wall: Floats) -> list[float]:
    """The starts of the hours of the night that a file in no known zone runs through twice."""
    back = wall[1:][np.diff(wall) < -HOUR_S / 2]
    starts = np.unique(back // HOUR_S * HOUR_S)
    starts = starts[(starts + HOUR_S) % 86400 <= 4 * HOUR_S]
    return [
        float(start)
        for start in starts[:100]
        if second_pass(wall, (wall >= start) & (wall < start + HOUR_S)) is not None
    ]
