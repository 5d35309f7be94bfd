"""Where to start climbing. Rows of stops repeat, so the posterior may have a mode for each of
several spacings. These guesses only find the modes: the density alone weighs them.
"""

import numpy as np
from scipy.special import ndtr

from ptsjax.model.parameters import Constants
from ptsjax.model.priors import BELIEFS
from ptsjax.model.rows import Rows
from ptsjax.movement import Floats

MOST_STARTS = 3
RIVAL_NATS = 3.0
PLAIN_NATS = 5.0
"""The evidence for rows below which the prior's spacing is tried as well."""
_SPACINGS = np.geomspace(4.6, 12.5, 140)
_REACH_M = 45.0
"""Rows blur further back."""
_SMALL = {
    "slow_share": 0.03,
    "surge_cv": 0.1,
    "stray_share": 0.01,
    "platoon_surge": 0.7,
}


def starting_values(
    rows: Rows, hours: float, rough_vps: float, stated: dict[str, float]
) -> list[dict[str, float]]:
    """The likeliest first."""
    rows, usual = rows.take(np.asarray(rows.probe)), Constants.among(stated)
    probe_vph = len(rows.probe) / hours
    stop_m, departure_s = np.asarray(rows.stop_m), np.asarray(rows.departure_s)
    stopped, departed = np.asarray(rows.stopped), np.asarray(rows.departed)
    at_bar_s, pace, scatter_s = _wave(
        stop_m[stopped & departed], departure_s[stopped & departed], usual
    )
    by_time = np.where(departed, (departure_s - at_bar_s) / pace, stop_m)
    by_place = np.where(stopped, stop_m, by_time)
    queued = stopped | (departed & (np.asarray(rows.delay_s) > 4))
    by_place, by_time = by_place[queued], by_time[queued]
    spacings = np.array([usual.jam_spacing_m]) if "jam_spacing_m" in stated else _SPACINGS
    starts = []
    for spacing, offset, blurs in _lattices(by_place, by_time, spacings, usual.jam_spacing_m):
        rough = rough_vps * 3600 * Constants().jam_spacing_m / spacing
        timing_s = min(blurs[1] * pace, scatter_s)
        starts.append(
            _SMALL
            | {
                "probe_vph": probe_vph,
                "penetration": min(probe_vph / rough, 0.97),
                "jam_spacing_m": spacing,
                "saturation_flow_vphpl": 3600 / (pace * spacing),
                "stop_bar_offset_m": offset,
                "start_lost_time_s": at_bar_s + pace * (offset - spacing / 2),
                "stop_noise_m": max(min(blurs[0], scatter_s / pace), 0.3),
                "departure_noise_s": max(0.8 * timing_s, 0.15),
            }
        )
    return starts + _at_usual_penetration(starts[0])


def _at_usual_penetration(start: dict[str, float]) -> list[dict[str, float]]:
    """A few stops far back suggest heavy traffic and hardly a probe, which may be a minor mode."""
    belief = BELIEFS["penetration"]
    below = belief.link.inverse(belief.centre) - belief.link.inverse(start["penetration"])
    return [start | {"penetration": belief.centre}] if below > belief.sd else []


def _wave(stop_m: Floats, departure_s: Floats, usual: Constants) -> tuple[float, float, float]:
    """Departure against position, robustly: the time at distance 0, s a metre, and scatter."""
    design = np.stack([np.ones_like(stop_m), stop_m], axis=1)
    centre = np.array([usual.start_lost_time_s + 1, usual.headway_s / usual.jam_spacing_m])
    line, scatter, precision = centre, 3.0, np.diag([3.0**-2, 0.05**-2])
    for _ in range(10):
        error = (departure_s - design @ line) ** 2
        weight = 5 / (4 + error / scatter**2)
        scatter = np.sqrt((weight @ error + 1) / (len(error) + 1))
        weighted = design.T * weight / scatter**2
        line = np.linalg.solve(
            weighted @ design + precision, weighted @ departure_s + precision @ centre
        )
    return float(line[0]), float(np.clip(line[1], 0.12, 0.7)), float(scatter)


def _lattices(
    by_place: Floats, by_time: Floats, spacings: Floats, usual_m: float
) -> list[tuple[float, float, Floats]]:
    """Spacing, offset and both blurs in metres, from the peaks of the stops' periodogram."""
    if not len(by_place):
        return [(usual_m, Constants().stop_bar_offset_m, np.full(2, usual_m / 3))]
    by_place, by_time = by_place[:2000], by_time[:2000]
    front = np.quantile(by_place, 0.05)
    weight = np.exp(-((np.maximum(by_place - front, 0) / _REACH_M) ** 2))
    blends = np.outer([1, 0.4, 0], by_place) + np.outer([0, 0.6, 1], by_time)
    waves = np.exp(2j * np.pi * blends[:, None] / spacings[:, None]) @ weight
    power = np.abs(waves) ** 2 / (weight @ weight)
    belief = BELIEFS["jam_spacing_m"]
    score = power.max(axis=0) - 0.5 * (np.log(spacings / belief.centre) / belief.sd) ** 2
    fenced = np.pad(score, 1, constant_values=-np.inf)
    options = []
    for peak in np.flatnonzero((score >= fenced[:-2]) & (score > fenced[2:])):
        spacing = spacings[peak]
        turn = np.angle(waves[power[:, peak].argmax(), peak]) / (2 * np.pi)
        offsets = spacing * (turn + np.round(front / spacing - turn) + np.arange(-2, 2))
        # Gaussian scatter damps the wave by exp(-2 (pi scatter / spacing)^2).
        kept = np.clip(np.abs(waves[[0, -1], peak]) / weight.sum(), 0.05, 0.98)
        blurs = spacing / np.pi * np.sqrt(-np.log(kept) / 2)
        fronts = _front_fit(by_place, offsets, spacing, blurs[0])
        options += [
            (score[peak] + fit - fronts.max(), (spacing, offset, blurs))
            for offset, fit in zip(offsets, fronts, strict=True)
        ]
    options.sort(key=lambda option: -option[0])
    best = options[0][0]
    found = [option for fit, option in options[:MOST_STARTS] if fit > best - RIVAL_NATS]
    if best > PLAIN_NATS:
        return found
    offsets = front + np.arange(-15, 10, 0.5)
    offset = offsets[_front_fit(by_place, offsets, usual_m, usual_m / 3).argmax()]
    return [(usual_m, offset, np.full(2, usual_m / 2.5)), *found[: MOST_STARTS - 1]]


def _front_fit(place_m: Floats, offsets: Floats, spacing: float, blur: float) -> Floats:
    """The log density of stops that thin out behind a first row at each offset, with its prior."""
    behind = place_m - offsets[:, None] + spacing / 2
    depth = np.maximum(behind.mean(axis=1, keepdims=True), spacing)
    density = ndtr(behind / max(blur - spacing / 4, 0.5)) * np.exp(-np.abs(behind) / depth) / depth
    belief = BELIEFS["stop_bar_offset_m"]
    return np.log(density + 1e-4).sum(axis=1) - 0.5 * ((offsets - belief.centre) / belief.sd) ** 2
