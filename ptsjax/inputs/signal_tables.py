"""Interval tables and lists of changes, as the times at which the state changes."""

from dataclasses import replace

import numpy as np
import polars as pl

from ptsjax.errors import InputError
from ptsjax.inputs.columns import plain
from ptsjax.inputs.layout import ROW, Batch
from ptsjax.inputs.plans import GREEN, RED, UNKNOWN, YELLOW, Changes
from ptsjax.inputs.schema import SignalKeys
from ptsjax.inputs.signal_states import ARROW, CHANGEOVER_S, STATES, read_states
from ptsjax.movement import Flags, Floats, Ints

SLOP_S = 1.01
"""Rows this close touch: tables that count whole seconds end one at 34 and start the next at 35."""
LONG_S = 300.0
"""Few signals show one colour for longer."""
_SEVERAL = (
    "If the table lists several signals or phases, pick one with signal.device or signal.phase, "
    'and name its column with columns = { device = "..." } or { phase = "..." }.'
)


def interval_changes(batch: Batch, keys: SignalKeys) -> Changes:
    distinct = batch.frame.unique(pl.exclude(ROW, "device"), keep="first")
    batch = replace(batch, frame=distinct.sort("start", "end", ROW))
    start, end = batch.frame["start"].to_numpy(), batch.frame["end"].to_numpy()
    state = _listed_states(batch, keys)
    left_open = _left_open(start, end)
    end = np.where(left_open, start, end)
    if (end < start).any():
        raise batch.refuse(pl.Series(end < start), "end", "is before the row's start.")
    reach = np.maximum.accumulate(end)
    gap = np.append(start[1:] - reach[:-1], np.inf)
    if (clash := (gap[:-1] < -SLOP_S) & ~left_open[1:]).any():
        raise batch.refuse(
            pl.Series(np.append(False, clash)), "start", f"lies inside an earlier row. {_SEVERAL}"
        )
    apart = gap > SLOP_S
    # A gap far longer than the others is missing data, not one long red or green.
    usual = np.median(gap[:-1][apart[:-1]]) if apart[:-1].any() else 0
    unknown = left_open | (gap > max(5 * usual, LONG_S))
    between = np.where(unknown, UNKNOWN, _implied(state, end - start, gap))
    order = np.argsort(np.concatenate([2 * np.arange(len(start)), 2 * np.flatnonzero(apart) + 1]))
    time = np.concatenate([start, reach[apart]])
    return time[order], np.concatenate([state, between[apart]])[order]


def _listed_states(batch: Batch, keys: SignalKeys) -> Ints:
    if "state" in batch.frame.columns:
        state = read_states(batch, keys.link)
        if keys.lists and STATES[keys.lists] not in state:
            raise InputError(
                f'{batch.source}: signal.lists is "{keys.lists}", but its '
                f"{batch.columns['state'].name} column has no such row."
            )
        return state
    heading = plain(batch.columns["start"].name)
    if listed := keys.lists or next((name for name in ("green", "red") if name in heading), None):
        return np.full(len(batch.frame), STATES[listed])
    raise InputError(
        f"{batch.source}: it has no state column. Say what its rows are with signal.lists = "
        '"green" or "red".'
    )


def _left_open(start: Floats, end: Floats) -> Flags:
    """Rows that were still running at the export: their end is empty, or a date such as 2099."""
    lasted = (end - start)[(end <= start[-1] + SLOP_S) & (end >= start)]
    longest = max(2 * lasted.max(), LONG_S) if len(lasted) > 2 else np.inf
    before_all = (end < start[0]) & ((start == start[-1]) | (end < start[0] - 86400))
    return np.isnan(end) | (end > start[-1] + longest) | before_all


def _implied(state: Ints, length: Floats, gap: Floats) -> Ints:
    """What the signal showed in the gap after each row."""
    go, red = np.isin(state, (GREEN, ARROW)), state == RED
    before_go = np.append(go[1:], False)
    if not red.any():
        return np.where(np.append(state[1:] == YELLOW, False), UNKNOWN, RED)
    if not go.any():
        return np.full(len(state), GREEN)
    only_clearance = np.median(length[red]) <= min(CHANGEOVER_S, np.median(gap[red]))
    return np.where(only_clearance & before_go, RED, UNKNOWN)


def listed_changes(batch: Batch, link: int | None) -> Changes:
    batch = replace(batch, frame=batch.frame.sort("time", ROW))
    time, state = batch.frame["time"].to_numpy(), read_states(batch, link)
    clash = np.append(False, (np.diff(time) == 0) & (np.diff(state) != 0))
    # A few are states that lasted less than the clock's tick.
    if clash.sum() > max(2, 0.1 * np.count_nonzero(np.diff(state))):
        raise batch.refuse(pl.Series(clash), "state", f"has the time of another state. {_SEVERAL}")
    steps = np.diff(time, append=np.inf)
    every_step = len(time) > 1 and np.median(steps) <= 2
    silent = steps > (30 if every_step else max(3 * LONG_S, 10 * np.median(steps)))
    # A flash says how long it lasts by its silence.
    silent &= (state <= ARROW) | np.isinf(steps)
    return np.append(time, time[-1]), np.append(np.where(silent, UNKNOWN, state), UNKNOWN)
