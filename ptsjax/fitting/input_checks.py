"""Faults of a movement's input, which show before any model is fitted."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ptsjax.errors import Cause, Finding, NoEstimateError
from ptsjax.inputs.coordinates import Mismatch
from ptsjax.inputs.trips import AGAINST
from ptsjax.movement import Movement
from ptsjax.passages.facts import Measured

SPARSE_S = 16.0
"""Between points further apart, a short stop goes unseen. Accuracy is validated up to 10 s."""
MOST_SPARSE = 1 / 3
SCALE_ERROR = 0.08
"""Speedometers read up to 5% high. A larger error is in the metres, and so in the volume."""
MOST_LOST = 0.05
"""The share of a signal's time that may be lost from its file before the rest is in doubt."""
LONGEST_SILENT_M = 15.0
"""A wait is placed to within a row if the silence around it covers less than two."""

_MISMATCHES = {
    Mismatch.PROJECTED_POINTS: "The path is in degrees, but points such as ({x:,.0f}, {y:,.0f}) "
    'are not. If they are projected metres, set crs, such as "EPSG:32617" for UTM zone 17. If '
    "they are scaled degrees, divide them.",
    Mismatch.PROJECTED_PATH: "Points such as ({x:.5f}, {y:.5f}) are in degrees, but the path is "
    "projected. Set crs to the path's coordinate system.",
    Mismatch.SIGN: "A longitude or latitude has lost its minus sign.",
    Mismatch.CHINESE_DATUM: "In China this is usually another datum: GCJ-02 or BD-09 against "
    "WGS-84. Draw the path in the probes' datum.",
    Mismatch.DATUM: "They may be in another datum, or the path on another road.",
    Mismatch.ELSEWHERE: "They cover another place, or are in another coordinate system (crs).",
}


def _why_no_probes(inputs: dict[str, Any]) -> Iterator[str]:
    """The reason that dropped the most comes first."""
    yield inputs.get("feed_loss", "")
    if mismatch := inputs.get("mismatch"):
        if metres := mismatch.get("metres"):
            far = f"{metres:,} m" if metres < 10_000 else f"{metres / 1000:,.0f} km"
            yield f"The nearest points lie {far} {mismatch['direction']} of the path."
        x, y = mismatch["example"]
        yield _MISMATCHES[Mismatch(mismatch["cause"])].format(x=x, y=y)
    if inputs.get("trips_kept"):
        yield f"The movement's {inputs['trips_kept']:,} trips are all at other times."
    for reason, count in sorted(inputs.get("trips_dropped", {}).items(), key=lambda by: -by[1]):
        yield f"{count} trips dropped: {reason}."
        if reason == AGAINST and count == max(inputs["trips_dropped"].values()):
            yield "A path, or a distance, must run in the direction of travel: reverse it."
    if inputs.get("other_movements"):
        yield f"The movement column holds {', '.join(inputs['other_movements'])}."
    if inputs.get("feed_span") and not mismatch:
        yield f"The files' points run from {inputs['feed_span']}."
        yield "Check the id, the window and the path."


def check_tracks(movement: Movement) -> None:
    cycles = movement.cycles
    if len(movement.tracks.trip) == 0:
        causes = filter(None, _why_no_probes(movement.inputs))
        raise NoEstimateError(" ".join(["No probes were seen in this period.", *causes]))
    if np.max(cycles.end - cycles.green) <= 0:
        raise NoEstimateError("The signal is never green. Check signal.")


def check_input(movement: Movement, measured: Measured) -> list[Finding]:
    texts = (*_probe_faults(movement, measured), *_study_faults(movement))
    return [Finding(Cause.INPUT, text) for text in texts]


