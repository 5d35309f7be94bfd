"""A signal file's rows, and those of one movement. A key that picks rows is applied or refused."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import polars as pl

from ptsjax.errors import InputError
from ptsjax.inputs.cells import decimal_mark, names, numbers, tidy
from ptsjax.inputs.clock import Clock
from ptsjax.inputs.columns import Column, plain
from ptsjax.inputs.layout import ROW, Batch, Layout
from ptsjax.inputs.plans import Reading
from ptsjax.inputs.schema import SignalKeys
from ptsjax.inputs.signal_log import ARROW_BEGINS, OVERLAP_EVENTS, PHASE_EVENTS, Log
from ptsjax.inputs.signal_states import as_reading
from ptsjax.inputs.signal_tables import interval_changes, listed_changes
from ptsjax.inputs.tables import read_batches
from ptsjax.inputs.timeline import as_events, is_timeline
from ptsjax.inputs.times import TimeReader

_LABELS = ("state", "parameter", "overlap", "device", "movement", "valid")
_LAYOUT = Layout(
    ("start", "end", "time", "date", "event", *_LABELS),
    (("start", "end"), ("time", "event", "parameter"), ("time", "state")),
)
_NUMBERED = r"^(?i)(?:phase|ph|p|sg|φ|overlap|ol)?[ _-]*0*(\d+)(?:[.,]0+)?$"
"""The ways to write one number: 2, 02, 2.0 and Phase 2."""
_DEVICE_IN_TITLE = r"(?i)\b(?:intersection|signal|controller|device) ?(?:#|id\b|number)\W+(\w+)"


@dataclass(frozen=True)
class SignalTable:
    """A whole file, parsed once for all the movements that use it."""

    batch: Batch
    dropped: Counter[str]
    repeated_hours: set[tuple[float, float]]


def read_signal_table(paths: list[Path], keys: SignalKeys, clock: Clock) -> SignalTable:
    batches, dropped, repeated = [], Counter[str](), set()
    for path in paths:
        reader = TimeReader(clock, keys, keys.timezone or clock.zone)
        for raw in read_batches(path, _LAYOUT, keys):
            batch, empty = tidy(raw)
            batches.append(_parse(batch, reader, keys))
            missing = len(batch.frame) - len(batches[-1].frame)
            dropped.update({"empty row": empty, "missing or ambiguous time": missing})
        repeated |= reader.repeated_hours
    if not sum(len(batch.frame) for batch in batches):
        raise InputError(f"{paths[0].name}: it has no rows of signal data.")
    whole = pl.concat([batch.frame for batch in batches], how="diagonal")
    distinct = whole.unique(pl.exclude(ROW), keep="first", maintain_order=True)
    dropped["repeated row"] = len(whole) - len(distinct)
    columns = {role: column for batch in batches for role, column in batch.columns.items()}
    batch = replace(batches[-1], frame=distinct, columns=columns)
    return SignalTable(as_events(batch) if is_timeline(batch) else batch, +dropped, repeated)


def _parse(batch: Batch, reader: TimeReader, keys: SignalKeys) -> Batch:
    roles = batch.columns.keys()
    times = ["start", "end"] if {"start", "end"} <= roles else ["time"]
    codes = ["event", "parameter"] * (times == ["time"] and {"event", "parameter"} <= roles)
    decimal = decimal_mark(batch, times, keys.decimal)
    cells = {role: names(batch, role) for role in _LABELS if role in roles and role not in codes}
    cells |= {role: reader.read(batch, role, decimal) for role in times}
    cells |= {role: numbers(batch, role, decimal) for role in codes}
    frame = pl.DataFrame({ROW: batch.frame[ROW], **cells}).drop_nulls([times[0], *codes])
    if "end" in times and "date" in roles:  # a row that runs past midnight has its start's date
        past = (pl.col("start") - pl.col("end")).is_between(43200, 86400)
        frame = frame.with_columns(pl.col("end") + 86400 * past)
    if "device" not in roles and (named := re.search(_DEVICE_IN_TITLE, batch.title)):
        frame = frame.with_columns(device=pl.lit(named[1]))
        batch = replace(batch, columns=batch.columns | {"device": Column(-1, "title's device")})
    return replace(batch, frame=frame)


def table_readings(table: SignalTable, keys: SignalKeys, movement: str) -> Iterator[Reading]:
    """First as the study states it. Then what else in a log could run this movement."""
    batch = table.batch
    is_log = "event" in batch.frame.columns
    unused = {
        "link": is_log or "state" not in batch.frame.columns,
        "lists": "time" in batch.frame.columns,
    }
    for key in (key for key in unused if unused[key] and getattr(keys, key) is not None):
        raise InputError(f"{batch.source}: signal.{key} means nothing in this kind of file.")
    if not is_log and "movement" in batch.frame.columns:
        batch = _only(batch, "movement", movement, "movement's id")
    batch = _only(batch, "device", keys.device, "signal.device")
    readings = _log_readings(batch, keys) if is_log else iter([_table_reading(batch, keys)])
    if not len((stated := next(readings)).cycles):
        raise InputError(f"{batch.source}: it shows no whole green or red for this movement.")
    yield stated
    yield from (other for other in readings if len(other.cycles))


def _table_reading(batch: Batch, keys: SignalKeys) -> Reading:
    # Beside SUMO's letters, a phase column counts the steps of the program.
    if keys.phase is not None or (keys.link is None and keys.overlap is None):
        batch = _only(batch, "parameter", keys.phase, "signal.phase")
    if keys.phase is None:
        batch = _only(batch, "overlap", keys.overlap, "signal.overlap")
    is_intervals = "start" in batch.frame.columns
    changes = interval_changes(batch, keys) if is_intervals else listed_changes(batch, keys.link)
    return as_reading(*changes)


def _log_readings(batch: Batch, keys: SignalKeys) -> Iterator[Reading]:
    log = Log(batch.frame)
    kind, wanted, codes = (
        ("overlap", keys.overlap, OVERLAP_EVENTS)
        if keys.overlap
        else ("phase", keys.phase, PHASE_EVENTS)
    )
    if not (found := log.numbers(codes)):
        listed = ", ".join(map(str, codes))
        raise InputError(f"{batch.source}: it holds no {kind} events ({listed}) for this device.")
    if wanted not in found and (wanted or len(found) > 1):
        raise _no_such(batch, "parameter", wanted, f"signal.{kind}", list(map(str, found)))
    number = wanted or found[0]
    if keys.overlap:
        yield replace(log.overlap(number), about={})
        return
    # Most controllers give an arrow its phase's number, and some count the arrows.
    arrows = log.numbers([ARROW_BEGINS])
    for arrow in dict.fromkeys([number if number in arrows else None, None, *arrows]):
        yield log.phase(number, arrow)
    yield from map(log.overlap, log.numbers(OVERLAP_EVENTS))


def _only(batch: Batch, role: str, wanted: str | int | None, key: str) -> Batch:
    """The rows of one device, phase, overlap or movement."""
    if role not in batch.frame.columns:
        if wanted is None:
            return batch
        name = key.removeprefix("signal.")
        raise InputError(
            f'{batch.source}: {key} is "{wanted}", but no column holds the {name}. Name it with '
            f'columns = {{ {name} = "..." }}, or remove the key if the file has only that {name}.'
        )
    column = batch.frame[role]
    values = column.unique().sort()
    spelled = values.str.replace(_NUMBERED, "$1")
    if wanted is None:
        numbers_rows = plain(batch.columns[role].name) == "id" and len(values) == len(column)
        if spelled.drop_nulls().n_unique() <= 1 or numbers_rows:
            return batch
    else:
        if role == "overlap":
            spelled = spelled.str.to_uppercase().replace(
                chr(ord("A") + int(wanted) % 99 - 1), wanted
            )
        # signals.csv keeps a name from running as a formula by an apostrophe.
        text = f"'{wanted}" if role == "movement" and f"'{wanted}" in values else str(wanted)
        same = spelled == pl.Series([text]).str.replace(_NUMBERED, "$1")[0]
        # Where the exact name is there, "01" and "1" may be two movements.
        exact = role == "movement" and text in values
        if len(chosen := [text] if exact else values.filter(same).to_list()):
            return replace(batch, frame=batch.frame.filter(column.is_in(chosen)))
    raise _no_such(batch, role, wanted, key, values.drop_nulls().to_list())


def _no_such(
    batch: Batch, role: str, wanted: str | int | None, key: str, found: list[str]
) -> InputError:
    cause = f"{key} is not set" if wanted is None else f'no row matches the {key}, "{wanted}"'
    return InputError(
        f"{batch.source}: {cause}. Its {batch.columns[role].name} column holds "
        f"{', '.join(found[:12])}."
    )
