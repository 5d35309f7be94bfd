"""One movement's points as clean tracks: sorted, split into trips, and only those that drove it."""

from collections import Counter
from dataclasses import dataclass, field, replace

import numpy as np
import polars as pl

from ptsjax.errors import NoEstimateError
from ptsjax.inputs.geometry import ON_PATH_M, Approach
from ptsjax.inputs.headings import on_own_leg
from ptsjax.inputs.loggers import fill_waits, on_foot, stale_points
from ptsjax.inputs.speeds import check_speeds
from ptsjax.movement import Flags, Floats, Ints, Tracks

UPSTREAM_M = 20.0
ENDS_AT_BAR_M = 10.0
VISIT_S = 600
EXIT_M = 45.0
"""By this far past the bar, the exits of a junction have parted."""
TURNING_MPS = 15.0
"""Nobody averages more while turning round."""
ELSEWHERE, AGAINST = "never on the approach", "drives the other way"


@dataclass(frozen=True)
class Trips:
    tracks: Tracks
    vehicle: np.ndarray
    """Each trip's hashed id."""
    dropped_rows: Counter[str]
    dropped_trips: Counter[str]
    speed_unit: str | None
    mended: dict[str, float] = field(default_factory=dict)
    """What checking the tracks against themselves found."""
    stop_bar_m: float = 0.0
    """How far downstream of the drawn stop bar their distances start."""

    def from_bar(self, stop_bar_m: float) -> Tracks:
        """The tracks, measured from this far downstream of the drawn stop bar."""
        shift = self.stop_bar_m - stop_bar_m
        return replace(self.tracks, distance=self.tracks.distance + shift) if shift else self.tracks


def make_trips(
    points: np.ndarray, approach: Approach | None, speed_unit: str | None, stop_bar_m: float = 0.0
) -> Trips:
    points = on_own_leg(in_order(points), approach) if approach else in_order(points)
    vehicle, time = points["vehicle"], points["time"]
    distance, beside, speed = (
        points[name].astype(float) for name in ("distance", "beside", "speed")
    )
    if stop_bar_m:
        distance -= stop_bar_m
        if approach:
            # A path that was drawn to end at the stop bar still does, and keeps its run-out.
            along = approach.along - stop_bar_m
            if approach.past_bar_m < ENDS_AT_BAR_M:
                along[-2] = min(along[-2], approach.past_bar_m)
            approach = replace(approach, along=along)
    rows = Counter[str]()
    repeats = _follows(vehicle) & (np.diff(time, prepend=np.nan) == 0)
    if np.sum(repeats & (np.abs(np.diff(distance, prepend=np.nan)) > 3)) > max(
        0.15 * len(time), 10
    ):
        raise NoEstimateError(
            "Vehicles are in several places at the same time. The times were rounded (a "
            "spreadsheet drops seconds and digits) or the id column does not tell vehicles apart. "
            "Check the export."
        )
    keep = np.flatnonzero(~repeats)
    spikes = _spikes(vehicle[keep], time[keep], distance[keep]) & (
        np.abs(beside[keep]) <= ON_PATH_M
    )
    rows.update(
        {"repeated time": int(repeats.sum()), "position jumps and returns": int(spikes.sum())}
    )
    keep = keep[~spikes]
    vehicle, time, distance, beside, speed = (
        column[keep] for column in (vehicle, time, distance, beside, speed)
    )

    gap, moved = np.diff(time, prepend=-np.inf), np.diff(distance, prepend=np.nan)
    on_path = np.abs(beside) <= ON_PATH_M
    new_visit = ~_follows(vehicle) | (gap > VISIT_S) | ((gap > 240) & (np.abs(moved) > 30))
    turned_back = (moved < -50) & ((on_path & np.roll(on_path, 1)) | (gap > 45))
    # Back on the approach after leaving by the exit: it has turned round.
    side = np.where(on_path, (distance > EXIT_M).astype(int) - (distance < -UPSTREAM_M), 0)
    last_side = side[
        np.maximum.accumulate(np.where((side != 0) | new_visit, np.arange(len(side)), 0))
    ]
    trip = np.cumsum(new_visit | turned_back | ((side < 0) & (np.roll(last_side, 1) > 0))) - 1
    reasons, wanted = _judge(trip, time, distance, beside, approach)
    # Driving against the path breaks a visit into pieces, which count as one dropped trip.
    visit = (np.cumsum(new_visit) - 1)[np.flatnonzero(np.diff(trip, prepend=-1))]
    against = np.bincount(visit)[visit] > 1
    dropped = Counter(
        {reason: len(np.unique(visit[failed & ~against])) for reason, failed in reasons.items()}
    )
    good = ~np.any(list(reasons.values()), axis=0)
    dropped[AGAINST] += len(np.setdiff1d(visit[against], visit[good]))
    kept = wanted & good[trip]
    rows["off the path"] = int(np.sum(~wanted & good[trip]))
    tracks = Tracks(trip, time, distance, speed).select(kept)
    trips = Trips(tracks, vehicle[kept][tracks.first], +rows, +dropped, None, stop_bar_m=stop_bar_m)
    return _mended(trips, beside[kept], np.cumsum(~kept)[kept], speed_unit)


