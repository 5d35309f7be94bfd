"""Trips as a few fixes each: one for every stop, and one every so often on the move."""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np
import polars as pl

from ptsjax.inputs.signal_evidence import STANDING_MPS
from ptsjax.movement import Flags, Floats, Ints

SPACING_M = 25.0
"""Nearer fixes say no more about the route, and GPS error blurs the heading between them."""
LONGEST_GAP_S = 240.0
"""A longer silence, or stand, than any red: the vehicle parked."""
FASTEST_MPS = 70.0
SPIKE_M = 60.0
"""A point that leaves the line between its neighbours by this much, too fast, is an error."""
WINDOW_S = 6.0
"""Without speeds, standing shows over at least this long."""
WANDERS, CRAWL_MPS = 3.0, 1.5
"""Nine in ten points of a stand lie within so many jitters of another. The window is then long
enough for a crawl to outrun that."""
STRAIGHT_M = 80.0
"""Over a longer stretch, a street's bends would pass for GPS error."""
SAMPLE = 100_000
MOVING_MPS = 5.0
STUCK_SHARE = 0.2
"""A speed column that says zero this often on the move is not believed."""
ACCELERATION_MPS2, CRUISE_MPS = 2.0, 12.0
"""Of braking and moving off, to tell when a stop began and ended between two points."""


@dataclass(frozen=True)
class Fixes:
    """By trip and time."""

    trip: Ints
    place: Floats
    arrives: Floats
    leaves: Floats
    """The same as `arrives`, unless it stood."""

    def __getitem__(self, rows: Ints) -> Self:
        return type(self)(*(getattr(self, each.name).take(rows, axis=0) for each in fields(self)))

    def __len__(self) -> int:
        return len(self.trip)


def lengths(steps: Floats) -> Floats:
    return np.sqrt(steps[..., 0] ** 2 + steps[..., 1] ** 2)


def make_fixes(points: np.ndarray, place: Floats) -> Fixes:
    """`place` is each point's position in metres."""
    keys = pl.DataFrame({name: points[name] for name in ("vehicle", "time")})
    order = keys.select(pl.arg_sort_by(keys.columns, maintain_order=True)).to_series().to_numpy()
    columns = (keys["vehicle"].to_numpy(), keys["time"].to_numpy(), place, points["speed"])
    vehicle, time, place, speed = (each.take(order, axis=0) for each in columns)
    if not (sound := _sound(vehicle, time, place)).all():
        vehicle, time, place, speed = (
            each.compress(sound, axis=0) for each in (vehicle, time, place, speed)
        )
    del keys, columns, order
    elapsed, moved = np.diff(time), lengths(np.diff(place, axis=0))
    joined = (vehicle[1:] == vehicle[:-1]) & (elapsed < LONGEST_GAP_S)
    trip = np.append(0, np.cumsum(~joined))
    elapsed, moved = np.where(joined, elapsed, np.inf), np.where(joined, moved, 0)
    wander_m = WANDERS * _jitter_m(place, joined)
    stands = _standing(trip, time, place, speed, elapsed, moved, wander_m)

    # A stop ends where the vehicle moves on, even if no point caught it moving.
    stays = stands[1:] & stands[:-1] & joined & (moved < SPACING_M / 2 + wander_m / 2)
    mark = np.cumsum(np.where(stays, 0, moved)) // SPACING_M
    passes_mark = np.append(True, (np.diff(mark, prepend=0) > 0) | ~joined)
    first = np.flatnonzero(np.append(True, ~stays))
    last = np.append(first[1:], len(trip)) - 1
    kept = stands[first] | passes_mark[first]
    mean = (np.add.reduceat(place, first)[kept] / (last - first + 1)[kept, None]).astype(np.float32)
    first, last = first[kept], last[kept]
    edge = np.flatnonzero(joined & ~stays & (stands[1:] | stands[:-1]))
    unseen = np.zeros(len(joined))
    unseen[edge] = np.maximum(elapsed[edge] - _time_from_rest(moved[edge]), 0)
    arrives = time[first] - stands[first] * np.append(0, unseen * ~stands[:-1])[first]
    leaves = time[last] + stands[last] * np.append(unseen, 0)[last]
    return Fixes(trip[first], mean, arrives, leaves)


def _jitter_m(place: Floats, joined: Flags) -> float:
    """The GPS error that is new at each point, by how far points lie off their neighbours' line."""
    at = np.flatnonzero(joined[1:] & joined[:-1])
    at = at[:: len(at) // SAMPLE + 1]
    chord, step = place[at + 2] - place[at], place[at + 1] - place[at]
    off = np.abs(chord[:, 0] * step[:, 1] - chord[:, 1] * step[:, 0]) / (lengths(chord) + 1e-3)
    off = off[lengths(chord) < STRAIGHT_M]
    # Bends add to it, so the lower quartile is used. That of such an offset is 0.39 jitters.
    return float(np.quantile(off, 0.25)) / 0.39 if len(off) else 0.0


def _time_from_rest(metres: Floats) -> Floats:
    run_up = CRUISE_MPS**2 / (2 * ACCELERATION_MPS2)
    cruising = np.maximum(metres - run_up, 0) / CRUISE_MPS
    return np.sqrt(2 * np.minimum(metres, run_up) / ACCELERATION_MPS2) + cruising


def _sound(vehicle: np.ndarray, time: Floats, place: Floats) -> Flags:
    """Neither a repeat of a time nor a spike."""
    follows, elapsed = vehicle[1:] == vehicle[:-1], np.diff(time)
    moved = lengths(np.diff(place, axis=0))
    jumps = follows & (moved > np.maximum(FASTEST_MPS * elapsed, SPIKE_M))
    return ~np.append(False, follows & (elapsed == 0)) & ~(
        np.append(False, jumps) & np.append(jumps, False)
    )


def _standing(
    trip: Ints,
    time: Floats,
    place: Floats,
    speed: Floats,
    elapsed: Floats,
    moved: Floats,
    wander_m: float,
) -> Flags:
    """By the speeds where they are sound, in whatever unit, and else by the positions."""
    pace = moved / elapsed
    driving = np.flatnonzero((pace > MOVING_MPS) & (speed[1:] >= 0))[:SAMPLE]
    said = speed[1:][driving]
    stands, known = np.zeros((2, len(trip)), bool)
    if len(said) and np.mean(said == 0) < STUCK_SHARE:
        unit = np.median(said / pace[driving])
        known = (speed >= 0) & (speed < FASTEST_MPS * unit)
        stands = known & (speed < STANDING_MPS * unit)
    # A logger that writes by distance is silent while it stands.
    stands[:-1] |= np.isfinite(elapsed) & (elapsed > 2 * WINDOW_S) & (pace < 2 * STANDING_MPS)
    if not known.all():
        clock = np.append(0, np.cumsum(np.minimum(elapsed, LONGEST_GAP_S)))
        start, window_s = np.flatnonzero(~known), max(WINDOW_S, wander_m / CRAWL_MPS)
        end = np.minimum(np.searchsorted(clock, clock[start] + window_s - 0.01), len(trip) - 1)
        reach_m = np.maximum(STANDING_MPS * (time[end] - time[start]), wander_m)
        slow = lengths(place.take(end, axis=0) - place.take(start, axis=0)) < reach_m
        slow &= trip[start] == trip[end]
        opened, closed = (np.bincount(at[slow], minlength=len(trip) + 1) for at in (start, end + 1))
        stands |= (np.cumsum(opened - closed)[:-1] > 0) & ~known
    return stands
