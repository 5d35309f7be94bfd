"""OpenStreetMap's ways, cut into links at junctions and signals."""

from array import array
from itertools import groupby
from operator import itemgetter
from pathlib import Path
from typing import Any

import numpy as np

from ptsjax.errors import InputError
from ptsjax.maps import osm_tags
from ptsjax.maps.network import OSM_CREDIT, Link, Network, Signal, check_links, rank_of
from ptsjax.maps.osm_tags import BACKWARD, FORWARD, Tags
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
        # An absolute path, since osmium would download a name that looks like an address.
        file = osmium.io.File(str(path.resolve()), kind)
        ways, nodes, signals = _read_ways(file, path.name)
        _place_the_rest(file, nodes)
        with osmium.io.Reader(file, osmium.osm.NOTHING) as reader:
            made_up = reader.header().get("generator") == "ptsjax"
    except (RuntimeError, ValueError, osmium.InvalidLocationError) as error:
        raise InputError(
            f"{path.name}: it cannot be read as OpenStreetMap: {str(error)[:200]}. Was it cut "
            "short?"
        ) from None
    if ways and (nodes[:, 2] == UNPLACED).all():
        raise InputError(f"{path.name}: its ways come without their nodes. Export those too.")
    links = _links(path, ways, nodes, signals)
    return Network(path.name, links, True, attribution=None if made_up else OSM_CREDIT)


def _read_ways(file: Any, source: str) -> tuple[list[Tags], Ints, dict[int, Tags]]:
    """The roads' tags; a row of way, id, x and y for each of their nodes; the signals by node."""
    import osmium
    from osmium.filter import TagFilter

    roads, lights = TagFilter(*(("highway", each) for each in osm_tags.ROADS)), TagFilter(*_SIGNALS)
    roads.enable_for(osmium.osm.WAY)
    lights.enable_for(osmium.osm.NODE)
    reader = (
        osmium.FileProcessor(file, osmium.osm.NODE | osmium.osm.WAY)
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
            check_links(source, len(ways))
    return ways, np.array(nodes, np.int64).reshape(-1, 4), signals


def _place_the_rest(file: Any, nodes: Ints) -> None:
    """osmium's index misses nodes that follow their ways, as Overpass writes them, and those with
    the negative ids of an editor. Nodes beyond an extract's edge are not worth this slow pass."""
    import osmium

    missing = nodes[:, 2] == UNPLACED
    if not missing.any() or not (missing.mean() > 0.5 or (nodes[missing, 1] < 0).any()):
        return
    wanted = set(nodes[missing, 1].tolist())
    found = {
        node.id: (node.location.x, node.location.y)
        for node in osmium.FileProcessor(file, osmium.osm.NODE)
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
    pieces = zip(way[firsts].tolist(), firsts.tolist(), lasts.tolist(), strict=True)
    for index, own in groupby(pieces, key=itemgetter(0)):
        tags, spans = ways[index], list(own)
        allowed = osm_tags.directions(tags)
        name, rank = tags.get("name") or tags.get("ref"), rank_of(tags["highway"])
        for direction in (FORWARD, BACKWARD) if osm_tags.has_contraflow(tags) else allowed:
            step = 1 if direction == FORWARD else -1
            lanes, arrows = osm_tags.lanes_of(tags, direction) if direction in allowed else (1, ())
            aside = tags["highway"] in osm_tags.ASIDE or direction not in allowed
            for _, first, last in spans:
                start, end = (ids.item(first), ids.item(last))[::step]
                signal, shape = Signal.NONE, places[first : last + 1][::step]
                if end in signals:
                    signal = osm_tags.signal_of(signals[end], direction, len(allowed) == 1)
                links.append(
                    Link(str(start), str(end), shape, name, rank, lanes, signal, aside, arrows)
                )
        check_links(path.name, len(links))
    return links
