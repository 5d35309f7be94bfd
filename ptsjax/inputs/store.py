"""Points by movement or by place, held in memory up to a budget and in a temporary file past it."""

import tempfile
import threading
import weakref
from collections import Counter, defaultdict
from collections.abc import Callable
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


def split_by(label: np.ndarray) -> list[tuple[int, np.ndarray]]:
    """The rows of each label, from -1 up."""
    # NumPy sorts integers of up to 16 bits by radix, which is several times quicker.
    label = label.astype(np.min_scalar_type(-1 - int(label.max(initial=0))))
    order = np.argsort(label, kind="stable")
    starts = np.flatnonzero(np.diff(label[order], prepend=-2))
    return list(zip(label[order][starts].tolist(), np.split(order, starts[1:]), strict=False))


class PointStore:
    def __init__(self, dtype: np.dtype = POINT) -> None:
        self._dtype = dtype
        self._parts: defaultdict[int, list[np.ndarray | tuple[int, int]]] = defaultdict(list)
        self._held = 0
        self._spill: IO[bytes] | None = None
        self._lock = threading.Lock()
        self.elsewhere: Callable[[int], list[np.ndarray]] = lambda _: []
        """The points that a cluster holds."""

    def __reduce__(self) -> tuple[type, tuple[np.dtype]]:
        """A copy for another process holds no points."""
        return PointStore, (self._dtype,)

    @property
    def buckets(self) -> "PointStore":
        return self

    def keys_of(self, movements: list[int]) -> list[int]:
        return movements

    def emptied(self) -> "PointStore":
        return PointStore(self._dtype)

    def whole(self) -> dict[int, np.ndarray]:
        return {key: self.get(key) for key in self._parts}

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
        parts += self.elsewhere(movement)
        return np.concatenate(parts) if parts else np.empty(0, self._dtype)

    def arriving(self, movement: int) -> tuple[np.ndarray, Counter[str]]:
        """With distances and no paths, every point is one of the approach."""
        return self.get(movement), Counter()

    def _load(self, part: np.ndarray | tuple[int, int]) -> np.ndarray:
        if isinstance(part, np.ndarray):
            return part
        assert self._spill is not None
        with self._lock:
            self._spill.seek(part[0])
            return np.frombuffer(self._spill.read(part[1]), self._dtype)
