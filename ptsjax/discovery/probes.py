"""All the probes' points, or as many whole trips as discovery has use for."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ptsjax.errors import InputError
from ptsjax.inputs.clock import Clock
from ptsjax.inputs.feed import Feed
from ptsjax.inputs.points import pack, read_tables
from ptsjax.inputs.schema import StudyKeys
from ptsjax.inputs.sites import POSITION
from ptsjax.movement import Floats

MOST_POINTS = 12_000_000
"""Past this, trips are sampled, so that memory stays bounded whatever the files' size."""
SAMPLED_S = 3600
"""A vehicle is kept or dropped an hour at a time, since a fleet may have few ids."""
_MIXER = np.uint64(0x9E3779B97F4A7C15)
"""Knuth's multiplier, which spreads neighbouring numbers evenly."""


@dataclass(frozen=True)
class Probes:
    source: str
    points: np.ndarray
    """Of `POSITION`, in the files' own coordinates."""
    rows: int
    share: float
    """Of the trips, that were kept."""
    assumes_utc: bool


def read_probes(files: list[Path], keys: StudyKeys, box: Floats | None = None) -> Probes:
    """With `box`, its lower and upper corner, only the points inside it."""
    clock, feed = Clock(keys.timezone), Feed()
    start, end = (
        default if instant is None else clock.seconds(instant, f"--key {name}")
        for name, instant, default in (("start", keys.start, -np.inf), ("end", keys.end, np.inf))
    )
    source = files[0].name + (f" and {len(files) - 1} more" if len(files) > 1 else "")
    parts, share = [np.empty(0, POSITION)], 1.0
    for _, table in read_tables(files, keys, clock, (start, end), feed):
        points = pack(table, POSITION)
        for at, name in enumerate("xy"):
            points[name] = np.clip(table[table.columns[at - 2]].to_numpy(), -1e12, 1e12)
        for at, name in enumerate("xy" if box is not None else ""):
            assert box is not None
            points = points[(points[name] >= box[0, at]) & (points[name] <= box[1, at])]
        parts.append(_sampled(points, share))
        while sum(map(len, parts)) > MOST_POINTS:
            share *= 0.75
            parts = [_sampled(part, share) for part in parts]
    if not sum(map(len, parts)):
        raise InputError(f"{source}: there is no usable point. {feed.main_loss()}")
    return Probes(source, np.concatenate(parts), feed.rows, share, clock.assumes_utc)


def _sampled(points: np.ndarray, share: float) -> np.ndarray:
    if share == 1:
        return points
    hour = (np.clip(points["time"], -1e15, 1e15) // SAMPLED_S).astype(np.int64).view(np.uint64)
    return points[(points["vehicle"] + hour) * _MIXER < share * 2.0**64]
