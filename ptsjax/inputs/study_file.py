"""A study's keys, from its TOML file and its table of movements."""

import difflib
import glob
import re
import tomllib
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import polars as pl

from ptsjax.errors import InputError, suggestion
from ptsjax.inputs.cells import decimal_mark, names, numbers, tidy
from ptsjax.inputs.clock import find_zone
from ptsjax.inputs.columns import Column, plain
from ptsjax.inputs.layout import ROW, Batch, Layout
from ptsjax.inputs.schema import ConstantKeys, MovementKeys, StudyKeys, TableKeys, validate
from ptsjax.inputs.tables import read_batches
from ptsjax.inputs.text import read_text

_SIGNAL_COLUMNS = (
    "cycle",
    "green_start",
    "green",
    "yellow",
    "signal_file",
    "device",
    "phase",
    "overlap",
    "link",
    "restarts",
)
_NUMBER_COLUMNS = (
    "lanes",
    "cycle",
    "green_start",
    "green",
    "yellow",
    "phase",
    "link",
    *ConstantKeys.model_fields,
)
_COLUMNS = tuple(
    dict.fromkeys(
        (
            "id",
            "period",
            "group",
            "lane_group",
            "intersection",
            "approach",
            "turn",
            "lanes_guessed",
            "signal",
            *_SIGNAL_COLUMNS,
            *_NUMBER_COLUMNS,
        )
    )
)


def read_toml(path: Path) -> dict[str, Any]:
    if path.is_dir():
        raise InputError(f"{path}: it is a folder. Name the study file, as {path / 'study.toml'}.")
    text = read_text(path)
    try:
        return tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        found = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(found[1]) - 1] if found else ""
        hint = (
            " Write paths with / or in single quotes."
            if "\\" in line
            else " Use straight quotes."
            if re.search("[\u201c\u201d\u2018\u2019]", line)
            else ""
        )
        raise InputError(f"{path.name}: it is not valid TOML: {error}.{hint}") from None


def find_files(pattern: str, folder: Path, place: str) -> list[Path]:
    for spelling in (pattern, pattern.replace("\\", "/")):
        try:
            if (path := folder / Path(spelling).expanduser()).is_file():
                return [path]
            matches = sorted(
                folder / name for name in glob.glob(spelling, root_dir=folder, recursive=True)
            )
        except (OSError, ValueError, RuntimeError):
            continue
        if files := [match for match in matches if match.is_file()]:
            return files
    raise InputError(f'{place}: no file matches "{pattern}" in {folder.resolve()}.')


def find_sources(given: Any, folder: Path, source: str) -> list[Any]:
    """The files and frames of `trajectories`, each once."""
    sources: list[Any] = []
    for entry in given if isinstance(given, list | tuple) else [given]:
        is_path = isinstance(entry, str | PathLike)
        sources += find_files(str(entry), folder, f"{source}, trajectories") if is_path else [entry]
    if not sources:
        raise InputError(f"{source}: trajectories lists no file.")
    return list({each if isinstance(each, Path) else id(each): each for each in sources}.values())


def check_keys(
    given: dict[str, Any], folder: Path, source: str
) -> tuple[StudyKeys, list[MovementKeys]]:
    keys: StudyKeys = validate(StudyKeys, given, source)
    movements = list(keys.movement)
    for path in (
        find_files(keys.movements, folder, f"{source}, movements") if keys.movements else []
    ):
        movements += _read_movement_table(path, keys)
    if not movements:
        raise InputError(
            f"{source}: it has no movement. Add a [[movement]] table with id, lanes and signal."
        )
    periods = [period.name for period in keys.period] or ["all"]
    for kind, labels in (
        ("movements", [movement.id for movement in movements]),
        ("periods", periods),
    ):
        label, count = Counter(labels).most_common(1)[0]
        if count > 1:
            raise InputError(
                f'{source}: {count} {kind} are called "{label}". Give each its own name.'
            )
    zones = [keys.timezone, keys.trajectories_timezone]
    for movement in movements:
        place = f'{source}, movement "{movement.id}"'
        for name in movement.period_signals.keys() - set(periods):
            raise InputError(
                f'{place}: period_signals names the period "{name}". {suggestion(name, periods)}'
            )
        if movement.signal is None and set(periods) - movement.period_signals.keys():
            raise InputError(f"{place}: signal is missing.")
        zones += [
            signal.timezone
            for signal in (movement.signal, *movement.period_signals.values())
            if signal
        ]
    for zone in set(zones):
        if zone is not None:
            find_zone(zone, source)
    return keys, movements


