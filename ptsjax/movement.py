"""What the estimator is given for one movement and period, whatever files it came from."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[Any]
"""Of float64 unless said otherwise. NumPy's own annotations lose the precision too often."""
Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]


@dataclass(frozen=True)
class Tracks:
    """Probe points, sorted by trip and time. Trips are numbered from 0 without gaps."""

    trip: Ints
    time: Floats
    distance: Floats
    speed: Floats
    """NaN where unknown."""

    @cached_property
    def first(self) -> Ints:
        return np.flatnonzero(np.diff(self.trip, prepend=-1))

    @cached_property
    def last(self) -> Ints:
        return np.flatnonzero(np.diff(self.trip, append=-1))

    def select(self, keep: Flags) -> "Tracks":
        trip = np.cumsum(np.diff(self.trip[keep], prepend=-1) != 0) - 1
        return Tracks(trip, self.time[keep], self.distance[keep], self.speed[keep])


@dataclass(frozen=True)
class Cycles:
    """Displayed signal times. A cycle is a red and the green after it; gaps are unknown time."""

    red: Floats
    green: Floats
    yellow: Floats
    end: Floats
    rhythm: tuple[float, float] | None = None
    """The origin and length of a background cycle, if arrivals follow that and not the signal."""

    def __len__(self) -> int:
        return len(self.red)

    def __getitem__(self, index: Ints | Flags | slice) -> "Cycles":
        return Cycles(
            self.red[index], self.green[index], self.yellow[index], self.end[index], self.rhythm
        )

    @cached_property
    def typical(self) -> tuple[float, float]:
        """The median length of the red and of the whole cycle."""
        return float(np.median(self.green - self.red)), float(np.median(self.end - self.red))

    def at(self, time: Floats) -> Ints:
        """The cycle that holds each time, or the nearest later one."""
        return np.minimum(np.searchsorted(self.end, time, side="right"), len(self) - 1)

    def phase(self, time: Floats) -> Floats:
        """The share of its cycle that has passed at each time, from the start of red."""
        start, length = self._turn(time)
        return np.minimum((time - start) / length % 1, 1 - 1e-12)

    def exposure(self, edges: Floats, time: Floats) -> Floats:
        """Seconds spent in each bin of the cycle, up to each time. Differences hold within a
        window.
        """
        start, length = self._turn(time)
        within = np.clip(((time - start) / length)[:, None] - edges[:-1], 0, np.diff(edges))
        return np.outer(start - self.red[0], np.diff(edges)) + within * length[:, None]

    def _turn(self, time: Floats) -> tuple[Floats, Floats]:
        if self.rhythm:
            origin, length = self.rhythm
            return time - (time - origin) % length, np.full(len(time), length)
        cycle = self.at(time)
        return self.red[cycle], (self.end - self.red)[cycle]

    def with_rhythm(self) -> "Cycles | None":
        """An actuated signal in a coordinated corridor wanders around a cycle of whole seconds."""
        red, typical = self.red[:2000], self.typical[1]
        if np.mean(np.abs(self.end - self.red - typical) > 0.5) < 0.1:
            return None
        lengths = np.arange(np.ceil(0.7 * typical), 1.4 * typical + 1)
        pull = np.exp(2j * np.pi * ((red - red[0]) / lengths[:, None])).mean(axis=1)
        best = np.argmax(np.abs(pull))
        origin = red[0] + np.angle(pull[best]) / (2 * np.pi) * lengths[best]
        return (
            replace(self, rhythm=(float(origin), float(lengths[best])))
            if np.abs(pull[best]) > 0.6
            else None
        )

    def turn_green(self, start: float, end: float) -> Flags:
        """The cycles whose red is seen to turn green within a window."""
        return (
            (self.green >= start)
            & (self.green < end)
            & (self.end > self.green)
            & (self.green > self.red)
        )

    def around(self, start: float, end: float, warm_up: int) -> "Cycles":
        """The cycles of a window, behind `warm_up` typical ones and before one more."""
        first = int(self.at(np.array(start)))
        last = min(int(np.searchsorted(self.end, end)), len(self) - 1)
        red, length = self.typical
        before = self.red[first] - length * np.arange(warm_up, 0, -1)
        after = self.end[last]

        def pad(column: Floats, offset: float) -> Floats:
            return np.concatenate([before + offset, column[first : last + 1], [after + offset]])

        go = (pad(self.yellow, length), pad(self.end, length))
        return Cycles(pad(self.red, 0), pad(self.green, red), *go, self.rhythm)


def inside(windows: Floats, time: Floats) -> Flags:
    """Whether each time lies in one of the sorted, disjoint [start, end) rows."""
    return np.searchsorted(windows.ravel(), time, side="right") % 2 == 1


@dataclass(frozen=True)
class Movement:
    id: str
    period: str
    lanes: int
    tracks: Tracks
    cycles: Cycles
    windows: Floats
    """The [start, end) rows observed. Each is independent of the others."""
    stated: dict[str, float] = field(default_factory=dict)
    """The constants that the user gave."""
    plan: tuple[float, float] | None = None
    """A fixed plan's cycle and green start as the study wrote them, for messages."""
    zone: str | None = None
    """Of the local clock that times of day follow."""
    inputs: dict[str, Any] = field(default_factory=dict)
    """What reading the files kept and dropped."""
    logged: Cycles | None = None
    """All that a signal file holds, in which a wrong time zone's true shift can be sought."""

    @property
    def hours(self) -> float:
        return float(np.diff(self.windows).sum() / 3600)