def _mended(trips: Trips, beside: Floats, skipped: Ints, speed_unit: str | None) -> Trips:
    """The tracks checked against themselves. `skipped` counts the points dropped before each."""
    stale = stale_points(trips.tracks, beside)
    tracks = trips.tracks.select(~stale) if stale.any() else trips.tracks
    speeds = check_speeds(tracks, speed_unit)
    tracks = replace(tracks, speed=speeds.mps)
    walks = on_foot(tracks)
    drives = ~walks[tracks.trip]
    tracks, hidden_m = fill_waits(
        tracks.select(drives) if walks.any() else tracks,
        np.diff(skipped[~stale][drives]) == 0,
        bool(stale.any()),
    )
    found = {
        "trips_with_wrong_speeds": speeds.wrong_trips,
        "speed_ratio": round(speeds.ratio or 0, 3),
        "silent_waits": len(hidden_m),
        "silent_wait_m": round(float(np.median(hidden_m)), 1) if len(hidden_m) else 0,
    }
    return Trips(
        tracks,
        trips.vehicle[~walks],
        trips.dropped_rows + Counter({"stale position": int(stale.sum())}),
        trips.dropped_trips + Counter({"on foot": int(walks.sum())}),
        speeds.unit,
        {name: value for name, value in found.items() if value},
        trips.stop_bar_m,
    )


def _follows(vehicle: np.ndarray) -> Flags:
    return np.append(False, vehicle[1:] == vehicle[:-1])[: len(vehicle)]


def in_order(points: np.ndarray) -> np.ndarray:
    """By vehicle and time, whatever the files' order. Files that come so already skip the sort."""
    follows = _follows(points["vehicle"])
    heads = pl.Series(points["vehicle"][~follows])
    if heads.n_unique() == len(heads) and np.all(np.diff(points["time"])[follows[1:]] > 0):
        return points
    keys = pl.DataFrame({name: points[name] for name in ("vehicle", "time", "distance", "speed")})
    order = keys.select(pl.arg_sort_by(keys.columns, maintain_order=True))
    return points.take(order.to_series().to_numpy())


def _spikes(vehicle: np.ndarray, time: Floats, distance: Floats) -> Flags:
    """Points that lie far outside the span between their two neighbours."""
    inner = (
        _follows(vehicle)
        & np.roll(_follows(vehicle), -1)
        & (np.roll(time, -1) - np.roll(time, 1) < 65)
    )
    before, after = np.roll(distance, 1), np.roll(distance, -1)
    outside = np.maximum(distance - np.maximum(before, after), np.minimum(before, after) - distance)
    return inner & (outside > 30) & (after > before - 30)


