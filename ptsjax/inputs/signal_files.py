"""Signals from files: interval tables, controller event logs and SUMO's signal states."""

from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import polars as pl

from ptsjax.errors import InputError
from ptsjax.inputs.cells import decimal_mark, names, numbers, tidy
from ptsjax.inputs.clock import Clock
from ptsjax.inputs.columns import plain
from ptsjax.inputs.layout import ROW, Batch, Layout
from ptsjax.inputs.plans import GREEN, RED, UNKNOWN, YELLOW, cycles_from_changes
from ptsjax.inputs.schema import SignalKeys
from ptsjax.inputs.tables import read_batches
from ptsjax.inputs.times import TimeReader
from ptsjax.movement import Cycles, Floats, Ints

_LAYOUT = Layout(
    ("start", "end", "state", "time", "date", "event", "parameter", "device", "movement"),
    (("start", "end"), ("time", "event", "parameter"), ("time", "state")),
)
_COLOURS = {
    "green": GREEN,
    "g": GREEN,
    "yellow": YELLOW,
    "y": YELLOW,
    "amber": YELLOW,
    "red": RED,
    "r": RED,
}
_SUMO_LETTERS = {
    "G": GREEN,
    "g": GREEN,
    "y": YELLOW,
    "Y": YELLOW,
    "r": RED,
    "R": RED,
    "u": RED,
    "s": RED,
}
_EVENTS = {1: GREEN, 7: YELLOW, 8: YELLOW, 9: RED, 10: RED, 11: RED}
SLOP_S = 1.01
"""Rows this close touch: tables that count whole seconds end one at 34 and start the next at 35."""


@dataclass(frozen=True)
class SignalTable:
    """A whole file, parsed once for all the movements that use it."""

    batch: Batch
    dropped: Counter[str]
    repeated_hours: set[tuple[float, float]]


def read_signal_table(paths: list[Path], keys: SignalKeys, clock: Clock) -> SignalTable:
    frames, dropped, repeated, last = [], Counter[str](), set(), None
    for path in paths:
        reader = TimeReader(clock, keys, keys.timezone or clock.zone)
        for raw in read_batches(path, _LAYOUT, keys):
            last, empty = tidy(raw)
            times = ["start", "end"] if {"start", "end"} <= last.columns.keys() else ["time"]
            codes = [
                role
                for role in ("event", "parameter")
                if "event" in last.columns and role in last.columns
            ]
            decimal = decimal_mark(last, times, keys.decimal)
            columns = {role: reader.read(last, role, decimal) for role in times}
            columns |= {role: numbers(last, role, decimal) for role in codes}
            columns |= {
                role: names(last, role)
                for role in ("state", "device", "movement", "parameter")
                if role in last.columns and role not in codes
            }
            frame = pl.DataFrame({ROW: last.frame[ROW], **columns})
            frames.append(frame.drop_nulls([*times, *codes]))
            dropped.update(
                {"empty row": empty, "missing or ambiguous time": len(frame) - len(frames[-1])}
            )
        repeated |= reader.repeated_hours
    if last is None or not sum(map(len, frames)):
        raise InputError(f"{paths[0].name}: it has no rows of signal data.")
    whole = pl.concat(frames, how="diagonal")
    distinct = whole.unique(pl.exclude(ROW), keep="first", maintain_order=True)
    dropped["repeated row"] = len(whole) - len(distinct)
    return SignalTable(replace(last, frame=distinct), +dropped, repeated)


def table_cycles(table: SignalTable, keys: SignalKeys, movement: str) -> Cycles:
    batch = table.batch
    if "start" in batch.frame.columns:
        batch = _only(batch, "movement", movement, "movement's id")
        batch = _only(
            _only(batch, "device", keys.device, "signal.device", insist=False),
            "parameter",
            keys.phase,
            "signal.phase",
        )
        changes = _interval_changes(batch, keys)
    elif "event" in batch.frame.columns:
        changes = _log_changes(_only(batch, "device", keys.device, "signal.device"), keys.phase)
    else:
        batch = _only(batch, "movement", movement, "movement's id")
        changes = _state_changes(_only(batch, "device", keys.device, "signal.device"), keys.link)
    cycles = cycles_from_changes(*changes)
    if len(cycles) == 0:
        raise InputError(f"{batch.source}: it shows no whole green or red for this movement.")
    return cycles


def _only(
    batch: Batch, role: str, wanted: str | int | None, key: str, insist: bool = True
) -> Batch:
    """The rows of one device, phase or movement, where the table has several."""
    if role not in batch.frame.columns:
        return batch
    column = batch.frame[role]
    if wanted is None and (column.n_unique() == 1 or not insist):
        return batch
    value = wanted if column.dtype.is_numeric() else str(wanted)
    rows = batch.frame.clear() if wanted is None else batch.frame.filter(column == value)
    if not len(rows):
        found = ", ".join(
            str(value).removesuffix(".0") for value in column.drop_nulls().unique().sort().head(12)
        )
        cause = f"{key} is not set" if wanted is None else f'no row matches the {key}, "{wanted}"'
        raise InputError(
            f"{batch.source}: {cause}. Its {batch.columns[role].name} column holds {found}."
        )
    return replace(batch, frame=rows)


def _colours(batch: Batch) -> Ints:
    state = (
        batch.frame["state"]
        .str.to_lowercase()
        .replace_strict(_COLOURS, default=None, return_dtype=pl.Int64)
    )
    if state.has_nulls():
        raise batch.refuse(state.is_null(), "state", "is not green, yellow or red.")
    return state.to_numpy()


