"""A study's signals: each movement's cycles, with every file read once."""

import datetime as dt
from collections.abc import Iterator
from pathlib import Path

from ptsjax.errors import InputError
from ptsjax.inputs import windows
from ptsjax.inputs.clock import Clock
from ptsjax.inputs.plans import Reading, daily_cycles, fixed_cycles
from ptsjax.inputs.schema import DayPlan, MovementKeys, SignalKeys, StudyKeys
from ptsjax.inputs.signal_files import SignalTable, read_signal_table, table_readings
from ptsjax.inputs.study_file import find_files


class Signals:
    def __init__(self, keys: StudyKeys, folder: Path, source: str, clock: Clock) -> None:
        self.keys, self.folder, self.source, self.clock = keys, folder, source, clock
        self._tables: dict[str, SignalTable | InputError] = {}
        self.files: set[Path] = set()

    def readings(
        self, signal: SignalKeys, keys: MovementKeys, period: windows.Period
    ) -> Iterator[Reading]:
        """Of a signal that is not inferred: first as stated, and then as it may really run."""
        span = (self.clock, period.windows[0, 0], period.windows[-1, 1])
        if table := self.table(signal):
            yield from table_readings(table, signal, keys.id)
            return
        timing = signal.model_dump(include={"cycle", "green_start", "green", "yellow"})
        plans = signal.plans or [DayPlan.model_validate(timing | {"start": "0:00"})]
        daily = signal.plans or period.name in keys.period_signals or signal.restarts is not None
        if daily:
            yield Reading(daily_cycles(plans, *span, signal.restarts))
        else:
            yield Reading(fixed_cycles(signal, *span))
        if signal.restarts is None and self.clock.dated:
            runs_on = [p for p in plans if not daily or isinstance(p.green_start, dt.datetime)]
            if any(86400 % float(plan.cycle or 1) for plan in runs_on):
                yield Reading(daily_cycles(plans, *span, 0), {"restarts": "00:00"})

    def table(self, signal: SignalKeys) -> SignalTable | None:
        return None if signal.file is None else self._table(signal, signal.file)

    def _table(self, signal: SignalKeys, pattern: str) -> SignalTable:
        inherited = {
            key: getattr(signal, key) or getattr(self.keys, key)
            for key in ("date_order", "encoding")
        }
        key = signal.model_dump_json(exclude={"device", "phase", "overlap", "link"})
        if key not in self._tables:
            try:
                paths = find_files(pattern, self.folder, f"{self.source}, signal.file")
                self.files |= {path.resolve() for path in paths}
                self._tables[key] = read_signal_table(
                    paths, signal.model_copy(update=inherited), self.clock
                )
            except InputError as error:
                self._tables[key] = error
        if isinstance(table := self._tables[key], InputError):
            raise table
        return table

    def check(self, movements: list[MovementKeys]) -> None:
        """Read every signal file now. If no movement has a usable signal, the study is refused."""
        refusals, usable = [], False
        for movement in movements:
            for signal in filter(None, (movement.signal, *movement.period_signals.values())):
                try:
                    if (table := self.table(signal)) and not usable:
                        next(table_readings(table, signal, movement.id))
                    usable = True
                except InputError as error:
                    refusals.append(error)
        if not usable:
            raise refusals[0]
