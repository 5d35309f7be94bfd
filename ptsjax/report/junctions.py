"""Which movements meet at one junction, and on which of its legs each arrives."""

from collections import defaultdict
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ptsjax.inputs.junctions import CENTRE_M, ONE_CENTRE_M
from ptsjax.movement import Floats
from ptsjax.report import directions
from ptsjax.report.ground import Course, unit, wrapped

SAME_LEG = 20.0
"""Degrees between headings. Streets seldom meet at a sharper angle."""
SLIP_LANE = 75.0
"""As far as a lane may have bent away from the approach whose name it has."""
OTHER_SIDE_M = 1.5
"""An exit this far beside its leg's stop bar is in other lanes, and not on one centre line."""


class Member(NamedTuple):
    id: str
    intersection: str | None
    approach: str | None
    turn: str | None
    course: Course | None

    @property
    def angle(self) -> float:
        """The path's turn, unless it shows too little of the one that is stated."""
        stated, drawn = directions.angle_of(self.turn), self.course.turn if self.course else None
        if drawn is None:
            return stated or 0.0
        if stated and abs(drawn) < directions.STRAIGHT:
            return float(np.copysign(45, stated))
        return drawn


@dataclass(frozen=True)
class Leg:
    name: str
    heading: float
    turns: dict[int, float]
    """The angle of each of its movements, from the driver's left to right."""
    bar: Floats | None = None


@dataclass(frozen=True)
class Junction:
    name: str
    legs: list[Leg]
    centre: Floats | None
    oriented: bool
    """The legs point where they do on the ground."""

    @property
    def members(self) -> list[int]:
        return [index for leg in self.legs for index in leg.turns]


def find_junctions(members: list[Member]) -> list[Junction]:
    """A movement with neither an intersection nor a path belongs to none."""
    groups = defaultdict(list)
    for index, name in enumerate(_junction_names(members)):
        if name is not None:
            groups[name].append(index)
    return [
        (_on_the_ground if members[own[0]].course else _from_words)(name, own, members)
        for name, own in groups.items()
    ]


def _junction_names(members: list[Member]) -> list[str | None]:
    names = [member.intersection or None for member in members]
    courses = [member.course for member in members if member.course]
    if all(names) or not courses:
        return names
    from scipy.sparse.csgraph import connected_components
    from scipy.spatial import KDTree

    middles = np.array([each.bar + CENTRE_M * unit(each.heading) for each in courses])
    tree = KDTree(middles)
    near = tree.sparse_distance_matrix(tree, ONE_CENTRE_M, output_type="coo_matrix")
    near.data[:] = 1
    clusters = connected_components(near, directed=False)[1]
    named, taken = np.array([name is not None for name in names]), set(names)
    for cluster in np.unique(clusters[~named]):
        keyed, bare = (np.flatnonzero((clusters == cluster) & kind) for kind in (named, ~named))
        made = f"Signal at {members[bare[0]].id}"
        while made in taken:
            made += "'"
        for index in bare:
            gaps = np.hypot(*(middles[keyed] - middles[index]).T)
            names[index] = names[keyed[gaps.argmin()]] if len(keyed) else made
    return names


def _left_to_right(turns: dict[int, float]) -> dict[int, float]:
    return dict(sorted(turns.items(), key=lambda turn: -turn[1]))


def _bend(member: Member) -> tuple[float, float]:
    return abs(directions.angle_of(member.turn) or 0), abs(member.angle)


def _bundles(courses: dict[int, Course], members: list[Member]) -> list[list[int]]:
    """The movements of each leg, the straightest first."""
    bundles: list[list[int]] = []
    for index in sorted(courses, key=lambda index: _bend(members[index])):
        for bundle in bundles:
            named_alike = members[index].approach == (members[bundle[0]].approach or "")
            gap = abs(wrapped(courses[index].heading - courses[bundle[0]].heading))
            if gap < (SLIP_LANE if named_alike else SAME_LEG):
                bundle.append(index)
                break
        else:
            bundles.append([index])
    return sorted(bundles, key=min)


def _on_the_ground(name: str, own: list[int], members: list[Member]) -> Junction:
    courses = {index: course for index in own if (course := members[index].course)}
    bundles = _bundles(courses, members)
    headings = [courses[bundle[0]].heading for bundle in bundles]
    points = 4 if len(set(map(directions.approach_name, headings))) == len(headings) else 8
    legs, weights, pulls = [], np.zeros((2, 2)), np.zeros(2)
    for bundle, heading in zip(bundles, headings, strict=True):
        # A slip lane has made part of its turn before its stop bar.
        made = {index: wrapped(courses[index].heading - heading) for index in bundle}
        bar = np.mean([courses[index].bar for index in bundle if abs(made[index]) < SAME_LEG], 0)
        stated = dict.fromkeys(filter(None, (members[index].approach for index in bundle)))
        label = " / ".join(stated) or directions.approach_name(heading, points)
        turns = {index: members[index].angle + made[index] for index in bundle}
        legs.append(Leg(label, heading, _left_to_right(turns), bar))
        # The centre is where the legs' lines meet; parallel ones leave it ahead of their bars.
        ahead = unit(heading)
        weight = np.eye(2) - 0.9 * np.outer(ahead, ahead)
        weights, pulls = weights + weight, pulls + weight @ (bar + CENTRE_M * ahead)
    return Junction(name, legs, np.linalg.solve(weights, pulls), True)


def _from_words(name: str, own: list[int], members: list[Member]) -> Junction:
    bundles: defaultdict[float | str, list[int]] = defaultdict(list)
    for index in own:
        heading = directions.heading_of(members[index].approach)
        bundles[members[index].approach or "" if heading is None else heading].append(index)
    oriented = not any(isinstance(key, str) for key in bundles)
    legs = [
        Leg(
            members[bundle[0]].approach or "",
            float(key) if oriented else 90 + 360 * place / max(len(bundles), 4),
            _left_to_right({index: members[index].angle for index in bundle}),
        )
        for place, (key, bundle) in enumerate(bundles.items())
    ]
    return Junction(name, legs, None, oriented)


def driving_side(junctions: list[Junction], members: list[Member]) -> int:
    """1 for left-hand traffic, -1 for right-hand, and 0 where the paths do not show it."""
    votes = 0.0
    for junction in junctions:
        courses = [course for index in junction.members if (course := members[index].course)]
        for leaving in courses:
            for arriving in courses if leaving.turn is not None else ():
                back = leaving.heading + (leaving.turn or 0) + 180
                if abs(wrapped(back - arriving.heading)) < SAME_LEG:
                    beside = (arriving.bar - leaving.exit) @ unit(back + 90)
                    votes += np.sign(beside) * (abs(beside) > OTHER_SIDE_M)
    return int(np.sign(votes))
