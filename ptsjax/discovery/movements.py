"""A running junction's movements, as they go into the study."""

import math
from dataclasses import dataclass, replace
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ptsjax import limits
from ptsjax.discovery.lanes import LaneFinder
from ptsjax.discovery.names import approach_names, numbered
from ptsjax.discovery.paths import LEAST_UPSTREAM_M, angle_between
from ptsjax.discovery.stop_lines import StopLine, Turn
from ptsjax.discovery.tracks import lengths
from ptsjax.discovery.verdicts import holds, runs_free
from ptsjax.inputs import trips
from ptsjax.inputs.geometry import ON_PATH_M
from ptsjax.inputs.junctions import linked
from ptsjax.movement import Floats

FEWEST_PROBES, LEAST_SHARE = 5, 0.01
"""Of a turn, and of its stop line's probes. Fewer may be slips of the matching."""
MOVED_M = 2.0
"""A smaller correction of the stop bar is not worth a note."""
LEAST_PATH_M = 25.0
"""Before the bar. `estimate` refuses a path with under 20 m."""
LEAST_OWN_SHARE = 0.2
"""Of the probes over a stop line. With fewer, the others would swamp its count."""
SAME_WAY_M = ON_PATH_M / 2
"""Two paths that stay this close would each be given nearly all the other's probes."""


@dataclass(frozen=True)
class Found:
    id: str
    intersection: str
    approach: str
    turn: str
    lanes: int
    lanes_guessed: bool
    lane_group: str
    probes: int
    note: str
    path: Floats
    stop_bar: Floats


class LeftOut(NamedTuple):
    name: str
    place: Floats
    reason: str


def list_movements(
    name: str, lines: list[StopLine], starts: list[float], lanes: LaneFinder, note: str
) -> tuple[list[Found], list[LeftOut]]:
    """`lines` come with the busiest first, and `starts` are where their paths begin."""
    found: list[Found] = []
    left_out: list[LeftOut] = []
    kept: list[tuple[StopLine, Turn]] = []
    groups: list[list[int]] = []
    for line, start_m, approach in zip(lines, starts, approach_names(lines), strict=True):
        turns = []
        for turn in line.turns:
            if reason := _objection(line, turn, kept):
                label = f"{name}, {approach} {turn.kind}"
                left_out.append(LeftOut(label, turn.path.at(turn.path.exit_m), reason))
            else:
                turns.append(turn)
                kept.append((line, turn))
        if not turns:
            continue
        used = lanes.of(replace(line, turns=turns))
        order = sorted(
            range(len(turns)), key=lambda at: (turns[at].kind != "u-turn", -turns[at].degrees)
        )
        turns, used = [turns[at] for at in order], [used[at] for at in order]
        pairs = [
            (i, j) for i, j in combinations(range(len(turns)), 2) if used[i].used & used[j].used
        ]
        groups += [[len(found) + at for at in members] for members in linked(len(turns), pairs)]
        for turn, kind, own in zip(turns, _kinds(turns), used, strict=True):
            found.append(
                Found(
                    f"{name}, {approach} {kind}",
                    name,
                    approach,
                    kind,
                    min(len(own.used), limits.LANES),
                    own.guessed,
                    "",
                    len(turn.passages),
                    " ".join(filter(None, (note, _bar_note(line)))),
                    turn.path.around(start_m, line.bar_m),
                    turn.path.at(line.bar_m),
                )
            )
    ids = numbered([each.id for each in found], "{} {}")
    labels = [
        f"{name}, {found[members[0]].approach} {'+'.join(found[at].turn for at in members)}"
        for members in groups
    ]
    for members, label in zip(groups, numbered(labels, "{} {}"), strict=True):
        for at in members:
            found[at] = replace(found[at], id=ids[at], lane_group=label)
    return sorted(found, key=lambda each: each.approach), left_out


def _objection(line: StopLine, turn: Turn, kept: list[tuple[StopLine, Turn]]) -> str | None:
    probes = len(turn.passages)
    if probes < max(FEWEST_PROBES, LEAST_SHARE * len(line.passages)):
        return f"Too few probes make this turn: {probes} of {len(line.passages):,}."
    if turn.passages.signalled.mean() < 0.5:
        return "The map shows that this turn runs free of the signal."
    if runs_free(line):
        return f"None of the {len(line.passages):,} probes in this lane waits as at a red."
    if np.median(line.passages.room_m) < LEAST_UPSTREAM_M and not holds(line):
        return "Its probes have just passed another stop line, and do not wait again."
    if line.share < LEAST_OWN_SHARE:
        return "It lies inside the junction, on the path of a busier movement."
    if line.bar_m - turn.path.along[0] < LEAST_PATH_M:
        return f"The map or the probes begin less than {LEAST_PATH_M:.0f} m before its stop bar."
    # These are the places by which `estimate` tells whose a probe is.
    marks = np.array(
        [-2 * trips.UPSTREAM_M, -trips.UPSTREAM_M, 0, trips.EXIT_M, 1.5 * trips.EXIT_M]
    )
    for other_line, other in kept:
        if math.dist(line.place, other_line.place) < ON_PATH_M:
            apart = turn.path.at(line.bar_m + marks) - other.path.at(other_line.bar_m + marks)
            if lengths(apart).max() < SAME_WAY_M:
                return (
                    "GPS cannot tell it from a busier movement beside it, which takes its probes."
                )
    return None


def _kinds(turns: list[Turn]) -> list[str]:
    """Of two branches of a fork, the straighter is the way through."""
    straightest = min(turns, key=lambda turn: abs(turn.degrees))
    kinds = [turn.kind for turn in turns]
    for at, turn in enumerate(turns):
        side = "left" if angle_between(straightest.degrees, turn.degrees) > 0 else "right"
        if turn.kind == "through" and turn is not straightest and side not in kinds:
            kinds[at] = side
    return kinds


def _bar_note(line: StopLine) -> str:
    moved = line.bar_m - line.mapped_m
    if abs(moved) < MOVED_M:
        return ""
    way = "downstream" if moved > 0 else "upstream"
    return f"Queues begin {abs(moved):.0f} m {way} of where the map suggests, so the bar is there."
