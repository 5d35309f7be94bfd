"""The constants that only the filter can reveal, and what every constant's error does to volume."""

from dataclasses import replace

import numpy as np
from scipy.special import expit, logit

from ptsjax.encoding.calibrated import CalibratedEncoding
from ptsjax.encoding.constants import Constants
from ptsjax.encoding.observation import green_capacity
from ptsjax.inference.calls import Job, call
from ptsjax.inference.curve import Curve, unseen_rates
from ptsjax.inference.kernels import VARIED, variant_terms
from ptsjax.model.events import Events
from ptsjax.movement import Floats

VARIANTS = 8
MOST_ROUNDS = 6
NAMES = ("lane_disorder", "stray_share", "capacity_offset")
"""The first two are shares, and are fitted as log odds."""
SHARE_PRIOR_SD = (1.3, 1.2)


def refine(
    encoding: CalibratedEncoding, shape: Floats, curve: Curve
) -> Job[tuple[CalibratedEncoding, float, dict[str, float]]]:
    """Newton steps on the queue term. Updates the calibration in place.

    Returns the new events, the log unseen rate at the end, and how far one standard deviation
    of each independent error moves that rate.
    """
    calibration = encoding.calibration
    now = calibration.constants
    centre = np.array([logit(now.lane_disorder), logit(max(now.stray_share, 1e-9)), now.capacity_offset])
    prior_sd = np.array([*SHARE_PRIOR_SD, calibration.sd["capacity_offset"]])
    free = np.array([encoding.sightings.lanes > 1, "stray_share" not in calibration.stated, True])
    delta = np.minimum([0.5, 0.5, 0.2], prior_sd)
    point, log_rate, gap = centre.copy(), curve.mean, float(np.clip(curve.sd, 0.005, 0.3))

    def constants_at(x: Floats) -> Constants:
        return replace(now, **dict(zip(NAMES, (*expit(x[:2]), x[2]), strict=True)))

    for _ in range(MOST_ROUNDS):
        rows = encoding.row_likelihood(constants_at(point))
        nearby = [
            encoding.revised(constants_at(point + sign * offset), rows if index < 2 else None)
            for index, offset in enumerate(np.diag(delta))
            for sign in (1, -1)
        ]
        slope, curvature, values = yield from _around(encoding.events, nearby, shape, log_rate, gap)
        curvature = max(curvature, 0.5 / curve.sd**2 / 4)
        up, down, here = values[1:7:2], values[2:7:2], values[0]
        cross = (np.diff(up) - np.diff(down))[:, 0] / (4 * delta * gap)
        response = cross / curvature
        information = (2 * here - up - down).mean(axis=1) / delta**2 - cross * response
        variance = free / (np.maximum(information, 0) + prior_sd**-2)
        pull = (up - down).mean(axis=1) / (2 * delta) + response * slope - (point - centre) / prior_sd**2
        step = np.clip(variance * pull, -1.25, 1.25)
        move = float(np.clip(slope / curvature + response @ step, -0.25, 0.25))
        point, log_rate = point + step, float(np.clip(log_rate + move, curve.mean - 3, curve.mean + 3))
        encoding = replace(encoding, events=encoding.revised(constants_at(point)))
        if np.all(np.abs(step) <= np.maximum(np.sqrt(variance), delta)):
            break

    final = constants_at(point)
    for index, name in enumerate(NAMES):
        value = getattr(final, name)
        sd = np.sqrt(variance[index]) * (value * (1 - value) if index < 2 else 1)
        calibration.learn(name, value, sd, informed=0 < variance[index] < 0.64 * prior_sd[index] ** 2)
    effects = dict(zip(NAMES, map(float, response * np.sqrt(variance)), strict=True))

    causes = [cause for cause, changes in calibration.errors.items() if changes]
    shifted = [encoding.revised(_with_error(encoding, cause)) for cause in causes]
    _, latest, values = yield from _around(encoding.events, shifted, shape, log_rate, gap)
    slopes = np.diff(values)[:, 0] / (2 * gap)
    curvature = max(latest, curvature / 2)
    effects |= {cause: float((slopes[index + 1] - slopes[0]) / curvature) for index, cause in enumerate(causes)}
    return encoding, log_rate, effects


def _with_error(encoding: CalibratedEncoding, cause: str) -> Constants:
    """Capacity was fitted on its own, so only the scale of the rows may change it."""
    calibration, cycles = encoding.calibration, encoding.sightings.cycles
    now, shifted = calibration.constants, calibration.with_error(cause)
    wanted = np.median(green_capacity(cycles, now)) * now.jam_spacing_m / shifted.jam_spacing_m
    missing = wanted - np.median(green_capacity(cycles, shifted))
    return replace(shifted, capacity_offset=shifted.capacity_offset + float(missing))


def _around(
    events: Events, others: list[Events], shape: Floats, log_rate: float, gap: float
) -> Job[tuple[float, float, Floats]]:
    """The queue term's slope and curvature, and its values either side of `log_rate` per variant."""
    variants = [events, *others] + [events] * (VARIANTS - 1 - len(others))
    offsets = np.tile([-gap, gap], (VARIANTS, 1))
    offsets[-1] = 0
    stacked = {name: np.stack([getattr(variant, name) for variant in variants]) for name in VARIED}
    rates = unseen_rates(events, shape, log_rate + offsets)
    values = np.asarray((yield from call(variant_terms, events, stacked, rates)), float)
    low, high = values[0]
    return (high - low) / (2 * gap), (2 * values[-1, 0] - low - high) / gap**2, values
