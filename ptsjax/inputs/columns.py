"""Recognise a table's columns by their usual names, in any case or spacing."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import product

from ptsjax import limits

# Each role's names, best first.
_NAMES = {
    "vehicle_id": "vehicleid journeyid tripid trajectoryid trajid trackid probeid vehid vehicle "
    "trip veh carid vid id deviceid",
    "time": "time timestamp capturedtimestamp capturedate timesteptime globaltime datetime "
    "eventtime gpstime epoch epochtime unixtime timeutc timestamputc localtime ts t "
    "tlsstatetime recordgeneratedat odereceivedat",
    "date": "date day",
    "distance": "distance dist distancetostopbar distancetostopline position",
    "latitude": "latitude lat gpslatitude gpslat",
    "longitude": "longitude lon lng long gpslongitude gpslon",
    "x": "x vehiclex localx globalx easting posx",
    "y": "y vehicley localy globaly northing posy",
    "point": "geometry geom wkt wkb wktgeom thegeom point geopoint geography coordinates location "
    "position shape",
    "speed": "speed vehiclespeed rawspeed gpsspeed velocity vvel spd v",
    "movement": "movement movementid",
    "vehicle_class": "vehicleclass vehicletype vehclass vehtype vclass vtype class type",
    "start": "start starttime begin begintime from greenstart redstart",
    "end": "end endtime finish stop to greenend redend",
    "state": "state signalstate eventstate movementphasestate phasestate tlsstatestate eventclass "
    "status colour color indication signal",
    "device": "deviceid device signalid controllerid locationidentifier intersectionid tlsstateid "
    "intersection controller junction junctionid signal site siteid node nodeid tls tlsid intid "
    "intersectionname signalname locationid id",
    "event": "eventid eventcode event code eventtype",
    "parameter": "parameter eventparam eventparameter param phase phaseid eventvalue signalgroup "
    "signalgroupid signalphase sg",
    "overlap": "overlap overlapid",
    "valid": "isvalid",
}
_UNITS = {
    "time": {
        "s": "s",
        "sec": "s",
        "secs": "s",
        "seconds": "s",
        "ms": "ms",
        "millis": "ms",
        "us": "us",
        "ns": "ns",
        "utc": "utc",
    },
    "distance": {
        "m": "m",
        "metres": "m",
        "meters": "m",
        "ft": "ft",
        "feet": "ft",
        "km": "km",
        "mi": "mi",
    },
    "speed": {
        "mps": "m/s",
        "ms": "m/s",
        "kph": "km/h",
        "kmh": "km/h",
        "kmph": "km/h",
        "mph": "mph",
        "fps": "ft/s",
        "fts": "ft/s",
        "knots": "knots",
    },
    "latitude": {"deg": "deg"},
}
_UNITS |= {"start": _UNITS["time"], "end": _UNITS["time"], "longitude": _UNITS["latitude"]}
# "Phase Number" and "Intersection No." name the same things as "Phase" and "Intersection".
_UNITS |= dict.fromkeys(
    ("device", "parameter", "overlap"), dict.fromkeys(("number", "num", "no", "nr"), "")
)
_UNITS |= {"x": _UNITS["distance"], "y": _UNITS["distance"]}

INRIX_HEADER = [
    "TripID",
    "WaypointSequence",
    "CaptureDate",
    "Latitude",
    "Longitude",
    "SegmentID",
    "ZoneName",
    "FRC",
    "DeviceId",
    "RawSpeed",
    "RawSpeedMetric",
    "CustomAttrs",
]
LOG_HEADER = ["TimeStamp", "EventId", "Parameter"]


@dataclass(frozen=True)
class Column:
    index: int
    name: str
    unit: str | None = None
    """As the name gives it."""
    rival: str | None = None
    """Another nested field that fits as well."""


def plain(name: object) -> str:
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", str(name)).casefold())


@cache
def _spellings(role: str) -> dict[str, tuple[int, str | None]]:
    """Each name with each unit's suffix: its rank, and that unit."""
    units = {"": None, **_UNITS.get(role, {})}
    ranked: dict[str, tuple[int, str | None]] = {}
    for name, (suffix, unit) in product(_NAMES[role].split(), units.items()):
        ranked.setdefault(name + suffix, (len(ranked), unit))
    return ranked


def match_columns(
    names: Sequence[str], roles: Sequence[str], overrides: Mapping[str, str | int]
) -> dict[str, Column]:
    """The column for each role that has one. An override is a name, or a position from 1."""
    # A nested field, such as location.latitude, also goes by the ends of its name.
    known: dict[str, list[tuple[int, int]]] = {}
    for index, name in enumerate(names):
        steps = re.split(r"\.(?=\w)", name, maxsplit=limits.NESTING)
        for depth in range(len(steps)):
            known.setdefault(plain("".join(steps[depth:])), []).append((depth, index))
    found: dict[str, Column] = {}
    for role in sorted(roles, key=lambda role: role not in overrides):
        wanted = overrides.get(role)
        if isinstance(wanted, int):
            if wanted <= len(names):
                found[role] = Column(wanted - 1, f"column {wanted}")
            continue
        spellings = _spellings(role) if wanted is None else {plain(wanted): (0, None)}
        taken = {column.index for column in found.values()}
        for (_, unit), spelling in sorted((spellings[n], n) for n in known if n in spellings):
            if fits := sorted(fit for fit in known[spelling] if fit[1] not in taken):
                depth, index = fits[0]
                rival = next((names[at] for deep, at in fits[1:] if deep == depth > 0), None)
                found[role] = Column(index, names[index].strip(), unit, rival)
                break
    if "time" in roles and "time" not in found and "time" not in overrides and "date" in found:
        found["time"] = found.pop("date")
    return found
