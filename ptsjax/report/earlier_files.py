"""What a results folder already holds, and which of that a new run may replace or remove."""

import hashlib
import json
from collections.abc import Collection, Mapping
from itertools import count
from pathlib import Path

RECORD, SET_ASIDE = "run.json", "replaced"


def digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def as_written(path: Path) -> set[str]:
    """The files that an earlier run lists as its own, and that nobody has changed since."""
    try:
        listed = dict(json.loads((path / RECORD).read_bytes())["files"])
    except (OSError, ValueError, KeyError, TypeError):
        return set()
    present = {
        each.relative_to(path).as_posix(): each
        for each in (*path.iterdir(), *path.glob("draws/*.nc"))
        if each.is_file()
    }
    return {RECORD} | {
        name
        for name in listed.keys() & present
        if digest(present[name].read_bytes()) == listed[name]
    }


def copies_to_keep(
    path: Path, files: Mapping[str, bytes], ours: Collection[str]
) -> dict[str, bytes]:
    """The user's own files that `files` would replace, under names in a folder that is new."""
    theirs = {
        name: content
        for name in files
        if name not in ours
        and (path / name).is_file()
        and (content := (path / name).read_bytes()) != files[name]
    }
    folders = (f"{SET_ASIDE}-{at}" if at > 1 else SET_ASIDE for at in count(1))
    folder = next(each for each in folders if not (path / each).exists())
    return {f"{folder}/{Path(name).name}": content for name, content in theirs.items()}
