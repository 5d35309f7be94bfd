"""OpenStreetMap's ways, cut into links at junctions and signals."""

from array import array
from pathlib import Path

import numpy as np

from ptsjax.errors import InputError
from ptsjax.maps import osm_tags
from ptsjax.maps.network import OSM_CREDIT, Link, Network, Signal, check_links, rank_of
from ptsjax.maps.osm_tags import FORWARD, Tags
from ptsjax.movement import Ints

PER_DEGREE, UNPLACED = 1e7, 2**31 - 1
"""How osmium holds a coordinate, and one that it does not know."""
_SIGNALS = (
    ("highway", "traffic_signals"),
    ("crossing", "traffic_signals"),
    ("crossing:signals", "yes"),
)
_WANTED = ("highway", "name", "ref", "junction", "oneway")


def read_osm(path: Path, kind: str) -> Network:
    """`kind` is osmium's name for the format."""
    import osmium

    try:
        ways, nodes, signals = _read_ways(path, kind)
        _place_the_rest(path, kind, nodes)
    except (RuntimeError, ValueError, osmium.InvalidLocationError) as error:
        raise InputError(
            f"{path.name}: it cannot be read as OpenStreetMap: {str(error)[:200]}. Was it cut "
            "short?"
        ) from None
    if ways and (nodes[:, 2] == UNPLACED).all():
        raise InputError(f"{path.name}: its ways come without their nodes. Export those too.")
    return Network(path.name, _links(path, ways, nodes, signals), True, attribution=OSM_CREDIT)


def _read_ways(path: Path, kind: str) -> tuple[list[Tags], Ints, dict[int, Tags]]:
    """The roads' tags; a row of way, id, x and y for each of their nodes; the signals by node."""
    import osmium
    from osmium.filter import TagFilter

    roads, lights = TagFilter(*(("highway", each) for each in osm_tags.ROADS)), TagFilter(*_SIGNALS)
    roads.enable_for(osmium.osm.WAY)
    lights.enable_for(osmium.osm.NODE)
    reader = (
        # An absolute path, since osmium would download a name that looks like an address.
        osmium.FileProcessor(
            osmium.io.File(str(path.resolve()), kind), osmium.osm.NODE | osmium.osm.WAY
        )
        .with_locations()
        .with_filter(lights)
        .with_filter(roads)
    )
    ways: list[Tags] = []
    signals: dict[int, Tags] = {}
    nodes, seen = array("q"), set()
    for item in reader:
        if isinstance(item, osmium.osm.Node):
            signals[item.id] = dict(item.tags)
        elif isinstance(item, osmium.osm.Way) and item.id not in seen:
            seen.add(item.id)  # merged extracts repeat the ways on their border
            if item.tags.get("area") == "yes":
                continue
            for node in item.nodes:
                nodes.extend((len(ways), node.ref, node.x, node.y))
            ways.append(
                {k: v for k, v in item.tags if k in _WANTED or "lanes" in k or "oneway:" in k}
            )
            check_links(path.name, len(ways))
    return ways, np.array(nodes, np.int64).reshape(-1, 4), signals


def _place_the_rest(path: Path, kind: str, nodes: Ints) -> None:
    """osmium's index misses nodes that follow their ways, as Overpass writes them, and those with
    the negative ids of an editor. Nodes beyond an extract's edge are not worth this slow pass."""
    import osmium

    missing = nodes[:, 2] == UNPLACED
    if not missing.any() or not (missing.mean() > 0.5 or (nodes[missing, 1] < 0).any()):
        return
    wanted = set(nodes[missing, 1].tolist())
    found = {
        node.id: (node.location.x, node.location.y)
        for node in osmium.FileProcessor(osmium.io.File(str(path.resolve()), kind), osmium.osm.NODE)
        if isinstance(node, osmium.osm.Node) and node.id in wanted
    }
    nodes[missing, 2:] = [found.get(each, (UNPLACED,) * 2) for each in nodes[missing, 1].tolist()]


def _links(path: Path, ways: list[Tags], nodes: Ints, signals: dict[int, Tags]) -> list[Link]:
    way, ids, places = nodes[:, 0], nodes[:, 1], nodes[:, 2:] / PER_DEGREE
    placed = (np.abs(places[:, 0]) <= 180) & (np.abs(places[:, 1]) <= 90)
    joined = (way[1:] == way[:-1]) & placed[1:] & placed[:-1]
    leads, follows = np.append(joined, False)[: len(ids)], np.append(False, joined)[: len(ids)]
    _, which, uses = np.unique(ids, return_inverse=True, return_counts=True)
    cuts = (uses[which] > 1) | np.isin(ids, list(signals)) | ~leads | ~follows
    firsts, lasts = np.flatnonzero(cuts & leads), np.flatnonzero(cuts & follows)
    links: list[Link] = []
    for first, last in zip(firsts.tolist(), lasts.tolist(), strict=True):
        tags = ways[way[first]]
        allowed = osm_tags.directions(tags)
        both = (osm_tags.FORWARD, osm_tags.BACKWARD)
        for direction in both if osm_tags.has_contraflow(tags) else allowed:
            step = 1 if direction == FORWARD else -1
            start, end = (int(ids[first]), int(ids[last]))[::step]
            lanes, arrows = osm_tags.lanes_of(tags, direction) if direction in allowed else (1, ())
            signal = Signal.NONE
            if end in signals:
                signal = osm_tags.signal_of(signals[end], direction, len(allowed) == 1)
            links.append(
                Link(
                    str(start),
                    str(end),
                    places[first : last + 1][::step],
                    tags.get("name") or tags.get("ref"),
                    rank_of(tags["highway"]),
                    lanes,
                    signal,
                    tags["highway"] in osm_tags.ASIDE or direction not in allowed,
                    arrows,
                )
            )
        check_links(path.name, len(links))
    return links
