"""The movements that wait at one stop line, and every trip that reaches it, whatever its turn."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from ptsjax.errors import NoEstimateError
from ptsjax.inputs.geometry import ON_PATH_M, Approach
from ptsjax.inputs.headings import against_path
from ptsjax.inputs.junctions import linked
from ptsjax.inputs.study import Study
from ptsjax.inputs.trips import Trips, in_order, make_trips
from ptsjax.movement import Floats, Ints

ABREAST_M = 12.0
"""Stop bars of one approach are staggered by less than this."""
PARALLEL = np.cos(np.radians(25))
LANE_ZONE_M = (-30.0, -2.0)
"""Here vehicles are in the lane of their turn, and have not begun it."""
ACROSS_NOISE_M = 3.0
"""Of one trip's position across the road: GPS error, and its choice of lane."""
DRAWN_NOISE_M = 2.0
"""Of a path, which may follow any of its lanes or the road's centre line."""


@dataclass(frozen=True)
class Stream:
    """The trips of one turn."""

    movement: int | None
    """None for a turn that the study does not list."""
    trips: Trips
    lanes: int
    across_m: float = 0.0
    ahead_m: float = 0.0
    """The middle of its lanes and its stop bar: to the left, and ahead, of the first movement's."""


def find_approaches(study: Study) -> list[list[int]]:
    """Movements whose stop bars are abreast, or that name one lane group."""
    first: dict[str, int] = {}
    pairs = [
        (first.setdefault(keys.lane_group, index), index)
        for index, keys in enumerate(study.movements)
        if keys.lane_group
    ]
    if paths := study.approaches:
        bars = np.array([path.origin * paths[0].scale for path in paths.values()])
        pairs += [
            (one, other)
            for one, other in KDTree(bars).query_pairs(2 * ON_PATH_M)
            if _heading(paths[one]) @ _heading(paths[other]) > PARALLEL
            and np.all(np.abs(_offset(paths[one], paths[other])) < (ABREAST_M, ON_PATH_M))
        ]
    return linked(len(study.movements), pairs)


def _heading(path: Approach) -> Floats:
    step = np.diff(path.locate(np.array([-20.0, -1.0]), np.zeros(2)))[:, 0]
    return step / np.linalg.norm(step)


def _offset(path: Approach, other: Approach) -> tuple[float, float]:
    """How far ahead of one stop bar the other lies, and how far to its left."""
    bars = [np.ravel(each.locate(np.zeros(1), np.zeros(1))) for each in (path, other)]
    east, north = np.array(path.metres(*other.origin)) + bars[1] - bars[0]
    ahead = _heading(path)
    return east * ahead[0] + north * ahead[1], north * ahead[0] - east * ahead[1]


def find_streams(study: Study, trips: dict[int, Trips]) -> list[Stream]:
    """The listed movements first, then whoever else reaches their stop line."""
    lanes = {index: study.movements[index].lanes for index in trips}
    if not study.approaches or not trips:
        return [Stream(index, each, lanes[index]) for index, each in trips.items()]
    paths = study.approaches
    origin = paths[next(iter(trips))]

    def placed(index: int, points: np.ndarray, own: Trips, listed: bool) -> Stream:
        ahead_m, left_m = _offset(origin, paths[index])
        across = _across(points, own)
        weight = len(across) + listed * (ACROSS_NOISE_M / DRAWN_NOISE_M) ** 2
        across_m = left_m + across.sum() / max(weight, 1)
        return Stream(
            index if listed else None, own, lanes[index] if listed else 1, across_m, ahead_m
        )

    streams = [
        placed(index, study.feed.store.arriving(index)[0], own, True)
        for index, own in trips.items()
    ]
    straightest = max(trips, key=lambda index: _straightness(paths[index]))
    points = in_order(study.feed.store.arriving(straightest)[0]).copy()
    # Who turns round has left the path, on the side of the oncoming lanes.
    back = against_path(points, paths[straightest])
    points["beside"][back] = np.copysign(2 * ON_PATH_M, np.sum(np.sign(points["beside"][back])))
    try:
        everyone = make_trips(
            points, _cut_at_bar(paths[straightest]), study.feed.units.get("speed")
        )
    except NoEstimateError:  # the other turns then count as unseen vehicles
        return streams
    others = chosen_trips(everyone, ~np.any([among(everyone, own) for own in trips.values()], 0))
    side = _exit_side(points, others)
    return streams + [
        placed(straightest, points, chosen_trips(others, side == each), False)
        for each in np.unique(side[side != 0])
    ]


