"""Signals as cycles: from fixed plans, time-of-day plans, or a list of colour changes."""

import datetime as dt

import numpy as np

from ptsjax.inputs.clock import Clock
from ptsjax.inputs.schema import DayPlan, Timing
from ptsjax.movement import Cycles, Floats, Ints

UNKNOWN, RED, GREEN, YELLOW = range(4)
MARGIN_CYCLES = 30
"""A plan is laid out this far past the window, for probes that wait through several greens."""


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


def _anchor(plan: Timing, clock: Clock, midnight: float = 0) -> float:
    if isinstance(plan.green_start, dt.datetime):
        return clock.seconds(plan.green_start, "signal.green_start")
    return midnight + float(plan.green_start or 0)


def fixed_cycles(plan: Timing, clock: Clock, start: float, end: float) -> Cycles:
    margin = MARGIN_CYCLES * float(plan.cycle or 0)
    time, state = _lay_out(plan, _anchor(plan, clock), start - margin, end + margin)
    return cycles_from_changes(np.append(time, end + margin), np.append(state, UNKNOWN))


def daily_cycles(plans: list[DayPlan], clock: Clock, start: float, end: float) -> Cycles:
    """Each plan runs until the next starts. Offsets count from local midnight."""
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
    midnights = [clock.at(day, 0) for day in days]
    marks = np.unique([start - 3600, end + 3600, *midnights, *(time for time, _ in switches)])
    marks = marks[(marks >= start - 3600) & (marks <= end + 3600)]
    pieces = []
    for begins, ends in zip(marks, marks[1:], strict=False):
        plan = switches[np.searchsorted([time for time, _ in switches], begins, "right") - 1][1]
        midnight = midnights[np.searchsorted(midnights, begins, "right") - 1]
        pieces.append(_lay_out(plan, _anchor(plan, clock, midnight), begins, ends))
    time, state = (np.concatenate(column) for column in zip(*pieces, strict=True))
    return cycles_from_changes(np.append(time, marks[-1]), np.append(state, UNKNOWN))
