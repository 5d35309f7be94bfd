"""Write files so that a crash, a full disk or a second run never leaves them half done."""

import hashlib
import json
import os
import re
import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from ptsjax.errors import InputError

WORK = ".ptsjax"
"""The folder, inside the results, that holds the lock, the checkpoint and files on their way in."""


def safe_name(label: str) -> str:
    """A file name for a user's label. Labels that differ, even by case, get different names."""
    if re.fullmatch(r"[a-z0-9][a-z0-9_-]{0,59}", label) and not re.fullmatch(
        r"con|prn|aux|nul|(com|lpt)\d", label
    ):
        return label
    stem = re.sub(r"[^A-Za-z0-9]+", "-", label).strip("-")[:40] or "x"
    return f"{stem}~{hashlib.sha256(label.encode()).hexdigest()[:8]}"


def _write(path: Path, content: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("wb") as stream:
        stream.write(content)
        stream.flush()
        os.fsync(stream.fileno())


def write_atomically(path: Path, content: bytes) -> None:
    partial = path.with_name(f".{path.name}.{os.getpid()}")
    try:
        _write(partial, content)
        os.replace(partial, path)
    except OSError as error:
        raise InputError(f"{path}: it cannot be written: {error.strerror}.") from None
    finally:
        if partial.exists():
            partial.unlink()


class Folder:
    """A results folder that this process alone is writing. Get one from `claim`."""

    def __init__(self, path: Path) -> None:
        self.path, self.checkpoint = path, path / WORK / "checkpoint"
        self._staging, self._ready = path / WORK / "staging", path / WORK / "ready"

    def publish(self, files: Mapping[str, bytes], stale: tuple[str, ...] = ()) -> None:
        """Write all files aside, then move them in and remove the `stale` ones."""
        shutil.rmtree(self._staging, ignore_errors=True)
        try:
            for name, content in files.items():
                _write(self._staging / "files" / name, content)
            for old in {*(self.path / name for name in files), *self._matching(stale)}:
                if old.is_file():
                    copy = self._staging / "earlier" / old.relative_to(self.path)
                    copy.parent.mkdir(parents=True, exist_ok=True)
                    shutil.copy2(old, copy)
            added = [name for name in files if not (self.path / name).exists()]
            _write(
                self._staging / "plan.json",
                json.dumps({"files": list(files), "stale": stale, "added": added}).encode(),
            )
            os.replace(self._staging, self._ready)
        finally:
            shutil.rmtree(self._staging, ignore_errors=True)
        try:
            self.finish_move()
        except KeyboardInterrupt:
            self.finish_move()
            raise

    def finish_move(self) -> None:
        """Renames only, so it cannot run out of space, and it can be repeated after a kill.

        Windows cannot replace a file that is open. Then the earlier files are all put back.
        """
        plan, undo = self._ready / "plan.json", self._ready / "undo.json"
        try:
            if plan.exists():
                self._move_in(json.loads(plan.read_bytes()))
        except OSError:
            os.replace(plan, undo)
            raise
        finally:
            if undo.exists():
                self._put_back(json.loads(undo.read_bytes()))
            if not plan.exists():
                shutil.rmtree(self._ready, ignore_errors=True)
        shutil.rmtree(self._ready, ignore_errors=True)

    def _matching(self, patterns: Sequence[str]) -> list[Path]:
        return [path for pattern in patterns for path in self.path.glob(pattern)]

    def _move_in(self, plan: dict[str, list[str]]) -> None:
        for name in plan["files"]:
            if (source := self._ready / "files" / name).exists():
                (self.path / name).parent.mkdir(exist_ok=True)
                try:
                    os.replace(source, self.path / name)
                except OSError as error:  # it would name the staged file
                    raise OSError(error.errno, error.strerror, self.path / name) from None
        for old in self._matching(plan["stale"]):
            if old.relative_to(self.path).as_posix() not in plan["files"]:
                old.unlink(missing_ok=True)

    def _put_back(self, plan: dict[str, list[str]]) -> None:
        moved = {name for name in plan["files"] if not (self._ready / "files" / name).exists()}
        for name in moved.intersection(plan.get("added", ())):
            (self.path / name).unlink(missing_ok=True)
        for copy in list((self._ready / "earlier").rglob("*")):
            name = copy.relative_to(self._ready / "earlier").as_posix()
            if copy.is_file() and (name in moved or not (self.path / name).exists()):
                os.replace(copy, self.path / name)


@contextmanager
def claim(path: Path) -> Iterator[Folder]:
    try:
        (path / WORK).mkdir(parents=True, exist_ok=True)
        with FileLock(path / WORK / "lock", timeout=0):
            folder = Folder(path)
            folder.finish_move()
            yield folder
    except Timeout:
        raise InputError(
            f"{path}: another ptsjax run is writing here. Wait for it, or use another --out."
        ) from None
    except OSError as error:
        way_out = (
            "If it is open in a spreadsheet or another program, close it. Then"
            if isinstance(error, PermissionError)
            else "Mend that and"
        )
        raise InputError(
            f"{error.filename or path}: it cannot be written: {error.strerror}. Earlier results "
            f"are untouched. {way_out} run the same command to resume."
        ) from None
