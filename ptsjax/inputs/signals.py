"""A study's signals: each movement's cycles, with every file read once."""

from pathlib import Path

from ptsjax.errors import InputError
from ptsjax.inputs import windows
from ptsjax.inputs.clock import Clock
from ptsjax.inputs.plans import daily_cycles, fixed_cycles
from ptsjax.inputs.schema import DayPlan, MovementKeys, SignalKeys, StudyKeys
from ptsjax.inputs.signal_files import SignalTable, read_signal_table, table_cycles
from ptsjax.inputs.study_file import find_files
from ptsjax.movement import Cycles


class Signals:
    def __init__(self, keys: StudyKeys, folder: Path, source: str, clock: Clock) -> None:
        self.keys, self.folder, self.source, self.clock = keys, folder, source, clock
        self._tables: dict[str, SignalTable | InputError] = {}

    def cycles(
        self, signal: SignalKeys, keys: MovementKeys, period: windows.Period
    ) -> tuple[Cycles, SignalTable | None]:
        span = (self.clock, period.windows[0, 0], period.windows[-1, 1])
        if signal.file is not None:
            table = self._table(signal, signal.file)
            return table_cycles(table, signal, keys.id), table
        if signal.plans:
            return daily_cycles(signal.plans, *span), None
        if period.name in keys.period_signals:
            timing = signal.model_dump(include={"cycle", "green_start", "green", "yellow"})
            return daily_cycles([DayPlan.model_validate(timing | {"start": "0:00"})], *span), None
        return fixed_cycles(signal, *span), None

    def _table(self, signal: SignalKeys, pattern: str) -> SignalTable:
        inherited = {
            key: getattr(signal, key) or getattr(self.keys, key)
            for key in ("date_order", "encoding")
        }
        key = signal.model_dump_json(exclude={"device", "phase", "link"})
        if key not in self._tables:
            try:
                paths = find_files(pattern, self.folder, f"{self.source}, signal.file")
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
                    if signal.file is not None:
                        table = self._table(signal, signal.file)
                        if not usable:
                            table_cycles(table, signal, movement.id)
                    usable = True
                except InputError as error:
                    refusals.append(error)
        if not usable:
            raise refusals[0]
