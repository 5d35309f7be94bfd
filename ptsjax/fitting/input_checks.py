"""Faults of a movement's input, which show before any model is fitted."""

import numpy as np

from ptsjax.errors import Cause, Finding, NoEstimateError
from ptsjax.movement import Movement
from ptsjax.passages.facts import Measured


def check_tracks(movement: Movement) -> None:
    inputs, cycles = movement.inputs, movement.cycles
    if len(movement.tracks.trip) == 0:
        causes = [
            f"{count} trips dropped: {reason}."
            for reason, count in inputs.get("trips_dropped", {}).items()
        ]
        if inputs.get("other_movements"):
            causes.append(f"The movement column holds {', '.join(inputs['other_movements'])}.")
        if inputs.get("feed_span"):
            causes.append(f"The files' points run from {inputs['feed_span']}.")
        raise NoEstimateError(
            " ".join(
                [
                    "No probes were seen in this period.",
                    *causes,
                    "Check the id, the window and the path.",
                ]
            )
        )
    if np.max(cycles.green - cycles.red) < 2:
        raise NoEstimateError(
            "The signal is never red, so no queue shows how many vehicles were unseen. Check "
            "signal."
        )
    if np.max(cycles.end - cycles.green) <= 0:
        raise NoEstimateError("The signal is never green. Check signal.")


def check_input(movement: Movement, measured: Measured) -> list[Finding]:
    found = []

    def warn(cause: Cause, text: str) -> None:
        found.append(Finding(cause, text))

    if measured.speed_mps > 36:
        warn(
            Cause.INPUT,
            f"The free-flow speed is {measured.speed_mps:.0f} m/s. If distances are in feet, set "
            "units.distance.",
        )
    if (silent := movement.inputs.get("silent_hours", 0)) > 0.1 * movement.hours:
        warn(
            Cause.INPUT,
            f"The feed is silent for {silent:.1f} h at the ends of the window, which counts as "
            "no traffic. Check start and end.",
        )
    return found