def _interval_changes(batch: Batch, keys: SignalKeys) -> tuple[Floats, Ints]:
    batch = replace(batch, frame=batch.frame.sort("start", "end"))
    start, end = batch.frame["start"].to_numpy(), batch.frame["end"].to_numpy()
    if "state" in batch.frame.columns:
        state = _colours(batch)
    elif listed := keys.lists or next(
        (name for name in ("green", "red") if name in plain(batch.columns["start"].name)), None
    ):
        state = np.full(len(start), _COLOURS[listed])
    else:
        raise InputError(
            f"{batch.source}: it has no state column. Say what its rows are with signal.lists = "
            '"green" or "red".'
        )
    if (end < start).any():
        raise batch.refuse(pl.Series(end < start), "end", "is before the row's start.")
    reach = np.maximum.accumulate(end)
    gap = np.append(start[1:] - reach[:-1], np.inf)
    if (clash := (gap[:-1] < -SLOP_S) & (np.diff(state) != 0)).any():
        raise batch.refuse(
            pl.Series(np.append(False, clash)),
            "start",
            "lies inside an earlier row of another colour.",
        )
    implied = RED if RED not in state else GREEN if GREEN not in state else UNKNOWN
    apart = gap > SLOP_S
    # A gap far longer than the others is missing data, not one long red or green.
    usual = np.median(gap[:-1][apart[:-1]]) if apart[:-1].any() else 0
    between = np.where(gap > max(5 * usual, 300), UNKNOWN, implied)
    order = np.argsort(np.concatenate([2 * np.arange(len(start)), 2 * np.flatnonzero(apart) + 1]))
    return np.concatenate([start, reach[apart]])[order], np.concatenate([state, between[apart]])[
        order
    ]


def _state_changes(batch: Batch, link: int | None) -> tuple[Floats, Ints]:
    batch = replace(batch, frame=batch.frame.sort("time", ROW))
    time, text = batch.frame["time"].to_numpy(), batch.frame["state"]
    if link is None and text.str.to_lowercase().is_in(list(_COLOURS)).mean() > 0.5:  # type: ignore[operator]
        state = _colours(batch)
    elif link is None and (text.str.to_lowercase().str.split("").list.n_unique() > 1).any():
        raise InputError(
            f'{batch.source}: its states, such as "{text[0]}", have one letter per link. Set '
            "signal.link, counting from 0."
        )
    elif (short := text.str.len_chars().fill_null(0) <= (link or 0)).any():
        raise batch.refuse(short, "state", f"has no link {link}. Links count from 0.")
    else:
        state = (
            text.str.slice(link or 0, 1).replace_strict(_SUMO_LETTERS, default=UNKNOWN).to_numpy()
        )
    steps = np.diff(time, append=np.inf)
    every_step = len(time) > 1 and np.median(steps) <= 2
    silent = steps > (30 if every_step else max(900, 10 * np.median(steps)))
    return np.append(time, time[-1]), np.append(np.where(silent, UNKNOWN, state), UNKNOWN)


def _log_changes(batch: Batch, phase: int | None) -> tuple[Floats, Ints]:
    heard = np.unique(batch.frame["time"].to_numpy())
    batch = replace(
        batch, frame=batch.frame.filter(pl.col("event").is_in([float(code) for code in _EVENTS]))
    )
    if batch.frame.is_empty():
        raise InputError(
            f"{batch.source}: it holds no phase events (1, 7, 8, 9, 10 or 11) for this device."
        )
    # Where a red clearance ends as the next green begins, the green comes second.
    events = _only(batch, "parameter", phase, "signal.phase").frame.sort(
        "time", pl.col("event") == 1, "event"
    )
    time, code = events["time"].to_numpy().copy(), events["event"].to_numpy().astype(int)
    state = np.array([_EVENTS.get(number, UNKNOWN) for number in range(12)])[code]

    # A yellow whose end was lost gets the usual length. Other lost events leave unknown time.
    after_yellow = np.flatnonzero(state[:-1] == YELLOW) + 1
    ended = after_yellow[np.isin(code[after_yellow], (9, 10))]
    usual = np.median(time[ended] - time[ended - 1]) if len(ended) else 4.0
    open_ended = after_yellow[
        (time[after_yellow] > time[after_yellow - 1] + usual + 1)
        & ~np.isin(code[after_yellow], (9, 10))
    ]
    time, code, state = (
        np.insert(column, open_ended, value)
        for column, value in ((time, time[open_ended - 1] + usual), (code, 9), (state, RED))
    )
    following, next_code = np.append(state[1:], state[-1]), np.append(code[1:], 99)
    lost = (state == GREEN) & ((next_code == 1) | (next_code == 11))
    lost |= (state == RED) & ((following == YELLOW) | ((following == RED) & (next_code <= code)))
    lost |= (state == YELLOW) & (np.diff(time, append=heard[-1]) > 3 * usual + 5)

    gaps = np.diff(heard)
    total = np.append(0, np.cumsum(gaps))
    low, high = (np.clip(np.arange(len(gaps)) + offset, 0, len(gaps)) for offset in (-50, 51))
    nearby = (total[high] - total[low] - gaps) / np.maximum(high - low - 1, 1)
    greens = time[code == 1]
    cycle = np.median(np.diff(greens)) if len(greens) > 1 else 100
    silent = heard[:-1][gaps > np.minimum(np.maximum(30 * nearby, 30), max(3 * cycle, 300))]
    broken = np.searchsorted(time, silent, side="right") - 1
    lost[broken[broken >= 0]] = True
    return np.append(time, max(heard[-1], time[-1])), np.append(
        np.where(lost, UNKNOWN, state), UNKNOWN
    )
