"""What the words for an approach and a turn mean. Angles are degrees, anticlockwise from east."""

from ptsjax.inputs.columns import plain

_POINTS = ("east", "northeast", "north", "northwest", "west", "southwest", "south", "southeast")
_SHORT = ("EB", "NEB", "NB", "NWB", "WB", "SWB", "SB", "SEB")
# A bare "north" is left out: it is as often the north leg, whose traffic is southbound.
_HEADINGS = {
    word: 45.0 * index
    for index, (point, short) in enumerate(zip(_POINTS, _SHORT, strict=True))
    for word in (f"{point}bound", short.lower(), short[:2].lower())
}
TURNS = {
    "u": "U-turn",
    "uturn": "U-turn",
    "l": "Left",
    "left": "Left",
    "t": "Through",
    "thru": "Through",
    "through": "Through",
    "r": "Right",
    "right": "Right",
}
_ANGLES = {"U-turn": 180.0, "Left": 90.0, "Through": 0.0, "Right": -90.0}
_DEGREES_OF_TURN = {"slight": 0.5, "bear": 0.5, "half": 0.5, "sharp": 1.5, "hard": 1.5}
STRAIGHT, REVERSED = 30.0, 150.0
"""A turn under the first is a through movement, and one over the second a U-turn."""


def heading_of(approach: str | None) -> float | None:
    """Of "NB", "northbound" or "Main St NB"."""
    words = [approach or "", *(approach or "").split()]
    found = (plain(word) for word in words)
    return next((_HEADINGS[word] for word in found if word in _HEADINGS), None)


def angle_of(turn: str | None) -> float | None:
    word = plain(turn or "")
    for prefix, factor in {"": 1.0, **_DEGREES_OF_TURN}.items():
        if word.startswith(prefix) and (name := TURNS.get(word.removeprefix(prefix))):
            return factor * _ANGLES[name]
    return None


def approach_name(heading: float, points: int = 4) -> str:
    return _SHORT[round(heading * points / 360) % points * (8 // points)]


def turn_name(angle: float) -> str:
    if abs(angle) > REVERSED:
        return "U-turn"
    return "through" if abs(angle) < STRAIGHT else "left" if angle > 0 else "right"
