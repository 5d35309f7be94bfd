"""What OpenStreetMap's tags say of a way's directions and lanes, and of a node's signal."""

from collections.abc import Mapping

from ptsjax import limits
from ptsjax.maps.network import Signal

Tags = Mapping[str, str]
FORWARD, BACKWARD = "forward", "backward"
_MAIN = ("motorway", "trunk", "primary", "secondary", "tertiary")
ASIDE = ("service", "busway", "living_street")
ROADS = (*_MAIN, *(f"{kind}_link" for kind in _MAIN), "unclassified", "residential", "road", *ASIDE)
_RESERVED = {
    "vehicle": "no",
    "motor_vehicle": "no",
    "access": "no",
    "bus": "designated",
    "psv": "designated",
}
"""The value, in a list by lane, that closes a lane to cars."""


def directions(tags: Tags) -> tuple[str, ...]:
    implied = tags.get("junction") in ("roundabout", "circular") or tags["highway"] == "motorway"
    oneway = tags.get("oneway", "yes" if implied else "no")
    if oneway in ("yes", "true", "1"):
        return (FORWARD,)
    return (BACKWARD,) if oneway in ("-1", "reverse") else (FORWARD, BACKWARD)


def has_contraflow(tags: Tags) -> bool:
    return "no" in (tags.get("oneway:bus"), tags.get("oneway:psv"))


def _count(tags: Tags, key: str) -> int | None:
    value = tags.get(key, "").strip()
    return int(value) if len(value) < 3 and value.isdecimal() else None


def lanes_of(tags: Tags, direction: str) -> tuple[int | None, tuple[frozenset[str], ...]]:
    """The lanes that cars may use in this direction, and the arrows on each."""
    if not any("lanes" in key for key in tags):
        return None, ()
    oneway = len(directions(tags)) == 1

    def tag(key: str) -> str:
        return tags.get(f"{key}:{direction}") or (tags.get(key, "") if oneway else "")

    closed = {
        lane
        for user, value in _RESERVED.items()
        for lane, each in enumerate(tag(f"{user}:lanes").split("|"))
        if each == value
    }
    painted = tag("turn:lanes").split("|") if tag("turn:lanes") else []
    arrows = tuple(_turns(each) for lane, each in enumerate(painted) if lane not in closed)
    if 0 < len(arrows) <= limits.LANES:
        return len(arrows), arrows
    count = _count(tags, f"lanes:{direction}")
    if count is None and (total := _count(tags, "lanes")):
        total -= _count(tags, "lanes:both_ways") or 0
        other = _count(tags, f"lanes:{BACKWARD if direction == FORWARD else FORWARD}")
        if other is not None or oneway:
            count = total - (other or 0)
        elif total == 1 or total % 2 == 0:  # an odd lane could be either direction's
            count = max(total // 2, 1)
    if not count or not 0 < count <= limits.LANES:
        return None, ()
    buses = [int(each) for each in (tag("lanes:bus"), tag("lanes:psv")) if each in ("1", "2")]
    return max(count - max([len(closed), *buses]), 1), ()


def _turns(arrows: str) -> frozenset[str]:
    """A lane without an arrow, or one that merges, goes straight on."""
    names = {"reverse": "u-turn", "left": "left", "right": "right"}
    return frozenset(
        names.get(arrow.strip().removeprefix("sharp_").removeprefix("slight_"), "through")
        for arrow in arrows.split(";")
    )


def signal_of(tags: Tags, direction: str, oneway: bool) -> Signal:
    if tags.get("traffic_signals") in ("blinker", "emergency"):
        return Signal.NONE
    facing = tags.get("traffic_signals:direction", tags.get("direction"))
    is_signal = tags.get("highway") == "traffic_signals"
    if is_signal and facing in (FORWARD, BACKWARD):
        return Signal.FACING if oneway or facing == direction else Signal.NONE
    if not is_signal or "crossing" in tags.get("traffic_signals", ""):
        return Signal.CROSSING
    return Signal.FACING if oneway and "crossing" not in tags else Signal.NEARBY
