"""Each movement's points, held in memory up to a budget and in a temporary file past it."""

import tempfile
import threading
import weakref
from collections import defaultdict
from typing import IO

import numpy as np
import polars as pl

POINT = np.dtype(
    [("vehicle", "u8"), ("time", "f8"), ("distance", "f4"), ("beside", "f4"), ("speed", "f4")]
)
MEMORY_BYTES = 2**29


def hash_ids(ids: pl.Series | np.ndarray) -> np.ndarray:
    """Hashed as text, so that files agree. Colliding ids must also overlap in time to mix."""
    runs = pl.Series(ids).rle().struct
    return np.repeat(runs["value"].cast(pl.String).hash().to_numpy(), runs["len"].to_numpy())


class PointStore:
    def __init__(self) -> None:
        self._parts: defaultdict[int, list[np.ndarray | tuple[int, int]]] = defaultdict(list)
        self._held = 0
        self._spill: IO[bytes] | None = None
        self._lock = threading.Lock()

    def add(self, movement: int, points: np.ndarray) -> None:
        self._held += points.nbytes
        if self._held <= MEMORY_BYTES:
            self._parts[movement].append(points)
            return
        if self._spill is None:
            self._spill = tempfile.TemporaryFile()  # noqa: SIM115 - it lives as long as the store
            weakref.finalize(self, self._spill.close)
        self._parts[movement].append((self._spill.seek(0, 2), points.nbytes))
        self._spill.write(points.tobytes())

    def get(self, movement: int) -> np.ndarray:
        parts = [self._load(part) for part in self._parts.get(movement, [])]
        return np.concatenate(parts) if parts else np.empty(0, POINT)

    def _load(self, part: np.ndarray | tuple[int, int]) -> np.ndarray:
        if isinstance(part, np.ndarray):
            return part
        assert self._spill is not None
        with self._lock:
            self._spill.seek(part[0])
            return np.frombuffer(self._spill.read(part[1]), POINT)
