"""A street network, whatever file it came from."""

from dataclasses import dataclass, field
from enum import IntEnum
from functools import lru_cache
from typing import NamedTuple

from ptsjax import limits
from ptsjax.errors import InputError
from ptsjax.inputs.coordinates import Conversion
from ptsjax.movement import Floats

OSM_CREDIT = "© OpenStreetMap contributors"
MINOR = 3
_RANKS = {
    **dict.fromkeys(("motorway", "trunk", "primary", "freeway", "expressway", "principal"), 0),
    **dict.fromkeys(("secondary", "arterial"), 1),
    **dict.fromkeys(("tertiary", "collector"), 2),
}
CUT_IT = "Cut out the district, as with osmium extract or netconvert --keep-edges.in-boundary."


class Signal(IntEnum):
    """What the map shows at a link's end."""

    NONE = 0
    CROSSING = 1
    """For people on foot. It may never show red."""
    NEARBY = 2
    """It may be for the other direction, on the way out of a junction."""
    FACING = 3


class Exit(NamedTuple):
    lanes: frozenset[int]
    """From which it is reached. Only their number, and which are shared, has a meaning."""
    signalled: bool


@dataclass(slots=True)
class Link:
    """One direction of a street, between two nodes."""

    start: str
    end: str
    shape: Floats
    name: str | None = None
    rank: int = MINOR
    lanes: int | None = None
    signal: Signal = Signal.NONE
    aside: bool = False
    """A service road or a busway, which few vehicles take."""
    arrows: tuple[frozenset[str], ...] = ()
    """The turns painted on each lane, from the left."""
    id: str | None = None
    exits: dict[str, Exit] = field(default_factory=dict)
    """By the next link's id, where the map lists turns."""
    controller: str | None = None


@dataclass(frozen=True)
class Network:
    source: str
    links: list[Link]
    geographic: bool
    crs: str | None = None
    to_degrees: Conversion | None = None
    """For planar coordinates that are tied to a place on earth."""
    ends_at_bars: bool = False
    """Links follow their lanes and end at the stop line, not in the middle of the junction."""
    attribution: str | None = None


@lru_cache
def rank_of(kind: str) -> int:
    """From 0 for a major road, by the words of its class."""
    return min((rank for word, rank in _RANKS.items() if word in kind.lower()), default=MINOR)


def check_links(source: str, count: int) -> None:
    if count > limits.MAP_LINKS:
        raise InputError(
            f"{source}: the map is past the limit of {limits.MAP_LINKS:,} links. {CUT_IT}"
        )
