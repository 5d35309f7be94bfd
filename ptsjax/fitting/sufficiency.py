"""Is there enough data? The interval against hours, and the hours that a target needs."""

from dataclasses import replace

import numpy as np

from ptsjax.fitting.estimate import Estimate
from ptsjax.inference.posterior import normal_score
from ptsjax.movement import Movement

SHARES = (1 / 16, 1 / 8, 1 / 4, 1 / 2, 3 / 4, 1)
_TRUCKS = ("the trucks' room is in doubt", "State heavy_share, or count the movement.")
_FLOORS = {
    "district": (
        "the district's penetration is in doubt",
        "Count it, or a movement that shares its traffic.",
    ),
    "jam_spacing_m": (
        "the stops do not show the jam spacing",
        "Measure it and state jam_spacing_m.",
    ),
    "lanes": ("the number of lanes is a guess", "Check lanes, and clear lanes_guessed."),
    "signal": ("the signal's times are unknown", "Give the controller's log, or count it."),
    "heavy_share": _TRUCKS,
    "heavy_extra_m": _TRUCKS,
    "lane_shunning": ("the lanes may not fill evenly", "Count the movement."),
}
"""The cause of a floor, and the way out."""


def first_hours(movement: Movement, share: float) -> Movement:
    """The movement as it would have been with only the first part of its time."""
    windows = movement.windows
    lengths = np.diff(windows)[:, 0]
    before = np.cumsum(lengths) - lengths
    ends = np.minimum(windows[:, 1], windows[:, 0] + share * movement.hours * 3600 - before)
    kept = np.stack([windows[:, 0], ends], axis=1)[ends > windows[:, 0] + 1e-6]
    tracks = movement.tracks
    return replace(movement.with_trips(tracks.time[tracks.first] < kept[-1, 1] + 600), windows=kept)


def half_width(estimate: Estimate) -> float | None:
    """Half the volume's interval, in percent of the volume."""
    volume = estimate.volume_vph
    return volume and 50 * (volume.high - volume.low) / volume.estimate


def forecast(
    estimate: Estimate, target: float, level: float
) -> tuple[float | None, float | None, str]:
    """The floor that calibration sets in percent, the hours needed, and a sentence.

    The squared width is a floor plus a part that falls as one over the hours.
    """
    width = half_width(estimate)
    if width is None or estimate.penetration is None:
        return None, None, estimate.message
    floor = min(
        100
        * normal_score(level)
        * estimate.details["lasting_error"]
        * (1 - estimate.penetration.estimate),
        0.98 * width,
    )
    if target <= floor:
        details = estimate.details
        cause, way_out = _FLOORS["district" if "group" in details else details["lasting_cause"]]
        text = f"±{target:g}% is unreachable: {cause}, which alone leaves ±{floor:.1f}%. {way_out}"
        return floor, None, text
    needed = estimate.hours * (width**2 - floor**2) / (target**2 - floor**2)
    verdict = "are enough" if width <= target else "are not enough"
    return (
        floor,
        needed,
        f"{estimate.hours:.3g} h give ±{width:.1f}% and {verdict}: ±{target:g}% needs about "
        f"{needed:,.1f} h.",
    )
