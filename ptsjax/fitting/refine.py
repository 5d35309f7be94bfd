"""The constants that only the filter can reveal, and what every constant's error does to volume."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit, logit

from ptsjax.encoding.calibrated import CalibratedEncoding
from ptsjax.encoding.constants import Constants
from ptsjax.encoding.observation import green_capacity
from ptsjax.inference.calls import Call, Job
from ptsjax.inference.curve import unseen_rates
from ptsjax.inference.kernels import queue_terms
from ptsjax.model.events import Events
from ptsjax.movement import Floats

MOST_ROUNDS = 6
NAMES = ("lane_disorder", "stray_share", "capacity_offset")
"""The first two are shares, and are fitted as log odds."""
SHARE_PRIOR_SD = (1.3, 1.2)
NEGLIGIBLE_SHARE = 0.004
"""An error that moves the typical stop by less than this share of its queue is not traced."""


@dataclass(frozen=True)
class Refined:
    encoding: CalibratedEncoding
    log_rate: float
    sd: float
    """Of the log unseen rate, with the constants held."""
    effects: dict[str, float]
    """How far one standard deviation of each independent error moves the log unseen rate."""


def refine(
    encoding: CalibratedEncoding, shape: Floats, start: float, sd: float, may_overflow: bool
) -> Job[Refined]:
    """Newton steps on the queue term from the log unseen rate `start`. Updates the calibration."""
    calibration = encoding.calibration
    now = calibration.constants
    centre = np.array(
        [logit(now.lane_disorder), logit(max(now.stray_share, 1e-9)), now.capacity_offset]
    )
    prior_sd = np.array([*SHARE_PRIOR_SD, calibration.sd["capacity_offset"]])
    free = np.flatnonzero(
        [encoding.sightings.lanes > 1, "stray_share" not in calibration.stated, may_overflow]
    )
    point, log_rate, least_curvature = centre.copy(), start, 0.125 / sd**2
    delta, prior_sd = np.minimum([0.5, 0.5, 0.2], prior_sd)[free], prior_sd[free]

    def constants_at(x: Floats) -> Constants:
        return replace(now, **dict(zip(NAMES, (*expit(x[:2]), x[2]), strict=True)))

    rows = encoding.row_likelihood(now)
    for _ in range(MOST_ROUNDS):
        nearby = [
            encoding.revised(
                constants_at(point + sign * size * np.eye(3)[index]), rows if index < 2 else None
            )
            for index, size in zip(free, delta, strict=True)
            for sign in (1, -1)
        ]
        gap = float(np.clip(sd, 0.005, 0.3))
        slope, curvature, values = yield from _around(encoding.events, nearby, shape, log_rate, gap)
        curvature = max(curvature, least_curvature)
        here, up, down, sd = values[0], values[1::2], values[2::2], curvature**-0.5
        cross = (np.diff(up) - np.diff(down))[:, 0] / (4 * delta * gap)
        response = cross / curvature
        information = (2 * here - up - down).mean(axis=1) / delta**2 - cross * response
        variance = 1 / (np.maximum(information, 0) + prior_sd**-2)
        pull = (
            (up - down).mean(axis=1) / (2 * delta)
            + response * slope
            - (point - centre)[free] / prior_sd**2
        )
        step = np.clip(variance * pull, -1.25, 1.25)
        move = float(np.clip(slope / curvature + response @ step, -0.25, 0.25))
        point[free] += step
        log_rate = float(np.clip(log_rate + move, start - 3, start + 3))
        rows = encoding.row_likelihood(constants_at(point)) if may_overflow else rows
        encoding = replace(encoding, events=encoding.revised(constants_at(point), rows))
        # A constant is settled when it moves by less than its error, or moves the volume little.
        harmless = (np.abs(response * step) < 0.3 * sd) & ((step < 0) | (free != 1))
        if abs(move) < 4 * sd and np.all((np.abs(step) <= np.sqrt(variance)) | harmless):
            break

    for index, spread, prior in zip(free, np.sqrt(variance), prior_sd, strict=True):
        value = getattr(constants_at(point), NAMES[index])
        scale = value * (1 - value) if index < 2 else 1
        calibration.learn(NAMES[index], value, spread * scale, informed=spread < 0.8 * prior)
    effects = {
        NAMES[index]: float(effect)
        for index, effect in zip(free, response * np.sqrt(variance), strict=True)
    }

    causes = [cause for cause in calibration.errors if _matters(encoding, cause)]
    shifted = [encoding.revised(_with_error(encoding, cause)) for cause in causes]
    _, latest, values = yield from _around(encoding.events, shifted, shape, log_rate, gap)
    slopes = np.diff(values)[:, 0] / (2 * gap)
    curvature = max(latest, curvature / 2)
    effects |= {
        cause: float((slopes[index + 1] - slopes[0]) / curvature)
        for index, cause in enumerate(causes)
    }
    return Refined(encoding, log_rate, curvature**-0.5, effects)


def _matters(encoding: CalibratedEncoding, cause: str) -> bool:
    now = encoding.calibration.constants
    rows = encoding.sightings.rough_rows(now)
    row = 0.5 + (np.nanmean(rows) if np.isfinite(rows).any() else 0)
    row_in_own_units = {
        "jam_spacing_m": now.jam_spacing_m / row,
        "stop_bar_offset_m": now.jam_spacing_m,
        "saturation_flow_vphpl": now.saturation_flow_vphpl / row,
    }
    changes = encoding.calibration.errors[cause].items()
    moved = sum(
        abs(change) / row_in_own_units.get(name, 4 * now.headway_s) for name, change in changes
    )
    return moved > NEGLIGIBLE_SHARE * row


def _with_error(encoding: CalibratedEncoding, cause: str) -> Constants:
    """Capacity was fitted on its own, so only the scale of the rows may change it."""
    calibration, cycles = encoding.calibration, encoding.sightings.cycles
    now, shifted = calibration.constants, calibration.with_error(cause)
    wanted = green_capacity(cycles, now).mean() * now.jam_spacing_m / shifted.jam_spacing_m
    missing = wanted - green_capacity(cycles, shifted).mean()
    return replace(shifted, capacity_offset=shifted.capacity_offset + float(missing))


def _around(
    events: Events, others: list[Events], shape: Floats, log_rate: float, gap: float
) -> Job[tuple[float, float, Floats]]:
    """The queue term's slope and curvature, and each variant's values around `log_rate`."""
    sides, middle = (unseen_rates(events, shape, log_rate + np.array([-at, at])) for at in (gap, 0))
    calls = [Call(queue_terms, (variant, sides)) for variant in (events, *others)]
    *values, centre = np.array((yield [*calls, Call(queue_terms, (events, middle))]), float)
    low, high = values[0]
    return (high - low) / (2 * gap), (2 * centre[0] - low - high) / gap**2, np.array(values)
