"""Does the data fit the model, and does it say enough? Each check returns what to tell the user."""

import numpy as np

from ptsjax.errors import Cause, Finding, NoEstimateError
from ptsjax.fitting.problem import CycleQueues, Problem, Solution
from ptsjax.fitting.timing_advice import advise_plan, advise_shift, share_on_red
from ptsjax.inference.posterior import Marginal
from ptsjax.movement import Movement
from ptsjax.passages.facts import Measured
from ptsjax.passages.layout import SETTLED_S

WARN_ON_RED, FAIL_ON_RED = 0.08, 0.35
MOST_UNEXPLAINED = 0.25
MOST_BEYOND_VIEW = 0.1
NOTABLE_EFFECT = 0.05
"""A constant that leaves this relative error in the volume is worth stating."""
FEWEST_STOPS = 5
LEAST_STANDING = 0.1
"""The share of probes. Below it, a platoon meets the green, and its flying start is no queue."""
MOST_UNKNOWN_CLASSES, MOST_HEAVY = 0.05, 1 / 3
MOST_AT_CAP = 0.01
"""The share of cycles whose queue may reach the last state."""
MORE_DATA = "Add hours, or estimate it together with its neighbours."


def check_passages(movement: Movement, measured: Measured) -> list[Finding]:
    """Raises if no estimate should be made."""
    passages, found = measured.passages, []
    if len(passages) == 0:
        raise NoEstimateError(
            "No probes were seen in the time observed. Check the window and the clocks' time zones."
        )

    if movement.untimed:
        return [Finding(Cause.MISFIT, movement.untimed)]
    if np.max(movement.cycles.green - movement.cycles.red) < 2:
        raise NoEstimateError(
            "The signal is never red, so no queue shows how many vehicles were unseen. Check "
            "signal, or estimate it together with its neighbours.",
            Cause.LITTLE_DATA,
        )

    def warn(cause: Cause, text: str) -> None:
        found.append(Finding(cause, text))

    share, count = share_on_red(movement.cycles, passages)
    stops, strays = int(np.isfinite(passages.stop_m).sum()), int(passages.stray.sum())
    if share > WARN_ON_RED and count >= 3:
        text = f"{share:.0%} of probes cross the stop bar on red."
        shift, plan = advise_shift(movement, measured.everyone), advise_plan(movement)
        if share > FAIL_ON_RED and movement.doubt:
            text = f"{share:.0%} of probes cross outside the green that was inferred."
            raise NoEstimateError(f"{text} It may be a turn that is free to go.", Cause.MISFIT)
        if share > FAIL_ON_RED:
            way_out = (
                "No shift of the signal's clock fits them. Check the cycle, the phase and the "
                "stop bar."
            )
            raise NoEstimateError(f"{text} {shift or way_out}{plan}", Cause.TIMING)
        way_out = (
            "If they do not turn on red, check the green's length, the phase and the stop bar."
        )
        way_out = "They may turn on red." if movement.doubt else way_out
        warn(Cause.TIMING if shift else Cause.MISFIT, f"{text} {shift or way_out}{plan}")
    elif strays > MOST_UNEXPLAINED * (stops + strays) and strays >= 3:
        share = strays / (stops + strays)
        text = f"{share:.0%} of the probes that stop do so when no red explains it."
        shift, plan = advise_shift(movement, measured.everyone), advise_plan(movement)
        way_out = "If they meet no blockage, bus stop or yield, check the phase and the stop bar."
        way_out = "They may yield, or meet a blockage or a bus stop." if movement.doubt else way_out
        warn(Cause.TIMING if shift else Cause.MISFIT, f"{text} {shift or way_out}{plan}")
    if stops == 0:
        warn(
            Cause.LITTLE_DATA,
            f"None of the {len(passages)} probes stopped for a red, so nothing shows how many "
            f"vehicles were unseen. {MORE_DATA}",
        )
        raise NoEstimateError(" ".join(finding.text for finding in found), found[0].cause)
    if stops < FEWEST_STOPS:
        warn(
            Cause.LITTLE_DATA,
            f"Only {stops} of the probes stopped, which says next to nothing about volume. "
            f"{MORE_DATA}",
        )
    elif (stood := np.mean(passages.stood_s >= SETTLED_S)) < LEAST_STANDING:
        warn(
            Cause.MISFIT,
            f"Only {stood:.0%} of probes stood in a queue, and those that roll up show little of "
            "it. Estimate it together with its neighbours.",
        )
    if passages.beyond_view.mean() > MOST_BEYOND_VIEW:
        warn(
            Cause.MISFIT,
            f"For {passages.beyond_view.mean():.0%} of probes the queue is longer than the "
            "observed stretch. The volume is what passed; demand may be higher. Supply points "
            "from further upstream.",
        )
    return found


