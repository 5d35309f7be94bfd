"""Streets, junctions and paths as the plain values that the page's scripts draw."""

from collections import defaultdict
from typing import Any

import numpy as np
import shapely

from ptsjax.inputs.streets_file import MINOR, Street
from ptsjax.movement import Floats
from ptsjax.report.directions import angle_of, turn_name
from ptsjax.report.ground import Plane
from ptsjax.report.junctions import Junction, Member, driving_side

MARGIN_M = 1500.0
"""Streets are kept this far around the district, or a third of its size if that is more."""
MOST_VERTICES = 300_000
"""About 4 MB of the page. Past it the minor streets go first."""
DETAIL_M, STRAIGHT_M = 0.5, 5.0
"""What a street may lose as it is drawn, and how far it may bend under its name."""
SHORTEST_NAMED_M = 30.0
LONGEST_M, FAR = 200_000.0, 1e12
"""A longer street has a stray vertex, and no coordinate is farther."""


def _flat(points: Floats | None) -> list[float]:
    return [] if points is None else np.round(points, 1).ravel().tolist()


def streets_near(streets: list[Street], plane: Plane, points: Floats) -> list[Street]:
    """In metres, those around these points of the plane."""
    if not streets:
        return []
    starts = np.cumsum([0, *(len(street.points) for street in streets)])
    vertices = plane.metres(np.vstack([street.points for street in streets]).clip(-FAR, FAR))
    points = points if len(points) else vertices
    margin = max(MARGIN_M, np.ptp(points, axis=0).max() / 3)
    low, high = (each.reduceat(vertices, starts[:-1]) for each in (np.minimum, np.maximum))
    near = (high > points.min(axis=0) - margin) & (low < points.max(axis=0) + margin)
    near &= high - low < LONGEST_M
    return [
        streets[at]._replace(points=vertices[starts[at] : starts[at + 1]])
        for at in np.flatnonzero(near.all(axis=1))
    ]


def street_data(streets: list[Street]) -> dict[str, Any]:
    """The lines of each rank, and the straight stretches that can carry a name."""
    pieces = defaultdict(list)
    for street in streets:
        pieces[street.rank, street.name].append(shapely.linestrings(street.points))
    lines: list[list[list[float]]] = [[] for _ in range(MINOR + 1)]
    labels, vertices = [], 0
    for (rank, name), own in sorted(pieces.items(), key=lambda item: item[0][0]):
        if vertices > MOST_VERTICES:
            break
        # A map cuts a street at every junction, which leaves no piece long enough for its name.
        parts = shapely.get_parts(shapely.line_merge(shapely.multilinestrings(own)))
        for part in shapely.simplify(parts, DETAIL_M, preserve_topology=False):
            lines[rank].append(_flat(shapely.get_coordinates(part)))
            vertices += len(lines[rank][-1]) // 2
        stretches = []
        for part in shapely.simplify(parts, STRAIGHT_M, preserve_topology=False) if name else ():
            corners = shapely.get_coordinates(part)
            long = np.hypot(*np.diff(corners, axis=0).T) > SHORTEST_NAMED_M
            stretches += np.round(np.hstack([corners[:-1], corners[1:]])[long], 1).tolist()
        if stretches:
            labels.append({"name": name, "rank": rank, "stretches": stretches})
    return {"lines": lines, "labels": labels}


def layout_data(junctions: list[Junction], members: list[Member]) -> dict[str, Any]:
    movements: list[dict[str, Any]] = [{"id": member.id} for member in members]
    for movement, member in zip(movements, members, strict=True):
        if course := member.course:
            movement |= {
                "path": _flat(course.path),
                "bar": _flat(course.bar),
                "barAt": round(course.bar_m, 1),
            }
    for number, junction in enumerate(junctions):
        for leg in junction.legs:
            for index, angle in leg.turns.items():
                member = members[index]
                known = member.course and member.course.turn is not None
                turn = member.turn or (turn_name(angle) if known else "")
                movements[index] |= {
                    "junction": number,
                    "angle": round(angle),
                    "label": f"{member.approach or leg.name} {turn}".strip(),
                    "turnKnown": bool(known) or angle_of(member.turn) is not None,
                }
    return {
        "side": driving_side(junctions, members),
        "movements": movements,
        "junctions": [
            {
                "name": junction.name,
                "at": _flat(junction.centre),
                "oriented": junction.oriented,
                "legs": [
                    {
                        "name": leg.name,
                        "heading": round(leg.heading, 1),
                        "movements": list(leg.turns),
                        "bar": _flat(leg.bar),
                    }
                    for leg in junction.legs
                ],
            }
            for junction in junctions
        ],
    }


def paths_as_streets(members: list[Member]) -> list[Street]:
    return [Street(None, 2, member.course.path) for member in members if member.course]
