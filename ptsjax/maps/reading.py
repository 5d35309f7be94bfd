"""Tell a map's format by its content, and refuse one that is too large."""

import re
from pathlib import Path

from ptsjax import limits
from ptsjax.errors import InputError
from ptsjax.inputs.text import open_bytes
from ptsjax.maps.gmns import find_tables, read_gmns
from ptsjax.maps.network import CUT_IT, Network
from ptsjax.maps.osm import read_osm
from ptsjax.maps.sumo import read_sumo

FORMATS = """\
  OpenStreetMap (.osm.pbf, .osm, .osm.gz): download a region from download.geofabrik.de, a city
    from extract.bbbike.org, or a few blocks with Export on openstreetmap.org.
  A SUMO network (.net.xml): netconvert and netedit write it.
  A GMNS folder, with node.csv and link.csv: osm2gmns and some planning models write it."""
HEAD_BYTES = 2**16
"""The root element comes within this, even after netconvert's comment of options."""


def read_network(path: Path) -> Network:
    if path.name.lower() in ("node.csv", "link.csv") and path.is_file():
        path = path.parent
    if path.is_dir():
        tables = find_tables(path)
        for table in tables.values():
            _check_size(table, limits.MAP_BYTES)
        network = read_gmns(path, tables)
    else:
        network = _read_file(path)
    if not network.links:
        raise InputError(f"{network.source}: the map has no street that vehicles may use.")
    return network


def _read_file(path: Path) -> Network:
    with open_bytes(path) as stream:
        head = stream.read(HEAD_BYTES)
    if b"OSMHeader" in head[:32]:
        _check_size(path, limits.MAP_BYTES)
        return read_osm(path, "pbf")
    text = head.replace(b"\0", b"").decode("latin-1")
    root = re.search(r"<(\w+)", re.sub(r"(?s)<!--.*?-->", "", text))
    if "<!ENTITY" in text:
        raise InputError(f"{path.name}: XML entities are not accepted.")
    if root and root[1] == "osm":
        return read_osm(path, "osm.gz" if _check_size(path, limits.OSM_XML_BYTES) else "osm")
    if root and root[1] == "net":
        _check_size(path, limits.MAP_BYTES)
        return read_sumo(path, text)
    if head.startswith((b"BZh", b"PK\x03\x04")):
        raise InputError(f"{path.name}: it is a bzip2 or zip archive. Unpack it.")
    cause = "it is not a map that ptsjax reads" if head else "the file is empty"
    raise InputError(f"{path.name}: {cause}. --network takes one of:\n{FORMATS}")


def _check_size(path: Path, limit: int) -> bool:
    """Whether it is gzipped. Such a file does not state its true size, so it is counted."""
    with open_bytes(path) as stream, path.open("rb") as raw:
        zipped = raw.read(2) == b"\x1f\x8b"
        size = 0 if zipped else path.stat().st_size
        while zipped and size <= limit and (block := stream.read(2**22)):
            size += len(block)
    if size > limit:
        raise InputError(
            f"{path.name}: the map is past the limit of {limit >> 20:,} MiB, unpacked. {CUT_IT}"
        )
    return zipped
