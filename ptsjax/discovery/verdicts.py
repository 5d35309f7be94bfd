"""Whether probes wait at a junction as they do at a running signal."""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from ptsjax.discovery.paths import angle_between
from ptsjax.discovery.stop_lines import StopLine
from ptsjax.discovery.waits import FRONT_M, RED_S, STEP, Waits
from ptsjax.maps.network import Signal
from ptsjax.movement import Flags, Ints
from ptsjax.timing.cycle import strongest_cycle

FEWEST_PASSAGES = 20
"""Of so many probes, some would meet a red."""
FEWEST_WAITS, LEAST_SHARE = 3, 0.05
"""Even a coordinated main street stops this share of its traffic."""
SIDE_STREET = 0.5
"""An approach with less than this share of the busiest's traffic may be one that gives way."""
CROSSING_DEGREES = (45.0, 135.0)
CLEAR_ODDS = 5.0
"""The log odds of a cycle that overrule a map, among a city's many junctions."""
MOST_RELEASES = 400
"""Of one stop line. More add only time."""


class Verdict(NamedTuple):
    runs: bool
    text: str = ""
    """Why it is left out, or what is unusual about it."""


def judge(lines: list[StopLine], probes: int, mapped: bool) -> Verdict:
    """`lines` are a junction's stop lines, with the busiest first."""
    if probes < FEWEST_PASSAGES:
        return Verdict(False, f"Only {probes} probes pass: too few to tell whether a signal runs.")
    held = [line for line in lines if holds(line)]
    crossing = [pair for pair in combinations(held, 2) if _cross(*pair)]
    if not mapped:
        # Platoons from other signals give a cycle to a side street too, but stop no main street.
        runs = any(
            one is lines[0]
            and min(_odds([one]), _odds([other])) > 0
            and _odds([one, other]) > CLEAR_ODDS
            for one, other in crossing
        )
        return Verdict(runs, "The map has no signal here, but probes wait in cycles." * runs)
    main_waits = held and len(held[0].passages) >= SIDE_STREET * len(lines[0].passages)
    # An actuated signal shows no cycle, and need not.
    if crossing or main_waits or (held and _odds(held) > CLEAR_ODDS):
        return Verdict(True)
    if held:
        cause = "only a side street waits, as at a stop sign or a dark signal"
    elif any(
        len(_reds(line).at_m) >= max(FEWEST_WAITS, LEAST_SHARE * len(line.passages))
        for line in lines
    ):
        cause = "those that stand are in a queue that begins elsewhere"
    else:
        cause = "hardly any stands as long as at a red"
    return Verdict(False, f"Nobody waits in cycles: of {probes:,} probes, {cause}.")


def is_signalled(line: StopLine) -> bool:
    """Where the map shows no signal for it, only if it waits, and not as a slip lane does."""
    if line.signal == Signal.FACING:
        return True
    turns = sum(len(turn.passages) >= FEWEST_WAITS for turn in line.turns)
    return (line.signal == Signal.NEARBY or turns > 1) and holds(line)


def runs_free(line: StopLine) -> bool:
    """A slip lane that nobody waits in. Through traffic may simply ride a green wave."""
    turning = all(turn.kind != "through" for turn in line.turns)
    return turning and len(line.passages) >= FEWEST_PASSAGES and not len(_reds(line).at_m)


def _reds(line: StopLine) -> Waits:
    """Of the probes that stood long, and then left without another stop."""
    last = line.waits.where(line.waits.at_m < line.bar_m + FRONT_M[1]).last()
    return last.where(last.lasted_s >= RED_S)


def _main(line: StopLine) -> Flags:
    """Its passages, but for those of lesser turns, which also wait for gaps."""
    turning = [turn.passages.entry for turn in line.turns[1:] if turn.kind != "through"]
    return ~np.isin(line.passages.entry, np.concatenate([np.empty(0, int), *turning]))


def _around_bar(line: StopLine) -> Ints:
    """The long waits in the front of its queue, and in as much road beyond."""
    long = _main(line)[line.waits.passage] & (line.waits.lasted_s >= RED_S)
    edges = [*FRONT_M, 2 * FRONT_M[1] - FRONT_M[0]]
    return np.histogram(line.waits.at_m[long] - line.bar_m, edges)[0]


def holds(line: StopLine) -> bool:
    """Enough probes wait long, in a queue that begins here."""
    main, (front, beyond) = _main(line), _around_bar(line)
    reds = np.sum(main[_reds(line).passage])
    return bool(reds >= LEAST_SHARE * main.sum() and front >= max(FEWEST_WAITS, STEP * beyond))


def in_a_queue(line: StopLine) -> bool:
    """The queue runs on past it."""
    front, beyond = _around_bar(line)
    return bool(beyond >= max(FEWEST_WAITS, front / STEP))


def _cross(one: StopLine, other: StopLine) -> bool:
    return (
        CROSSING_DEGREES[0] < abs(angle_between(one.heading, other.heading)) < CROSSING_DEGREES[1]
    )


def _odds(lines: list[StopLine]) -> float:
    return strongest_cycle(
        [np.sort(_reds(line).releases(line.bar_m))[:MOST_RELEASES] for line in lines]
    )[1]
