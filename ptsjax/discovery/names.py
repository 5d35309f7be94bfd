"""Names that an engineer would use, and that stay text in a spreadsheet."""

import math
import unicodedata
from collections import Counter

import numpy as np
from scipy.optimize import linear_sum_assignment

from ptsjax.discovery.paths import angle_between
from ptsjax.discovery.stop_lines import StopLine
from ptsjax.inputs.junctions import linked

LONGEST_NAME = 60
SAME_LEG_DEGREES = 30.0
"""Stop lines that are so nearly parallel, as on both sides of an island, are one approach."""
ABREAST_M = 25.0
COMPASS = {"EB": 0, "NB": 90, "WB": 180, "SB": 270}
DIAGONALS = {"NEB": 45, "NWB": 135, "SWB": 225, "SEB": 315}
FURTHEST_DEGREES = 67.5
"""An approach takes no name that is more than a point and a half of the compass off."""


def clean(name: str | None) -> str | None:
    """One line of printable text. A semicolon would split the cell in some spreadsheets."""
    letters = unicodedata.normalize("NFC", name or "").replace(";", " / ")
    # Persian and Indic scripts need the two joiners.
    kept = "".join(
        each if each.isprintable() or each in "\u200c\u200d" else " " for each in letters
    )
    return " ".join(kept.split())[:LONGEST_NAME].strip() or None


def junction_name(streets: list[str | None], node: str) -> str:
    """`streets` come in order of their traffic, and `node` is an id from the map."""
    names = list(dict.fromkeys(filter(None, map(clean, streets))))
    if len(names) > 1:
        name = f"{names[0]} at {names[1]}"
    else:
        name = f"{names[0]} at node {clean(node)}" if names else f"Junction {clean(node)}"
    # A leading apostrophe would stop a formula too, but a spreadsheet may drop it on saving.
    return name if name[0].isalnum() else f"Junction {name}"


def numbered(names: list[str], form: str = "{} ({})") -> list[str]:
    """Those that repeat, even in another case, get a number from the second on."""
    taken, seen, result = {name.casefold() for name in names}, Counter[str](), []
    for name in names:
        seen[key := name.casefold()] += 1
        if seen[key] > 1:
            while form.format(key, seen[key]) in taken:
                seen[key] += 1
            name = form.format(name, seen[key])
            taken.add(name.casefold())
        result.append(name)
    return result


def approach_names(lines: list[StopLine]) -> list[str]:
    """For each stop line of a junction. A skewed crossing still gets each of the four."""
    pairs = [
        (i, j)
        for i, one in enumerate(lines)
        for j, other in enumerate(lines[:i])
        if _abreast(one, other)
    ]
    legs = linked(len(lines), pairs)
    headings = [lines[members[0]].heading for members in legs]
    names = _assigned(headings, COMPASS) or _assigned(headings, COMPASS | DIAGONALS)
    names = names or numbered(
        [(_assigned([each], COMPASS) or [""])[0] for each in headings], "{} {}"
    )
    of_line = {line: name for name, members in zip(names, legs, strict=True) for line in members}
    return [of_line[line] for line in range(len(lines))]


def _abreast(one: StopLine, other: StopLine) -> bool:
    """Or branching off one street, as a slip lane with its own signal does."""
    parallel = abs(angle_between(one.heading, other.heading)) < SAME_LEG_DEGREES
    in_series = one.link in other.upstream or other.link in one.upstream
    branches = bool({*one.upstream[-2:]} & {*other.upstream[-2:]})
    abreast = parallel and math.dist(one.place, other.place) < ABREAST_M
    return not in_series and (branches or abreast)


def _assigned(headings: list[float], points: dict[str, int]) -> list[str] | None:
    off = np.abs([[angle_between(each, to) for to in points.values()] for each in headings])
    rows, columns = linear_sum_assignment(off**2)
    furthest = FURTHEST_DEGREES * len(COMPASS) / len(points)
    if len(rows) < len(headings) or off[rows, columns].max() > furthest:
        return None
    return [list(points)[column] for column in columns]
