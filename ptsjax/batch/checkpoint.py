"""Finished estimates on disk, each named by a hash of everything that it depends on."""

import hashlib
import io
import json
import os
import threading
import zipfile
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np

from ptsjax.batch.cluster import RemoteMovement
from ptsjax.digest import code_digest
from ptsjax.errors import Cause, Finding
from ptsjax.fitting.estimate import Estimate, Interval
from ptsjax.movement import Movement
from ptsjax.settings import Settings

FORMAT_VERSION = 3


def to_bytes(estimate: Estimate) -> bytes:
    buffer = io.BytesIO()
    plain = vars(estimate) | {"arrays": None, "version": FORMAT_VERSION}
    np.savez(
        buffer,
        allow_pickle=False,
        estimate=np.frombuffer(json.dumps(plain).encode(), np.uint8),
        **estimate.arrays,
    )
    return buffer.getvalue()


def from_bytes(stored: bytes) -> Estimate:
    with np.load(io.BytesIO(stored), allow_pickle=False) as archive:
        arrays = dict(archive)
    plain = json.loads(arrays.pop("estimate").tobytes())
    if plain.pop("version") != FORMAT_VERSION:
        raise ValueError("another format version")
    for name in ("volume_vph", "penetration"):
        plain[name] = plain[name] and Interval(*plain[name])
    plain["warnings"] = [Finding(Cause(cause), text) for cause, text in plain["warnings"]]
    plain["measures"] = {name: Interval(*values) for name, values in plain["measures"].items()}
    return Estimate(**plain | {"arrays": arrays})


def fingerprint(movement: Movement) -> str:
    plain = {
        name: value
        for name, value in vars(movement).items()
        if name not in ("tracks", "cycles", "windows", "logged", "vehicles", "turns")
    }
    digest = hashlib.sha1(repr((plain, list(movement.turns))).encode(), usedforsecurity=False)
    tracks, cycles = movement.tracks, movement.cycles
    for array in (
        *(tracks.first, tracks.time, tracks.distance, tracks.speed),
        *(cycles.red, cycles.green, cycles.yellow, cycles.end),
        *(movement.windows, movement.vehicles, *movement.turns.values()),
    ):
        digest.update(np.ascontiguousarray(array).data)
    return digest.hexdigest()


class Checkpoint:
    def __init__(self, folder: Path, settings: Settings, precision: str) -> None:
        self.folder = folder
        self._context = repr((code_digest(), asdict(replace(settings, pool=False)), precision))
        folder.mkdir(exist_ok=True)

    def path(self, movement: Movement | RemoteMovement) -> Path:
        own = fingerprint(movement) if isinstance(movement, Movement) else movement.fingerprint
        digest = hashlib.sha1((self._context + own).encode(), usedforsecurity=False)
        return self.folder / f"{digest.hexdigest()}.npz"

    @staticmethod
    def load(path: Path) -> Estimate | None:
        """None if it is absent, or was torn by a crash, or is of another format."""
        try:
            return from_bytes(path.read_bytes())
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            return None

    @staticmethod
    def save(path: Path, estimate: Estimate) -> None:
        if Cause.FAULT not in estimate.causes:
            partial = path.with_suffix(f".{threading.get_ident()}")
            partial.write_bytes(to_bytes(estimate))
            os.replace(partial, path)
