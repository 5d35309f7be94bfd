"""Recognise a table's columns by their usual names, in any case or spacing."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

# Each role's names, best first.
_NAMES = {
    "vehicle_id": "vehicleid journeyid tripid trajectoryid trajid trackid probeid vehid vehicle "
    "trip veh carid vid id deviceid",
    "time": "time timestamp capturedtimestamp capturedate timesteptime globaltime datetime "
    "eventtime gpstime epoch epochtime unixtime timeutc timestamputc localtime ts t",
    "date": "date day",
    "distance": "distance dist distancetostopbar distancetostopline position",
    "latitude": "latitude lat gpslatitude gpslat",
    "longitude": "longitude lon lng long gpslongitude gpslon",
    "x": "x vehiclex localx globalx easting posx",
    "y": "y vehicley localy globaly northing posy",
    "speed": "speed vehiclespeed rawspeed gpsspeed velocity vvel spd v",
    "movement": "movement movementid",
    "vehicle_class": "vehicleclass vehicletype vehclass vehtype vclass vtype class type",
    "start": "start starttime begin begintime from greenstart redstart",
    "end": "end endtime finish stop to greenend redend",
    "state": "state signalstate status colour color indication signal",
    "device": "deviceid device signalid controllerid locationidentifier intersectionid id",
    "event": "eventid eventcode event code",
    "parameter": "parameter eventparam eventparameter param phase",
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


@dataclass(frozen=True)
class Column:
    index: int
    name: str
    unit: str | None = None
    """As the name gives it."""


def plain(name: object) -> str:
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", str(name)).casefold())


def match_columns(
    names: Sequence[str], roles: Sequence[str], overrides: Mapping[str, str | int]
) -> dict[str, Column]:
    """The column for each role that has one. An override is a name, or a position from 1."""
    plains = [plain(name) for name in names]
    found: dict[str, Column] = {}
    for role in sorted(roles, key=lambda role: role not in overrides):
        units = {"": None, **_UNITS.get(role, {})}
        wanted = overrides.get(role)
        if isinstance(wanted, int):
            if wanted <= len(names):
                found[role] = Column(wanted - 1, f"column {wanted}")
            continue
        spellings = (
            [(plain(wanted), None)]
            if wanted is not None
            else [
                (name + suffix, unit)
                for name in _NAMES[role].split()
                for suffix, unit in units.items()
            ]
        )
        taken = {column.index for column in found.values()}
        for spelling, unit in spellings:
            if spelling in plains and plains.index(spelling) not in taken:
                found[role] = Column(
                    plains.index(spelling), names[plains.index(spelling)].strip(), unit
                )
                break
    if "time" in roles and "time" not in found and "time" not in overrides and "date" in found:
        found["time"] = found.pop("date")
    return found
