"""Learn a movement's constants from its probes, each from the evidence that bears on it."""

from functools import cache

import numpy as np
from scipy.special import ndtr

from ptsjax.encoding.constants import PRIOR_SD, Calibration, Constants
from ptsjax.encoding.observation import expected_row, green_capacity, has_position
from ptsjax.encoding.probes import Probes, Sight
from ptsjax.encoding.rows import fit_rows
from ptsjax.movement import Cycles, Floats

_LAGS = np.arange(-16, 12, 0.25) + 0.125
_ONSETS = np.arange(-10, 8.01, 0.2)
_BLURS = np.array([0.5, 0.8, 1.2, 1.8, 2.7, 4.0])
_OVERFLOWS = np.array([0.002, 0.03, 0.1, 0.2, 0.35, 0.5, 0.7, 0.9])


def calibrate(probes: Probes, cycles: Cycles, sight: Sight, calibration: Calibration) -> None:
    stopped = has_position(probes)
    fit_rows(probes.stop_m[stopped], calibration)
    _fit_discharge(probes[stopped & np.isfinite(probes.departure)], cycles, calibration)
    timed = probes[~probes.censored & (probes.cycle >= 0)]
    _fit_red_onset(timed, cycles, calibration)
    _fit_free_delay(timed, cycles, sight, calibration)
    _fit_capacity(probes[stopped & np.isfinite(probes.previous_stop_m)], cycles, calibration)


def _fit_discharge(probes: Probes, cycles: Cycles, calibration: Calibration) -> None:
    """Departure time against row: a line, fitted with Student-t errors under the priors."""
    now = calibration.constants
    row = expected_row(probes.stop_m, calibration)
    elapsed = probes.departure - cycles.green[probes.cycle]
    design = np.stack([np.ones_like(row), row + 0.5], axis=1)
    to_flow = now.saturation_flow_vphpl / now.headway_s
    prior_sd = np.array(
        [PRIOR_SD["start_lost_time_s"], PRIOR_SD["saturation_flow_vphpl"] / to_flow]
    )
    prior_sd[
        [name in calibration.stated for name in ("start_lost_time_s", "saturation_flow_vphpl")]
    ] = 1e-6
    centre = np.array([now.start_lost_time_s, now.headway_s])
    line, noise, growth = centre, 3.0, 1 + row / 3
    for _ in range(8):
        error = (elapsed - design @ line) ** 2 / growth
        weight = 7 / (6 + error / noise**2)
        noise = np.sqrt((weight @ error + 3 * Constants().departure_noise_s ** 2) / (len(row) + 3))
        weighted = design.T * (weight / (growth * noise**2))
        covariance = np.linalg.inv(weighted @ design + np.diag(prior_sd**-2.0))
        line = covariance @ (weighted @ elapsed + centre / prior_sd**2)
    headway = float(np.clip(line[1], 0.9, 6))
    to_flow = 3600 / headway**2
    root = np.linalg.cholesky(1.3 * covariance)  # Student-t weights overstate the information
    calibration.learn("start_lost_time_s", line[0], root[0, 0])
    calibration.learn("saturation_flow_vphpl", 3600 / headway, np.hypot(*root[1]) * to_flow)
    calibration.learn("departure_noise_s", 1.15 * noise, informed=len(row) >= 10)
    # The line was measured in metres, so it moves with the rows.
    for name in ("jam_spacing_m", "stop_bar_offset_m"):
        error_of = calibration.errors[name]
        stretch = error_of.get("jam_spacing_m", 0) / now.jam_spacing_m
        moved = error_of.get("stop_bar_offset_m", 0) / now.jam_spacing_m
        calibration.add_error(
            name,
            **error_of,
            saturation_flow_vphpl=-stretch * 3600 / headway,
            start_lost_time_s=(moved - stretch / 2) * headway,
        )
    calibration.add_error(
        "start_lost_time_s",
        start_lost_time_s=root[0, 0],
        saturation_flow_vphpl=-root[1, 0] * to_flow,
    )
    calibration.add_error("saturation_flow_vphpl", saturation_flow_vphpl=root[1, 1] * to_flow)


@cache
def _onset_table() -> Floats:
    """log P(passed) and log P(caught) at each lag, for each onset, blur and overflow chance."""
    late = ndtr((_LAGS - _ONSETS[:, None, None]) / _BLURS[:, None])[:, :, None]
    caught = _OVERFLOWS[:, None] + (0.995 - _OVERFLOWS[:, None]) * late
    return np.log(np.concatenate([1 - caught, caught], axis=-1), dtype=np.float32)


