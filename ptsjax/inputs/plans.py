"""Signals as cycles: from fixed plans, time-of-day plans, or a list of colour changes."""

import datetime as dt
from dataclasses import dataclass, field

import numpy as np

from ptsjax.inputs.clock import Clock
from ptsjax.inputs.schema import DayPlan, Timing
from ptsjax.movement import Cycles, Floats, Ints, inside

UNKNOWN, RED, GREEN, YELLOW = range(4)
MARGIN_CYCLES = 30
"""A plan is laid out this far past the window, for probes that wait through several greens."""


DROPOUT_CYCLES = 4
"""A longer gap in a signal file is plain to see."""
Changes = tuple[Floats, Ints]
"""Times, and the state that begins at each."""


@dataclass(frozen=True)
class Reading:
    """One way to understand a movement's signal."""

    cycles: Cycles
    about: dict[str, int | str] = field(default_factory=dict)
    """What it takes beyond the study's keys: an `arrow`, an `overlap` or `restarts`."""
    flash: Floats = field(default_factory=lambda: np.empty((0, 2)))
    lost: Floats = field(default_factory=lambda: np.empty((0, 2)))
    """Spans whose events are missing from the file."""

    @property
    def dropouts(self) -> Floats:
        """The short ones. Where many are found, others will have gone unnoticed."""
        return self.lost[np.diff(self.lost)[:, 0] < DROPOUT_CYCLES * self.cycles.typical[1]]


def state_at(changes: Changes, time: Floats) -> Ints:
    return np.append(UNKNOWN, changes[1])[np.searchsorted(changes[0], time, "right")]


def blank(changes: Changes, spans: Floats) -> Changes:
    """Unknown within the spans, which are sorted and disjoint."""
    time = np.union1d(changes[0], spans[np.isfinite(spans)])
    return time, np.where(inside(spans, time), UNKNOWN, state_at(changes, time))


def changes_of(cycles: Cycles) -> Changes:
    time = np.stack([cycles.red, cycles.green, cycles.yellow, cycles.end], axis=1).ravel()
    return time, np.tile([RED, GREEN, YELLOW, UNKNOWN], len(cycles))


def cycles_from_changes(time: Floats, state: Ints) -> Cycles:
    """Each state lasts until the next time. The last one must be `UNKNOWN`."""
    lasts = np.append(np.diff(time) > 0, True)
    time, state = time[lasts], state[lasts]
    changed = np.diff(state, prepend=-1) != 0
    time, state = time[changed], state[changed]
    previous, following = np.append(UNKNOWN, state[:-1]), np.append(state[1:], UNKNOWN)
    # A red that runs into unknown time gets a green of no length, so that its hours still count.
    closes = (
        (state == YELLOW)
        | ((state == GREEN) & (following != YELLOW))
        | ((state == RED) & (following == UNKNOWN))
    )
    last = np.flatnonzero(closes)
    end = time[last + 1]
    first = last - ((state[last] == YELLOW) & (previous[last] == GREEN))
    green = np.where(state[last] == RED, end, time[first])
    red = time[first - ((previous[first] == RED) & (state[first] != RED))]
    return Cycles(red, green, np.where(state[last] == YELLOW, time[last], end), end)


def _lay_out(plan: Timing, anchor: float, start: float, end: float) -> tuple[Floats, Ints]:
    """The plan's changes from `start`, with the state at `start` first, up to `end`."""
    cycle, green = float(plan.cycle or 0), float(plan.green or 0)
    greens = anchor + cycle * np.arange((start - anchor) // cycle, (end - anchor) // cycle + 1)
    time = np.maximum.accumulate((greens[:, None] + [0, green, green + plan.yellow]).ravel())
    state = np.tile([GREEN, YELLOW, RED], len(greens))
    return np.maximum(time, start)[time < end], state[time < end]


def _anchor(plan: Timing, clock: Clock, restart: float = 0) -> float:
    if isinstance(plan.green_start, dt.datetime):
        return clock.seconds(plan.green_start, "signal.green_start")
    return restart + float(plan.green_start or 0)


def _since_restart(plan: DayPlan, clock: Clock, restarts: float) -> DayPlan:
    """A green seen on one day, as seconds from that day's restart."""
    if not isinstance(plan.green_start, dt.datetime):
        return plan
    seen = _anchor(plan, clock)
    last = max(at for day in clock.days(seen, seen) if (at := clock.at(day, restarts)) <= seen)
    return plan.model_copy(update={"green_start": seen - last})


def fixed_cycles(plan: Timing, clock: Clock, start: float, end: float) -> Cycles:
    margin = MARGIN_CYCLES * float(plan.cycle or 0)
    time, state = _lay_out(plan, _anchor(plan, clock), start - margin, end + margin)
    return cycles_from_changes(np.append(time, end + margin), np.append(state, UNKNOWN))


def daily_cycles(
    plans: list[DayPlan], clock: Clock, start: float, end: float, restarts: float | None = None
) -> Cycles:
    """Each plan runs until the next starts. Offsets count from `restarts`, or local midnight."""
    if restarts is not None:
        plans = [_since_restart(plan, clock, restarts % 86400) for plan in plans]
    days = clock.days(start - 7 * 86400, end + 86400)
    switches = sorted(
        (
            (clock.at(day, plan.start), plan)
            for day in days
            for plan in plans
            if day.weekday() in plan.days
        ),
        key=lambda switch: switch[0],
    )
    zeros = [clock.at(day, (restarts or 0) % 86400) for day in days]
    marks = np.unique([start - 3600, end + 3600, *zeros, *(time for time, _ in switches)])
    marks = marks[(marks >= start - 3600) & (marks <= end + 3600)]
    pieces = []
    for begins, ends in zip(marks, marks[1:], strict=False):
        plan = switches[np.searchsorted([time for time, _ in switches], begins, "right") - 1][1]
        zero = zeros[np.searchsorted(zeros, begins, "right") - 1]
        pieces.append(_lay_out(plan, _anchor(plan, clock, zero), begins, ends))
    time, state = (np.concatenate(column) for column in zip(*pieces, strict=True))
    return cycles_from_changes(np.append(time, marks[-1]), np.append(state, UNKNOWN))