def _straightness(path: Approach) -> float:
    step = np.diff(path.locate(np.array([0.0, 60.0]), np.zeros(2)))[:, 0]
    return float(step @ _heading(path))


def _cut_at_bar(path: Approach) -> Approach:
    """Every trip that reaches the end of such a path has driven it."""
    along = np.append(path.along[path.along < 0], [0.0, 1.0])
    return replace(path, along=along, vertices=np.transpose(path.locate(along, 0 * along)))


def chosen_trips(trips: Trips, keep: np.ndarray) -> Trips:
    tracks = trips.tracks.select(keep[trips.tracks.trip])
    return replace(trips, tracks=tracks, vehicle=trips.vehicle[keep])


def _trip_at(trips: Trips, vehicle: np.ndarray, time: Floats, slack_s: float = 0.0) -> Ints:
    """The trip that each vehicle is on at each time, or -1."""
    tracks, count = trips.tracks, len(trips.vehicle)
    if not count:
        return np.full(len(time), -1)
    # Complex numbers sort by their real part first, so one search finds vehicle and time.
    known, rank = np.unique(trips.vehicle, return_inverse=True)
    starts = rank + 1j * tracks.time[tracks.first]
    order = np.argsort(starts, kind="stable")
    asked = np.searchsorted(known, vehicle) + 1j * time
    trip = order[np.maximum(np.searchsorted(starts[order], asked, "right") - 1, 0)]
    during = (time >= tracks.time[tracks.first][trip]) & (
        time <= tracks.time[tracks.last][trip] + slack_s
    )
    return np.where((trips.vehicle[trip] == vehicle) & during, trip, -1)


def among(trips: Trips, others: Trips) -> np.ndarray:
    """Whether each trip is also one of the others."""
    rows = np.isin(trips.vehicle, others.vehicle)[trips.tracks.trip]
    trip = trips.tracks.trip[rows]
    shared = _trip_at(others, trips.vehicle[trip], trips.tracks.time[rows]) >= 0
    return np.bincount(trip, shared, len(trips.vehicle)) > 0


def _across(points: np.ndarray, trips: Trips) -> Floats:
    """Each trip's mean position to the left of the path, where it shows one near the bar."""
    near = (points["distance"] > LANE_ZONE_M[0]) & (points["distance"] < LANE_ZONE_M[1])
    points = points.compress(near & (np.abs(points["beside"]) <= ON_PATH_M))
    trip = _trip_at(trips, points["vehicle"], points["time"])
    count = np.bincount(trip[trip >= 0])
    return (np.bincount(trip[trip >= 0], points["beside"][trip >= 0]) / np.maximum(count, 1))[
        count > 0
    ]


def _exit_side(points: np.ndarray, trips: Trips) -> Ints:
    """1 where a trip leaves to the left of the path, -1 to the right, and 0 if it is not seen."""
    points = points.compress(np.abs(points["beside"]) > ON_PATH_M)
    trip = _trip_at(trips, points["vehicle"], points["time"], slack_s=30.0)
    after = (trip >= 0) & (
        points["time"] > np.append(trips.tracks.time[trips.tracks.last], 0)[trip]
    )
    side = np.bincount(trip[after], np.sign(points["beside"][after]), len(trips.vehicle))
    return np.sign(side).astype(np.int64)