def _fit_red_onset(probes: Probes, cycles: Cycles, calibration: Calibration) -> None:
    """Who is caught by the red, against their arrival time: a probit, with a floor for overflow."""
    ending = cycles.at(probes.arrival - _LAGS[-1])
    lag = probes.arrival - cycles.end[ending]
    near = (np.abs(lag - _LAGS.mean()) < np.ptp(_LAGS) / 2) & (
        probes.arrival > cycles.green[ending]
    )
    near &= (probes.first_stop_cycle != ending) | (
        probes.cycle == ending
    )  # not left behind by a queue
    cell = ((lag - _LAGS[0]) / 0.25).round().astype(int) + len(_LAGS) * (probes.cycle > ending)
    counts = np.bincount(cell[near], minlength=2 * len(_LAGS)).astype(np.float32)
    log_post = np.tensordot(_onset_table(), counts, 1).astype(float)
    name = "end_lost_time_s"
    centre, sd = calibration.constants.end_lost_time_s, PRIOR_SD[name]
    if name in calibration.stated:
        sd = 0.1
    elif np.median(cycles.end - cycles.yellow) == 0:
        centre, sd = 0.0, 2.5  # a table without yellow may have counted it as either colour
    log_post -= 4 * np.log1p(((_ONSETS + centre) / sd) ** 2 / 7)[:, None, None]
    log_post -= 0.5 * (np.log(_BLURS / Constants().red_onset_noise_s) / 0.6)[:, None] ** 2
    log_post[..., 0] += np.log(len(_OVERFLOWS) - 1)  # even odds that the queue always clears
    weight = np.exp(log_post - log_post.max())
    weight /= weight.sum()
    onset = weight.sum(axis=(1, 2)) @ _ONSETS
    onset_sd = np.sqrt(weight.sum(axis=(1, 2)) @ (_ONSETS - onset) ** 2 + 0.2**2 / 12)
    calibration.learn(name, -onset, onset_sd)
    calibration.add_error(name, end_lost_time_s=onset_sd)
    calibration.learn(
        "red_onset_noise_s", weight.sum(axis=(0, 2)) @ _BLURS, informed=near.sum() >= 20
    )


def _fit_free_delay(probes: Probes, cycles: Cycles, sight: Sight, calibration: Calibration) -> None:
    """The delay of probes that arrive after nearly every queue has gone."""
    now = calibration.constants
    elapsed = probes.departure - cycles.green[probes.cycle]
    stopped = elapsed[np.isfinite(probes.stop_m) & np.isfinite(elapsed)]
    cleared = np.quantile(stopped, 0.9) + 5 if len(stopped) else 10.0
    late = (probes.arrival > cycles.green[probes.cycle] + cleared) & np.isnan(probes.stop_m)
    delay = (probes.departure - probes.arrival)[late & np.isfinite(elapsed)]
    # Desired speeds differ by about a tenth, over the whole run from the reference line.
    prior_noise = 0.5 + 0.1 * min(sight.reference_m, sight.stretch_m) / now.free_flow_speed_mps
    share = len(delay) / (len(delay) + 4)
    low, middle, high = np.quantile(delay, [0.1, 0.5, 0.9]) if len(delay) else (0, 0, 0)
    noise = np.sqrt(share * ((high - low) / 2.42) ** 2 + (1 - share) * prior_noise**2)
    sd = noise / np.sqrt(len(delay) + 4)
    calibration.learn("free_delay_s", share * middle, sd, informed=share > 0.5)
    calibration.learn("free_delay_noise_s", max(noise, 0.3), informed=share > 0.5)
    calibration.add_error("free_delay_s", free_delay_s=sd)


def _fit_capacity(probes: Probes, cycles: Cycles, calibration: Calibration) -> None:
    """A probe that stops twice moves up by exactly what its lane served in between."""
    now = calibration.constants
    predicted = green_capacity(cycles, now)
    advance = (probes.previous_stop_m - probes.stop_m) / now.jam_spacing_m
    excess = advance - predicted[probes.cycle - 1]
    prior_sd = float(np.hypot(0.7, 0.06 * np.median(predicted)))
    excess = excess[np.abs(excess) < 3 * prior_sd + 3]
    noise = (
        np.sqrt((np.sum((excess - excess.mean()) ** 2) + 4) / (len(excess) + 1))
        if len(excess)
        else 1
    )
    greens = len(np.unique(probes.cycle)) if len(excess) else 0
    precision = prior_sd**-2 + greens / noise**2
    offset = excess.mean() * greens / noise**2 / precision if len(excess) else 0.0
    calibration.learn("capacity_offset", offset, precision**-0.5, informed=greens >= 3)
