"""`ptsjax discover`: a study from probes and a map, which never replaces what a user has edited."""

import hashlib
import json
import sys
import tomllib
from collections import Counter
from itertools import count
from pathlib import Path
from typing import Any

from ptsjax.discovery import study_files
from ptsjax.discovery.discover import Discovery, discover
from ptsjax.discovery.study_files import GEOMETRY, STREETS, STUDY, TABLE
from ptsjax.errors import InputError
from ptsjax.files import WORK, claim
from ptsjax.inputs.clock import find_zone
from ptsjax.inputs.layout import NoColumnError
from ptsjax.inputs.schema import StudyKeys, validate
from ptsjax.inputs.study_file import find_files
from ptsjax.maps.reading import FORMATS
from ptsjax.report.found_map import render_found_map

MAP, RECORD = "map.html", f"{WORK}/discovered.json"
"""The record holds a digest of each file as it was written."""
_EDITABLE = (STUDY, TABLE, GEOMETRY, STREETS)
_OUR_KEYS = ("trajectories", "movements", "movement", "geometry", "streets")


def _say(text: str) -> None:
    print(text, file=sys.stderr)


def run_discover(
    probes: list[str],
    network: Path | None,
    out: Path,
    options: dict[str, str | None],
    lines: list[str],
) -> None:
    if network is None:
        raise InputError(
            "discover needs a map of the streets and signals, and downloads none. Give --network "
            f"one of:\n{FORMATS}"
        )
    lines = [
        f"{key} = {study_files.quoted(value)}" for key, value in options.items() if value
    ] + lines
    keys = _keys(lines)
    files = list(
        dict.fromkeys(path for each in probes for path in find_files(each, Path(), "PROBES"))
    )
    with claim(out):
        pass  # a folder that cannot be written is refused before the work, not after it
    try:
        found = discover(files, network, keys, _say)
    except NoColumnError as error:
        raise InputError(f"{error} Give such a line as --key '...'.") from None
    if (crs := found.frame.reading.crs) and not keys.crs:
        lines = [f"crs = {study_files.quoted(crs)}", *lines]
    rows, geometry = study_files.movement_rows(found), study_files.geometry(found)
    streets, left_out = study_files.streets(found), study_files.left_out_rows(found)
    page = render_found_map(streets, geometry, rows, left_out, found.frame.unit_m).encode()
    if not rows:
        raise InputError(_explain_nothing(found, _publish_map(out, page)))
    contents = {
        TABLE: study_files.table(rows),
        GEOMETRY: study_files.as_json(geometry),
        STREETS: study_files.as_json(streets),
        MAP: page,
    }
    _say(_summary(found))
    folder = _publish(out, contents, probes, lines)
    _say(
        f"Look at {folder / MAP}, and correct {TABLE} where it is wrong. Then:\n"
        f"  ptsjax estimate {folder / STUDY} --out results"
    )


def _keys(lines: list[str]) -> StudyKeys:
    given: dict[str, Any] = {}
    for at, line in enumerate(lines):
        try:
            given = tomllib.loads("\n".join(lines[: at + 1]))
        except (tomllib.TOMLDecodeError, RecursionError) as error:
            raise InputError(
                f"--key {line[:80]!r}: {str(error).partition(' (at')[0]}. Give each key once, as "
                """in study.toml: --key 'units = { speed = "mph" }'."""
            ) from None
    for key in given.keys() & _OUR_KEYS:
        raise InputError(f"--key: discover writes {key} itself.")
    keys: StudyKeys = validate(StudyKeys, given | {"trajectories": []}, "--key")
    for zone in filter(None, (keys.timezone, keys.trajectories_timezone)):
        find_zone(zone, "--timezone")
    return keys


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def _edited(folder: Path, contents: dict[str, bytes]) -> list[str]:
    """The files that are neither as an earlier run left them nor as this one would."""
    try:
        record = dict(json.loads((folder / RECORD).read_bytes()))
    except (OSError, ValueError, TypeError):
        record = {}
    return [
        name
        for name in _EDITABLE
        if (folder / name).exists()
        and _digest((folder / name).read_bytes()) not in (record.get(name), _digest(contents[name]))
    ]


def _folders(out: Path) -> Any:
    return (out / ("", "new", f"new-{at}")[min(at, 2)] for at in count())


def _publish(out: Path, contents: dict[str, bytes], probes: list[str], lines: list[str]) -> Path:
    """The files refer to each other, so one edited file keeps them all."""
    for path in _folders(out):
        files = contents | {STUDY: study_files.study(probes, path, lines)}
        with claim(path) as folder:
            if not (edited := _edited(path, files)):
                record = {name: _digest(files[name]) for name in _EDITABLE}
                folder.publish(files | {RECORD: json.dumps(record).encode()})
                break
        _say(f"You have edited {' and '.join(edited)} in {path}, so that study stays as it is.")
    _say(f"Wrote {'the new study to ' * (path != out)}{path / STUDY}.")
    return path


def _publish_map(out: Path, page: bytes) -> Path:
    """Not over the map of an earlier study."""
    path = next(each for each in _folders(out) if not (each / STUDY).exists())
    with claim(path) as folder:
        folder.publish({MAP: page})
    return path / MAP


def _summary(found: Discovery) -> str:
    survey = found.survey
    junctions = len({each.intersection for each in survey.movements})
    guessed = sum(each.lanes_guessed for each in survey.movements)
    return (
        f"Movements: {len(survey.movements):,}, with guessed lanes: {guessed:,}. Signals: "
        f"{junctions:,}. Left out: {len(survey.signals_left_out):,} of the map's signals and "
        f"{len(survey.left_out):,} of the turns.{' Traffic keeps left.' * survey.keeps_left}"
    )


def _explain_nothing(found: Discovery, page: Path) -> str:
    left_out = found.survey.signals_left_out + found.survey.left_out
    reasons = Counter(each.reason for each in left_out)
    cause = (
        f"Of the {len(left_out):,} left out, one reason is: {reasons.most_common(1)[0][0]}"
        if reasons
        else "The map has no signal near the probes, and nowhere do they wait in cycles."
    )
    return f"No signalised movement was found, so no study was written. {cause} See {page}."