def _leaps(trip: Ints, time: Floats, distance: Floats, beside: Floats, approach: Approach) -> Flags:
    """Trips that went from one leg of a U-turn to the other without driving round it."""
    at = np.flatnonzero((distance[:-1] < 0) & (distance[1:] >= 0) & (np.diff(trip) == 0))
    before, after = (np.array(approach.locate(distance[k], beside[k])) for k in (at, at + 1))
    detour_m = distance[at + 1] - distance[at] - np.hypot(*(after - before))
    leap = detour_m > TURNING_MPS * (time[at + 1] - time[at]) + 2 * ON_PATH_M
    trips = np.arange(trip.max(initial=-1) + 1)
    return np.isin(trips, np.setdiff1d(trip[at[leap]], trip[at[~leap]]))


def _judge(
    trip: Ints, time: Floats, distance: Floats, beside: Floats, approach: Approach | None
) -> tuple[dict[str, Flags], Flags]:
    """For each reason, the trips dropped for it; and the points to keep of the others."""
    trips, point = int(trip.max(initial=-1)) + 1, np.arange(len(trip))
    starts, on_path = np.flatnonzero(np.diff(trip, prepend=-1)), np.abs(beside) <= ON_PATH_M

    def most(values: np.ndarray, where: Flags | bool, missing: float) -> Floats:
        return (
            np.maximum.reduceat(np.where(where, values, missing), starts) if trips else np.empty(0)
        )

    last_upstream = most(point, on_path & (distance < (-UPSTREAM_M if approach else 0)), -1)
    turned = unseen = np.zeros(trips, bool)
    wanted = on_path
    if approach:
        later = point > last_upstream[trip]
        exit_m = min(EXIT_M, max(approach.past_bar_m, 25))
        first_exit = -most(-point, later & on_path & (distance > exit_m), -np.inf)
        # A short cut meets the path again, without having passed the stop bar.
        exits = first_exit < -most(-point, later & (np.abs(beside) > 2 * ON_PATH_M), -np.inf)
        leaves = most(point, later & ~on_path, -1) >= 0
        ends_at_bar = approach.past_bar_m < ENDS_AT_BAR_M
        reaches_bar = most(distance, later & (distance < 2 * EXIT_M), -np.inf) > -UPSTREAM_M
        turned = leaves & ~exits & ~(ends_at_bar & reaches_bar)
        turned |= _leaps(trip, time, distance, beside, approach)
        # Where the feed is cut at the junction nobody's exit shows, and every trip is taken.
        # Only those who drive up to it can tell: others turned off, or come the other way.
        last_m = np.append(distance, -np.inf)[most(point, on_path, -1).astype(int)]
        arrives = exits | (last_m > np.maximum(distance[starts], -3 * UPSTREAM_M))
        shown = (exits | leaves)[(last_upstream >= 0) & arrives]
        unseen = ~exits & ~leaves & (not ends_at_bar and len(shown) > 0 and shown.mean() > 0.3)
        wanted = on_path & (distance >= approach.along[0])
    first, last = -most(-point, wanted, -len(trip)), most(point, wanted, -1)
    first_m, final_m = np.append(distance, 0)[np.array([first, last], int)]
    progress = final_m - first_m
    furthest = most(distance, wanted, -np.inf)
    tests = {
        ELSEWHERE: last_upstream < 0,
        AGAINST: progress < -UPSTREAM_M,
        "turns off the path": turned,
        "a single point": last <= first,
        "parked": (progress < 10) & (furthest < -60),
        "exit not seen": unseen,
    }
    taken = np.zeros(trips, bool)
    for reason, failed in tests.items():
        tests[reason], taken = failed & ~taken, taken | failed
    # One that turned round on the approach starts where it did so.
    lowest = -most(-distance, wanted, -np.inf)
    turn = most(point, wanted & (distance == lowest[trip]), -1)
    started = (point >= turn[trip]) | (lowest > first_m - 50)[trip]
    # One that turned round past the junction ends where it did so.
    peak = most(point, wanted & (distance == furthest[trip]), -1)
    returns = (furthest > EXIT_M) & (final_m < furthest - 2 * ON_PATH_M) & (peak > turn)
    return tests, wanted & started & ((point <= peak[trip]) | ~returns[trip])
