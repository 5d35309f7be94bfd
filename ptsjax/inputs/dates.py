"""Dates in any usual spelling, as days since 1970."""

import datetime as dt
import re
from dataclasses import dataclass

import polars as pl

from ptsjax.errors import InputError

_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
EXCEL_EPOCH_DAYS = 25569


@dataclass
class DateReader:
    day_first: bool | None = None
    """As the file's first batch settled it."""

    def read(self, cells: pl.Series, order: str | None, source: str) -> dict[str, int | None]:
        """The day of each distinct spelling; None where it is no date."""
        texts = cells.drop_nulls().unique().sort().to_list()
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
        if order:
            self.day_first = order == "day-first"
        elif self.day_first is None and any(first != second for first, second in either.values()):
            if any(max(pair) > 12 for pair in either.values()):
                self.day_first = any(first > 12 for first, _ in either.values())
            elif all("." in text for text in either):
                self.day_first = True
            else:
                example = next(text for text, (first, second) in either.items() if first != second)
                raise InputError(
                    f'{source}: "{example}" could have the day or the month first. '
                    'Set date_order = "day-first" or "month-first".'
                )

        def days(text: str) -> int | None:
            found = fields[text]
            if len(found) == 1 and len(found[0]) == 5:
                return int(found[0]) - EXCEL_EPOCH_DAYS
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