def _match_keys(headings: Sequence[str], roles: Sequence[str], _: Any) -> dict[str, Column]:
    """A heading that is nearly a key is kept too, so that it is refused and not ignored."""
    known = {plain(role): role for role in roles} | {"movement": "id", "movementid": "id"}
    return {
        known.get(plain(name), f"?{name}"): Column(index, name.strip())
        for index, name in enumerate(headings)
        if plain(name) in known or difflib.get_close_matches(plain(name), known, cutoff=0.7)
    }


def _without_instants(batch: Batch) -> tuple[Batch, dict[int, str]]:
    """A green_start may be a date-time. Those are taken out of the numbers, by their row."""
    if "green_start" not in batch.columns:
        return batch, {}
    text = pl.col("green_start").cast(pl.String)
    dated = text.str.contains(r"^\d{4}-\d\d-\d\d[T ]\d")
    if not (instants := dict(batch.frame.filter(dated).select(ROW, text).rows())):
        return batch, {}
    return replace(batch, frame=batch.frame.with_columns(pl.when(~dated).then(text))), instants


def _read_movement_table(path: Path, keys: StudyKeys) -> list[MovementKeys]:
    """One row for each movement, or for each of its periods."""
    entries: dict[str, tuple[dict[str, Any], str]] = {}
    layout = Layout(_COLUMNS, [("id", "lanes")], _match_keys)
    for raw in read_batches(path, layout, TableKeys(encoding=keys.encoding)):
        for role in (role[1:] for role in raw.columns if role.startswith("?")):
            raise InputError(f'{path.name}: unknown column "{role}". {suggestion(role, _COLUMNS)}')
        batch, instants = _without_instants(tidy(raw)[0])
        decimal = decimal_mark(batch, list(_NUMBER_COLUMNS), keys.decimal)
        table = pl.DataFrame(
            {
                role: numbers(batch, role, decimal)
                if role in _NUMBER_COLUMNS
                else names(batch, role)
                for role in batch.columns
            }
        )
        for line, cells in zip(batch.frame[ROW], table.iter_rows(named=True), strict=True):
            row = {key: value for key, value in cells.items() if value is not None}
            row |= {"green_start": instants[line]} if line in instants else {}
            signal = {
                key.removeprefix("signal_"): row.pop(key) for key in _SIGNAL_COLUMNS if key in row
            }
            period, place = row.pop("period", None), f"{path.name}, {batch.place} {line}"
            # Who types a known timing into the table need not clear the word beside it.
            if (word := row.pop("signal", "infer" if signal else "")).lower() not in ("infer", ""):
                raise InputError(
                    f'{place}: signal is "{word}". Write infer, or leave it empty and fill in '
                    "cycle, green_start and green, or signal_file."
                )
            signal = signal or ({"infer": True} if word else {})
            entry = entries.setdefault(row.get("id", place), (row, place))[0]
            target, key = (
                (entry.setdefault("period_signals", {}), period) if period else (entry, "signal")
            )
            if target.setdefault(key, signal) != signal or any(
                entry.setdefault(k, v) != v for k, v in list(row.items())
            ):
                raise InputError(
                    f'{place}: movement "{row["id"]}" was given other values in an earlier row.'
                )
    return [validate(MovementKeys, entry, place) for entry, place in entries.values()]
