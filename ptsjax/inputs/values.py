"""The kinds of value that a study's keys take, in the spellings that people use."""

import datetime as dt
import re
from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from ptsjax.errors import suggestion

WEEKDAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")


def _instant(value: Any) -> Any:
    if isinstance(value, str):
        try:
            return float(value)
        except ValueError:
            return dt.datetime.fromisoformat(value)
    if type(value) is dt.date:
        return dt.datetime.combine(value, dt.time())
    if isinstance(value, dt.datetime) or (type(value) is not bool and hasattr(value, "__float__")):
        return value
    raise ValueError("give seconds, or a date-time such as 2024-05-13T15:00:00")


def _time_of_day(value: Any) -> float:
    """Seconds from midnight, from a TOML time or "7:30"."""
    parts = str(value).split(":")
    if len(parts) not in (2, 3) or not all(part.replace(".", "", 1).isdecimal() for part in parts):
        raise ValueError('give a time of day such as "07:30"')
    seconds = sum(float(part) * unit for part, unit in zip(parts, (3600, 60, 1), strict=False))
    if seconds > 86400 or any(float(part) >= 60 for part in parts[1:]):
        raise ValueError('give a time of day from "00:00" to "24:00"')
    return seconds


def _days(value: Any) -> tuple[int, ...]:
    groups = {"weekdays": range(5), "weekends": (5, 6), "weekend": (5, 6)}
    days: set[int] = set()
    for name in (
        str(name).lower() for name in (value if isinstance(value, list | tuple) else [value])
    ):
        if name not in groups and name[:3] not in WEEKDAYS:
            raise ValueError(f'"{name}" is no day. {suggestion(name, [*WEEKDAYS, *groups])}')
        days.update(groups[name] if name in groups else [WEEKDAYS.index(name[:3])])
    return tuple(sorted(days))


def _name(value: Any) -> Any:
    if isinstance(value, float) and value.is_integer() and abs(value) < 2**53:
        value = int(value)
    return str(value).strip() if type(value) in (int, str) else value


def _overlap(value: Any) -> Any:
    """Controllers letter their overlaps, and their logs number them."""
    is_letter = isinstance(value, str) and re.fullmatch("[A-Za-z]", value)
    return ord(value.upper()) - ord("A") + 1 if is_letter else _not_a_flag(value)


def _not_a_flag(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("give a number")
    return value


Instant = Annotated[dt.datetime | float, BeforeValidator(_instant)]
TimeOfDay = Annotated[float, BeforeValidator(_time_of_day)]
Days = Annotated[tuple[int, ...], BeforeValidator(_days)]
Name = Annotated[str, BeforeValidator(_name), Field(min_length=1)]
Number = Annotated[float, BeforeValidator(_not_a_flag)]
Point = Annotated[list[Number], Field(min_length=2, max_length=3)]
Count = Annotated[int, BeforeValidator(_not_a_flag), Field(ge=1)]
Overlap = Annotated[int, BeforeValidator(_overlap), Field(ge=1)]
