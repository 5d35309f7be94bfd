"""The made-up town of `ptsjax demo`, as a file in OpenStreetMap's format."""

from dataclasses import dataclass
from itertools import combinations
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pyproj
import shapely
from scipy.interpolate import CubicSpline

Place = tuple[float, float]
"""Metres east and north of the town's middle."""
TO_DEGREES = pyproj.Proj("+proj=tmerc +lon_0=-87.1 +lat_0=43.4 +ellps=WGS84")
"""It lies in Lake Michigan, so that nobody takes it for a real town."""
SNAP_M, STEP_M = 30.0, 25.0


@dataclass(frozen=True)
class Street:
    name: str
    through: list[Place]
    """An end near an earlier street joins it."""
    highway: str = "residential"
    lanes: int = 2
    kmh: int = 30


STREETS = [
    Street(
        "Market Street",
        [(-800, -130), (-560, -45), (-300, -2), (0, 0), (300, 20), (560, 100), (800, 220)],
        "primary",
        lanes=4,
        kmh=50,
    ),
    Street(
        "Mill Road",
        [(-70, -640), (5, -340), (0, 0), (0, 330), (50, 500), (120, 660)],
        "secondary",
        kmh=50,
    ),
    Street(
        "Station Road", [(-400, -12), (-425, 180), (-455, 340), (-590, 600)], "tertiary", kmh=50
    ),
    Street(
        "Orchard Way",
        [(-450, 320), (-230, 345), (0, 335), (200, 330), (330, 265), (385, 150), (410, 48)],
        "tertiary",
        kmh=50,
    ),
    Street("Quarry Lane", [(5, -340), (240, -345), (450, -410), (680, -400)], "tertiary", kmh=50),
    Street("Chapel Street", [(-205, 0), (-215, 170), (-225, 345), (-250, 520)]),
    Street("Weavers Row", [(-422, 165), (-215, 170), (-70, 165)]),
    Street("Pear Tree Walk", [(190, 8), (180, 170), (165, 335), (210, 500), (330, 560)]),
    Street("Glebe Close", [(180, 170), (70, 168)]),
    Street("Beacon Rise", [(325, 270), (450, 370), (600, 400)]),
    Street("Kiln Close", [(455, 372), (430, 490)]),
    Street("Tanners Lane", [(-205, 0), (-200, -180), (-250, -330), (-380, -430)]),
    Street("Ferry Street", [(-570, -48), (-520, -170), (-380, -200), (-200, -180), (8, -175)]),
    Street("Heron Close", [(-235, -300), (-110, -345)]),
    Street("Coopers Lane", [(190, 8), (205, -170), (215, -345), (200, -520)]),
    Street("Lantern Street", [(205, -170), (400, -150), (560, -70), (610, 20)]),
    Street("Slate Close", [(400, -150), (430, -280)]),
    Street("Larch Avenue", [(-435, 240), (-580, 210), (-700, 110)]),
]
SIGNALS = [
    ("Market Street", "Station Road"),
    ("Market Street", "Mill Road"),
    ("Market Street", "Orchard Way"),
    ("Mill Road", "Quarry Lane"),
]
ARROWS_AT, ARROWS = ("Market Street", "Mill Road"), "left;through|through;right"
CROSSING = ("Market Street", (660, 146))
"""A signal for pedestrians, which never turns red."""