def _probe_faults(movement: Movement, measured: Measured) -> Iterator[str]:
    inputs = movement.inputs
    if measured.speed_mps > 36:
        yield (
            f"The free-flow speed is {measured.speed_mps:.0f} m/s. If distances are in feet, set "
            "units.distance."
        )
    if (silent := inputs.get("silent_hours", 0)) > 0.1 * movement.hours:
        yield (
            f"The feed is silent for {silent:.1f} h at the ends of the window, which counts as "
            "no traffic. Check start and end."
        )
    tracks = movement.tracks
    steps = np.append(np.where(np.diff(tracks.trip) == 0, np.diff(tracks.time), np.inf), np.inf)
    intervals = np.minimum.reduceat(steps, tracks.first)
    sparse = intervals[np.isfinite(intervals) & (intervals > SPARSE_S)]
    if len(sparse) > MOST_SPARSE * len(intervals):
        yield (
            f"In {len(sparse) / len(intervals):.0%} of trips, points come only every "
            f"{np.median(sparse):.0f} s. Short stops go unseen, so the volume may be further off "
            "than its interval. Ask for a point every 10 s or less."
        )
    if rounding := inputs.get("rounding_m"):
        yield (
            f"Positions are rounded to about {rounding:.0f} m, which hides the rows of a queue, so "
            "the volume may be far off. Export them with more decimals."
        )
    if (hidden := inputs.get("silent_wait_m", 0)) > LONGEST_SILENT_M:
        yield (
            f"There are no points for some {hidden:.0f} m around each stop, so places in the "
            "queue are rough and the volume may be further off than its interval."
        )
    ratio, stretch = inputs.get("speed_ratio"), inputs.get("mercator_stretch", 1)
    if ratio and abs(np.log(ratio)) > SCALE_ERROR:
        yield (
            f"The speeds, as {inputs['speed_unit']}, are {ratio:.2f} times what the positions "
            "give. Check units.speed, and set crs if the coordinates are projected."
        )
    elif not ratio and stretch > 1 + SCALE_ERROR:
        yield (
            f"If these coordinates are Web Mercator, lengths are {stretch - 1:.0%} too long. Set "
            'crs ("EPSG:3857" for that), or units.distance if they are true lengths.'
        )


def _study_faults(movement: Movement) -> Iterator[str]:
    """Where the probes overruled what the study states, or its files fall short."""
    inputs, reading = movement.inputs, movement.inputs.get("signal_reading", {})
    if inputs.get("period_in_utc"):
        yield (
            "The study has no timezone, so this period's hours and days were taken as UTC. Set "
            'timezone, such as "America/Detroit" or "UTC".'
        )
    if error := inputs.get("stop_bar_error_m"):
        side = f"{abs(error):.0f} m {'downstream' if error > 0 else 'upstream'}"
        yield (
            f"The queues begin {side} of the stop bar, so it was moved there. Check stop_bar, or "
            "where distance is 0."
            if inputs["stop_bar_moved_m"]
            else f"The queues begin {side} of where the stop bar and stop_bar_offset_m put them. "
            "Check both."
        )
    if names := inputs.get("green_apart"):
        yield (
            f"The signal of {', '.join(names)} is seldom green with that of {inputs['signal_of']}, "
            "which was used for their shared queue. Check lane_group and signal."
        )
    if "overlap" in reading:
        yield (
            f"The probes follow overlap {reading['overlap']} and not the phase given, so the "
            f"overlap was used. Set signal.overlap = {reading['overlap']}."
        )
    if "restarts" in reading:
        yield (
            "The probes show that the cycle count restarts each day, so a restart at midnight was "
            f'used. Set signal.restarts = "{reading["restarts"]}", or the true time.'
        )
    for hour, source in inputs.get("clocks_go_back", ()):
        yield (
            f"{source} runs twice through the hour from {hour}, as when clocks go back, so that "
            "hour was left out. Set timezone."
        )
    if (lost := inputs.get("signal_lost_hours", 0)) > MOST_LOST * (lost + movement.hours):
        yield (
            f"Cycles are missing from the signal file again and again, {lost:.2f} h in all. That "
            "time was left out, but other losses may have gone unnoticed. Check the file."
        )


def input_notes(movement: Movement) -> list[str]:
    """What was left out or mended, where the estimate can be trusted all the same."""
    guess = (
        f"Its lane count, {movement.lanes}, is a guess, which its queues, delay and split failures "
        "rest on. Check lanes, and clear lanes_guessed."
    )
    return (
        [guess] * movement.lanes_guessed
        + [
            f"{lost:.2f} h left out for {reason}."
            for reason, lost in movement.inputs.get("hours_left_out", {}).items()
            if lost >= 0.01
        ]
        + mended_notes(movement.inputs)
    )


def mended_notes(inputs: dict[str, Any]) -> list[str]:
    notes = []
    if arrow := inputs.get("signal_reading", {}).get("arrow"):
        notes.append(f"Flashing yellow arrow {arrow} counts as green.")
    if names := inputs.get("green_otherwise"):
        notes.append(
            f"The shared queue follows the signal of {inputs['signal_of']}; that of "
            f"{', '.join(names)} differs."
        )
    if count := inputs.get("trips_with_wrong_speeds"):
        notes.append(
            f"The speeds of {count:,} trips are stuck, unavailable or disagree with their "
            "positions, which were used instead."
        )
    if count := inputs.get("rows_dropped", {}).get("stale position"):
        notes.append(f"{count:,} stale points, which repeat a position, were dropped.")
    if count := inputs.get("silent_waits"):
        notes.append(f"{count:,} waits with no points while the vehicle stood were filled in.")
    if count := inputs.get("trips_dropped", {}).get("on foot"):
        notes.append(f"{count:,} trips at a walking pace were dropped as pedestrians.")
    return notes
