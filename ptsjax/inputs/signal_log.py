"""A controller's event log, in the Indiana codes, as the colours of one phase or overlap."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import polars as pl

from ptsjax.inputs.plans import (
    GREEN,
    RED,
    UNKNOWN,
    YELLOW,
    Changes,
    Reading,
    blank,
    state_at,
)
from ptsjax.inputs.signal_states import ARROW, FLASH, LONGEST_CLEARANCE_S, as_reading
from ptsjax.inputs.signal_tables import LONG_S
from ptsjax.inputs.windows import union
from ptsjax.movement import Floats, Ints

PHASE_EVENTS = {1: GREEN, 7: YELLOW, 8: YELLOW, 9: RED, 10: RED, 11: RED}
OVERLAP_EVENTS = {61: GREEN, 62: GREEN, 63: YELLOW, 64: RED, 65: RED, 66: FLASH}
ARROW_BEGINS, ARROW_ENDS = 32, 33
FLASH_STATUS, NOT_IN_FLASH = 173, 2
PATTERN, FLASH_PATTERN = 131, 255
USUAL_YELLOW_S = 4.0


class Log:
    """One device's events."""

    def __init__(self, events: pl.DataFrame) -> None:
        # Where a red clearance ends as the next green begins, the green comes second.
        events = events.sort("time", pl.col("event").is_in([1.0, 61.0]), "event")
        self.time = events["time"].to_numpy()
        self.code, self.number = (
            events[role].clip(-1, 1e9).to_numpy().astype(int) for role in ("event", "parameter")
        )

    def numbers(self, codes: dict[int, int] | list[int]) -> list[int]:
        """The phases, overlaps or arrows that have any of these events."""
        return np.unique(self.number[np.isin(self.code, list(codes))]).tolist()

    def phase(self, number: int, arrow: int | None = None) -> Reading:
        time, code = self._events(list(PHASE_EVENTS), number)
        state = _states(code, PHASE_EVENTS)
        # A yellow whose end was lost gets the usual length. Other lost events leave unknown time.
        after_yellow = np.flatnonzero(state[:-1] == YELLOW) + 1
        ends = np.isin(code[after_yellow], (9, 10))
        lasted = time[after_yellow] - time[after_yellow - 1]
        usual = float(np.median(lasted[ends])) if ends.any() else USUAL_YELLOW_S
        open_ended = after_yellow[(lasted > usual + 1) & ~ends]
        time, code, state = (
            np.insert(column, open_ended, value)
            for column, value in ((time, time[open_ended - 1] + usual), (code, 9), (state, RED))
        )
        following, next_code = np.append(state[1:], state[-1]), np.append(code[1:], 99)
        lost = (state == GREEN) & ((next_code == 1) | (next_code == 11))
        lost |= (state == RED) & (
            (following == YELLOW) | ((following == RED) & (next_code <= code))
        )
        lost |= (state == YELLOW) & (np.diff(time, append=self.time[-1]) > 3 * usual + 5)
        changes = self._trusted(time, state, lost)
        if arrow is None:
            return self._reading(changes, {})
        return self._reading(self._with_arrow(changes, arrow, usual), {"arrow": arrow})

    def overlap(self, number: int) -> Reading:
        time, code = self._events(list(OVERLAP_EVENTS), number)
        state = _states(code, OVERLAP_EVENTS)
        next_code, lasted = np.append(code[1:], 0), np.diff(time, append=self.time[-1])
        lost = (code == next_code) & (lasted > 0)
        # Some controllers repeat an event with each phase that the overlap runs through.
        lost &= np.bincount(code, lost)[code] < np.bincount(code)[code] / 4
        lost |= (state == RED) & np.isin(next_code, (62, 63))
        # Some controllers call an overlap dark for every red. In a real dark, no phase is timed.
        state[(state == FLASH) & (lasted < LONG_S)] = RED
        return self._reading(self._trusted(time, state, lost), {"overlap": number})

    def _events(self, codes: list[int], number: int | None = None) -> tuple[Floats, Ints]:
        chosen = np.isin(self.code, codes) & (number is None or self.number == number)
        return self.time[chosen], self.code[chosen]

    def _trusted(self, time: Floats, state: Ints, lost: np.ndarray) -> Changes:
        """A state in which the log falls silent is unknown, and one that flash cuts is after it."""
        greens = time[state == GREEN]
        cycle = np.median(np.diff(greens)) if len(greens) > 1 else 100
        silent = self._silences(max(3 * cycle, LONG_S))
        silent = silent[~np.isin(silent, self.flash[:, 0])]
        broken = np.searchsorted(time, silent, side="right") - 1
        lost[broken[broken >= 0]] = True
        changes = np.append(time, self.time[-1]), np.append(np.where(lost, UNKNOWN, state), UNKNOWN)
        resumes = np.append(time, np.inf)[np.searchsorted(time, self.flash[:, 1])]
        return blank(changes, union(np.stack([self.flash[:, 0], resumes], axis=1)))

    def _reading(self, changes: Changes, about: dict[str, int | str]) -> Reading:
        reading = as_reading(*changes)
        return replace(
            reading, about=about, flash=union(np.concatenate([self.flash, reading.flash]))
        )

    def _with_arrow(self, changes: Changes, arrow: int, yellow_s: float) -> Changes:
        """A flashing yellow arrow turns the phase's red to green. A steady yellow follows it."""
        time, code = self._events([ARROW_BEGINS, ARROW_ENDS], arrow)
        shown = np.where(code == ARROW_BEGINS, ARROW, YELLOW)
        repeated = np.append(code[1:] == code[:-1], False)
        shown[repeated & (code == ARROW_BEGINS)] = UNKNOWN
        ends = np.flatnonzero((code == ARROW_ENDS) & (np.diff(time, append=np.inf) > yellow_s))
        arrows = (
            np.insert(time, ends + 1, time[ends] + yellow_s),
            np.insert(shown, ends + 1, np.where(repeated[ends], UNKNOWN, RED)),
        )
        both = np.union1d(changes[0], arrows[0])
        own, other = state_at(changes, both), state_at(arrows, both)
        other[both < time[0]] = RED if code[0] == ARROW_BEGINS else UNKNOWN
        return both, np.where((own == RED) | ((own == YELLOW) & (other == ARROW)), other, own)

    def _silences(self, longest_s: float) -> Floats:
        """The starts of the spans in which events were lost, or the signal did not run."""
        heard = np.unique(self.time)
        gaps = np.diff(heard)
        total = np.append(0, np.cumsum(gaps))
        low, high = (np.clip(np.arange(len(gaps)) + offset, 0, len(gaps)) for offset in (-50, 51))
        nearby = (total[high] - total[low] - gaps) / np.maximum(high - low - 1, 1)
        starts = [heard[:-1][gaps > np.clip(30 * nearby, LONGEST_CLEARANCE_S, longest_s)]]

        # The events of any phase that break their order show that a shorter silence is a loss.
        long = np.flatnonzero(gaps > LONGEST_CLEARANCE_S)
        timed = np.unique(self._events(list(PHASE_EVENTS))[0])
        idle, lasted = np.ones(max(len(timed) - 1, 0), bool), np.diff(timed)
        for number in self.numbers(PHASE_EVENTS):
            time, code = self._events(list(PHASE_EVENTS), number)
            idle &= state_at((time, _states(code, PHASE_EVENTS)), timed[:-1]) != GREEN
            steps = np.zeros((12, 12), int)
            np.add.at(steps, (code[:-1], code[1:]), 1)
            rare = steps[code[:-1], code[1:]] < steps.max(axis=1)[code[:-1]] / 2
            clearing = (code[1:] == code[:-1] + 1) & np.isin(code[:-1], (8, 10))
            odd = np.concatenate([[False], rare | clearing, [False]])
            pair = np.searchsorted(time, heard[long], "right")
            # Of several silences between two such events, only the longest.
            order = np.lexsort((-gaps[long], pair))
            chosen = order[(np.diff(pair[order], prepend=-1) != 0) & odd[pair[order]]]
            starts.append(heard[long[chosen]])
        # Where some phase is green most of the time, minutes with none are an unmarked flash.
        usual = lasted <= longest_s
        if lasted[usual & idle].sum() < lasted[usual].sum() / 3:
            starts.append(timed[:-1][idle & ~usual])
        return np.concatenate(starts)

    @cached_property
    def flash(self) -> Floats:
        """From each mark of flash to the mark of its end or, if that was lost, until phases run."""
        timed = np.unique(self._events(list(PHASE_EVENTS))[0])
        resumed = timed[1:][np.diff(timed) > LONG_S]
        spans = []
        for code, in_flash in (
            (FLASH_STATUS, ~np.isin(self.number, (0, NOT_IN_FLASH))),
            (PATTERN, self.number == FLASH_PATTERN),
        ):
            begins, ends = (self.time[(self.code == code) & on] for on in (in_flash, ~in_flash))
            marked, ran = (
                np.append(marks, np.inf)[np.searchsorted(marks, begins, "right")]
                for marks in (ends, resumed)
            )
            is_its_own = marked < np.append(begins[1:], np.inf)
            closed = np.where(is_its_own, marked, np.minimum(marked, ran))
            spans.append(np.stack([begins, np.minimum(closed, self.time[-1])], axis=1))
        return union(np.concatenate(spans))


def _states(code: Ints, meaning: dict[int, int]) -> Ints:
    return np.array([meaning.get(number, UNKNOWN) for number in range(max(meaning) + 1)])[code]
