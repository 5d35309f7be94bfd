"""What the estimator is given for one lane group and period, whatever files it came from."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import polars as pl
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
    red_share: float | None = None
    """Of the arrival profile, which every red covers whatever its length; by default the typical
    one. An actuated green lasts while vehicles come, so red and green must not share bins."""

    def __len__(self) -> int:
        return len(self.red)

    def __getitem__(self, index: Ints | Flags | slice) -> "Cycles":
        return Cycles(
            self.red[index], self.green[index], self.yellow[index], self.end[index], self.red_share
        )

    @cached_property
    def typical(self) -> tuple[float, float]:
        """The median length of the red and of the whole cycle."""
        return float(np.median(self.green - self.red)), float(np.median(self.end - self.red))

    def at(self, time: Floats) -> Ints:
        """The cycle that holds each time, or the nearest later one."""
        return np.minimum(np.searchsorted(self.end, time, side="right"), len(self) - 1)

    @cached_property
    def profile_red(self) -> float:
        return self.red_share or float(np.clip(self.typical[0] / self.typical[1], 0.02, 0.98))

    def phase(self, time: Floats) -> Floats:
        """Where each time lies in the arrival profile, from 0 at the start of red to 1."""
        cycle, share = self.at(time), self.profile_red
        red, green, end = self.red[cycle], self.green[cycle], self.end[cycle]
        in_red = (time - red) / np.maximum(green - red, 1e-9) * share
        in_green = share + (time - green) / np.maximum(end - green, 1e-9) * (1 - share)
        return np.minimum(np.where(time < green, in_red, in_green) % 1, 1 - 1e-12)

    def exposure(self, edges: Floats, time: Floats) -> Floats:
        """Seconds spent in each bin of the profile, up to each time."""
        shares = profile_shares(edges, self.profile_red)
        bounds = np.stack([self.green - self.red, self.end - self.green], axis=1) @ shares
        lengths, cycle = np.diff(bounds, axis=1), self.at(time)
        within = np.clip((time - self.red[cycle])[:, None] - bounds[cycle, :-1], 0, lengths[cycle])
        return (np.cumsum(lengths, axis=0) - lengths)[cycle] + within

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
        return Cycles(pad(self.red, 0), pad(self.green, red), *go, self.profile_red)


def profile_shares(edges: Floats, red_share: float) -> Floats:
    """The shares of the red, and of the green, that have passed at each edge of the profile."""
    return np.clip([edges / red_share, (edges - red_share) / (1 - red_share)], 0, 1)


def wall_clock(time: Floats, zone: str | None) -> Floats:
    """Seconds as a local clock shows them, so that every midnight is a multiple of 86,400."""
    if not zone:
        return time
    whole = np.floor(time)
    stamps = pl.Series(whole.astype(np.int64) * 1000).cast(pl.Datetime("ms", "UTC"))
    local = stamps.dt.convert_time_zone(zone).dt.replace_time_zone(None)
    return local.dt.epoch("s").to_numpy() + (time - whole)


def inside(windows: Floats, time: Floats) -> Flags:
    """Whether each time lies in one of the sorted, disjoint [start, end) rows."""
    return np.searchsorted(windows.ravel(), time, side="right") % 2 == 1


class SignalDoubt(NamedTuple):
    """How well a signal is known that was inferred from the probes."""

    start_sd_s: float = 0.0
    end_sd_s: float = 0.0
    untimed: str = ""
    """Why no fixed plan stands for it. The movement's cycles then only span the time."""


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
    vehicles: np.ndarray = field(default_factory=lambda: np.empty(0, np.uint64))
    """Each trip's hashed id."""
    turns: dict[str, Flags] = field(default_factory=dict)
    """For each of the study's movements in these lanes, which trips make it."""
    doubt: SignalDoubt | None = None
    """None where the signal was stated."""
    lanes_guessed: bool = False

    @property
    def untimed(self) -> str:
        return self.doubt.untimed if self.doubt else ""

    def with_trips(self, keep: Flags) -> "Movement":
        return replace(
            self,
            tracks=self.tracks.select(keep[self.tracks.trip]),
            vehicles=self.vehicles[keep],
            turns={name: marks[keep] for name, marks in self.turns.items()},
        )

    @property
    def hours(self) -> float:
        return float(np.diff(self.windows).sum() / 3600)