def write_map(path: Path) -> dict[tuple[str, str], str]:
    """Returns the node of each of `SIGNALS`."""
    lines: dict[str, shapely.LineString] = {}
    for street in STREETS:
        lines[street.name] = _curve(street.through, list(lines.values()))
    meetings = _meetings(lines)
    line = lines[CROSSING[0]]
    crossing = line.interpolate(line.project(shapely.Point(CROSSING[1]))).coords[0]
    ways = {
        name: _nodes(
            line,
            [place for pair, place in meetings.items() if name in pair]
            + [crossing] * (name == CROSSING[0]),
        )
        for name, line in lines.items()
    }
    places = dict.fromkeys(place for way in ways.values() for place in way)
    ids = {place: str(number) for number, place in enumerate(places, 1)}
    tags = {meetings[pair]: {"highway": "traffic_signals"} for pair in SIGNALS}
    tags[crossing] = {"highway": "traffic_signals", "crossing": "traffic_signals"}
    osm = ElementTree.Element("osm", version="0.6", generator="ptsjax")
    osm.append(ElementTree.Comment(" A made-up town. This is not OpenStreetMap's data. "))
    for place, number in ids.items():
        lon, lat = (f"{degrees:.7f}" for degrees in TO_DEGREES(*place, inverse=True))
        _tag(ElementTree.SubElement(osm, "node", id=number, lat=lat, lon=lon), tags.get(place, {}))
    stretches = [
        stretch
        for street in STREETS
        for stretch in _stretches(street, ways[street.name], meetings[ARROWS_AT])
    ]
    for index, (nodes, about) in enumerate(stretches, 1):
        way = ElementTree.SubElement(osm, "way", id=str(index))
        way.extend(ElementTree.Element("nd", ref=ids[place]) for place in nodes)
        _tag(way, about)
    ElementTree.indent(osm, " ")
    path.write_bytes(ElementTree.tostring(osm, "utf-8", xml_declaration=True) + b"\n")
    return {pair: ids[meetings[pair]] for pair in SIGNALS}


def _stretches(
    street: Street, nodes: list[Place], arrows_at: Place
) -> list[tuple[list[Place], dict[str, str]]]:
    """A way's arrows hold at its end, so the street that has them is cut there."""
    tags = {
        "highway": street.highway,
        "name": street.name,
        "lanes": str(street.lanes),
        "maxspeed": str(street.kmh),
    }
    if street.name != ARROWS_AT[0]:
        return [(nodes, tags)]
    cut = nodes.index(arrows_at)
    return [
        (nodes[cut - 1 : cut + 1], tags | {"turn:lanes:forward": ARROWS}),
        (nodes[cut : cut + 2], tags | {"turn:lanes:backward": ARROWS}),
        (nodes[:cut], tags),
        (nodes[cut + 1 :], tags),
    ]


def _tag(element: ElementTree.Element, tags: dict[str, str]) -> None:
    element.extend(ElementTree.Element("tag", k=key, v=value) for key, value in tags.items())


def _curve(through: list[Place], earlier: list[shapely.LineString]) -> shapely.LineString:
    places = np.array(through, float)
    for end in (0, -1):
        tip = shapely.Point(places[end])
        for line in earlier:
            if line.distance(tip) < SNAP_M:
                places[end] = line.interpolate(line.project(tip)).coords[0]
                break
    along_m = np.append(0, np.cumsum(np.linalg.norm(np.diff(places, axis=0), axis=1)))
    steps_m = np.linspace(0, along_m[-1], round(along_m[-1] / STEP_M))
    return shapely.LineString(CubicSpline(along_m, places, bc_type="natural")(steps_m))


def _meetings(lines: dict[str, shapely.LineString]) -> dict[tuple[str, str], Place]:
    """Where each two streets meet. Three that meet share one place."""
    meetings: dict[tuple[str, str], Place] = {}
    for one, other in combinations(lines, 2):
        if lines[one].distance(lines[other]) < 1:
            place = shapely.shortest_line(lines[one], lines[other]).coords[0]
            near = (each for each in meetings.values() if np.hypot(*np.subtract(each, place)) < 5)
            meetings[one, other] = next(near, place)
    return meetings


def _nodes(line: shapely.LineString, needed: list[Place]) -> list[Place]:
    clear = shapely.MultiPoint(needed).buffer(STEP_M / 2)
    bends = [at for at in line.simplify(0.3).coords if not clear.contains(shapely.Point(at))]
    return sorted({*bends, *needed}, key=lambda place: line.project(shapely.Point(place)))
