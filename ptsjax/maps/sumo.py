"""A SUMO network, which gives each turn's lanes and signal."""

import re
from pathlib import Path
from typing import Any
from xml import sax

import numpy as np

from ptsjax.errors import InputError
from ptsjax.inputs.coordinates import Conversion
from ptsjax.inputs.text import open_bytes
from ptsjax.maps.network import OSM_CREDIT, Exit, Link, Network, Signal, check_links, rank_of

_VEHICLES = ("passenger", "bus", "taxi", "delivery", "truck")


def read_sumo(path: Path, head: str) -> Network:
    """`head` is the file's beginning, where netconvert names what it was made from."""
    net = _parse(path)
    edges = [edge for edge in net.getEdges() if _usable(edge.getLanes())]
    check_links(path.name, len(edges))
    links = []
    for edge in edges:
        try:
            links.append(_link(edge))
        except (AttributeError, IndexError, ValueError):
            raise InputError(
                f'{path.name}, edge "{edge.getID()[:60]}": it lacks its nodes or a shape of '
                "numbers. Build the network again with netconvert."
            ) from None
    from_osm = re.search(r"(?i)osm-files|openstreetmap", head) or any(
        edge.getType().startswith("highway.") for edge in edges
    )
    return Network(
        path.name,
        links,
        geographic=False,
        to_degrees=_projection(net),
        ends_at_bars=True,
        attribution=OSM_CREDIT if from_osm else None,
    )


def _parse(path: Path) -> Any:
    """sumolib's reader under a parser of our own, which knows the line of an error."""
    from sumolib.net import NetReader

    reader, parser = NetReader(withFoes=False), sax.make_parser()
    parser.setContentHandler(reader)
    with open_bytes(path) as stream:
        try:
            parser.parse(stream)
        except sax.SAXParseException as error:
            raise InputError(
                f"{path.name}, line {error.getLineNumber()}: broken XML ({error.getMessage()}). "
                "Was it cut short?"
            ) from None
        except (LookupError, ValueError, AttributeError, TypeError) as error:
            cause = f"{error} is missing" if isinstance(error, KeyError) else str(error)
            raise InputError(
                f"{path.name}, line {parser.getLineNumber()}: {cause[:200]}. Build the network "  # type: ignore[attr-defined]
                "again with netconvert."
            ) from None
    return reader.getNet()


def _usable(lanes: list[Any]) -> list[Any]:
    """The cars' lanes, or on a street that is closed to cars those of other vehicles."""
    return [lane for lane in lanes if lane.allows("passenger")] or [
        lane for lane in lanes if any(map(lane.allows, _VEHICLES))
    ]


def _link(edge: Any) -> Link:
    lanes = _usable(edge.getLanes())
    shapes = [np.array(lane.getShape(), float) for lane in lanes]
    alike = len({len(shape) for shape in shapes}) == 1
    shape = np.mean(shapes, axis=0) if alike else shapes[len(shapes) // 2]
    if len(shape) < 2 or not np.isfinite(shape).all():
        raise ValueError
    exits, controller = {}, None
    for onto, connections in edge.getOutgoing().items():
        if usable := _usable([each.getFromLane() for each in connections]):
            signals = [each.getTLSID() for each in connections if each.getFromLane() in usable]
            exits[onto.getID()] = Exit(frozenset(lane.getIndex() for lane in usable), any(signals))
            controller = controller or max(signals)
    # SUMO gives a level crossing a controller too.
    signalled = controller and not (edge.getToNode().getType() or "").startswith("rail")
    return Link(
        edge.getFromNode().getID(),
        edge.getToNode().getID(),
        shape,
        edge.getName() or None,
        rank_of(edge.getType()) if edge.getType() else max(3 - len(lanes), 0),
        len(lanes),
        Signal.FACING if signalled else Signal.NONE,
        aside=not lanes[0].allows("passenger"),
        id=edge.getID(),
        exits=exits,
        controller=controller if signalled else None,
    )


def _projection(net: Any) -> Conversion | None:
    try:
        projection, (east, north) = net.getGeoProj(), net.getLocationOffset()
    except (RuntimeError, KeyError, ValueError):
        return None
    return lambda x, y: projection(x - east, y - north, inverse=True)