def usable_classes(movement: Movement) -> tuple[tuple[int, int], list[str]]:
    """The heavy and the light probes, if they can stand for the traffic; or a note on why not."""
    counts = movement.inputs.get("trips_by_class", {})
    heavy, light, unknown = (counts.get(kind, 0) for kind in ("heavy", "light", "unknown"))
    if unknown > MOST_UNKNOWN_CLASSES * (heavy + light + unknown):
        cause = f"{unknown} trips have a class that is not a word such as car, truck or bus"
    elif heavy > MOST_HEAVY * (heavy + light):
        cause = f"{heavy / (heavy + light):.0%} of probes are heavy, as in a fleet's feed"
    else:  # a feed with no heavy vehicle at all is one of cars, and says nothing of the rest
        return (heavy, light if heavy else 0), []
    return (0, 0), [
        f"The vehicle classes were not used: {cause}. State heavy_share if you know it."
    ]


def weak_interval(volume: Marginal, way_out: str = MORE_DATA) -> list[Finding]:
    low, high = volume.interval(0.95)
    text = f"The data says little about volume: it lies between {low:.0f} and {high:.0f} veh/h."
    return [Finding(Cause.LITTLE_DATA, f"{text} {way_out}")] * (high > 2.5 * low)


def check_solution(problem: Problem, solution: Solution, queues: CycleQueues) -> list[Finding]:
    """Intervals here are at 95%, so that the status does not depend on the level asked for."""
    posterior, found = solution.posterior, list(solution.posterior.warnings)

    def warn(cause: Cause, text: str) -> None:
        found.append(Finding(cause, text))

    if solution.at_upper_bound:
        warn(
            Cause.LITTLE_DATA,
            "The posterior lies at a bound, the most that these lanes could carry, so the data "
            f"does not limit the volume. {MORE_DATA}",
        )
    else:
        found += weak_interval(posterior.volume_vph)
    if posterior.penetration.interval(0.95)[1] > 0.99:
        warn(
            Cause.MISFIT,
            "The posterior lies at the bound of 100% penetration. If not every vehicle is a "
            "probe, check lanes and the stop bar.",
        )
    if (at_cap := queues.at_cap.max(initial=0)) > 0.05 and queues.at_cap.mean() > MOST_AT_CAP:
        warn(
            Cause.MISFIT,
            f"Up to {at_cap:.0%} of the queue's probability is at the cap of {problem.states} "
            "vehicles, so the longest queues are understated.",
        )
    learnt = {name: each.value for name, each in solution.constants.items() if each.sd}
    if learnt.get("stray_share", 0) > MOST_UNEXPLAINED:
        warn(
            Cause.MISFIT,
            f"The model cannot explain the place in the queue of {learnt['stray_share']:.0%} of "
            "probes. Check lanes, and whether other movements share them.",
        )
    if problem.measured.passages.beyond_view.mean() > MOST_BEYOND_VIEW:
        return found  # such a queue starts late because of what blocks it
    start_s, end_s = (learnt.get(f"{edge}_lost_time_s", 0) for edge in ("start", "end"))
    if doubt := problem.movement.doubt:
        if not -3 < start_s < 8 + 2 * doubt.start_sd_s:
            warn(
                Cause.MISFIT, f"Queues leave {start_s - 2:+.0f} s off the inferred start of green."
            )
    elif not -3 < start_s < 8:
        warn(
            Cause.TIMING,
            f"Queues leave {start_s - 2:+.0f} s off the displayed start of green. Check the "
            f"signal's offset.{advise_plan(problem.movement)}",
        )
    elif not -5 < end_s < 8:
        warn(
            Cause.TIMING,
            f"Probes are caught by the red {1 - end_s:+.0f} s off its displayed start. Check the "
            f"green's length.{advise_plan(problem.movement)}",
        )
    return found


def doubts(solution: Solution) -> list[str]:
    """A note on the constants that widen the interval most, where the user can state them."""
    names = [
        name
        for name in ("jam_spacing_m", "stop_bar_offset_m", "heavy_share")
        if abs(solution.effects.get(name, 0)) > NOTABLE_EFFECT
    ]
    text = f"The probes leave {' and '.join(names)} in doubt, which widens the interval."
    notes = [f"{text} State what you know."] * bool(names)
    offset, spacing = (solution.constants[name] for name in ("stop_bar_offset_m", "jam_spacing_m"))
    if offset.sd and offset.value > spacing.value:
        notes.append(
            f"The first row stands {offset.value:.0f} m before distance 0. If the feed hides a row "
            "ahead of it, the volume is higher: state stop_bar_offset_m."
        )
    return notes
