"""Does the data fit the model, and does it say enough? Each check returns what to tell the user."""

import numpy as np

from ptsjax.encoding.probes import Probes
from ptsjax.errors import NoEstimateError, NoStopsError
from ptsjax.fitting.solve import Solved
from ptsjax.inference.posterior import Marginal, Posterior
from ptsjax.movement import Cycles, Floats, Movement

WARN_ON_RED, FAIL_ON_RED = 0.08, 0.35
MOST_UNEXPLAINED = 0.25
MOST_BEYOND_VIEW = 0.1
MOST_CALIBRATION_SD = 0.14
FEWEST_STOPS = 5
MORE_DATA = "Add hours, or use --pool."
"""Ends the warnings that are about too little data, and not about a poor fit."""


def _on_red(cycles: Cycles, departure: Floats) -> Floats:
    """1 on red, 0 otherwise, NaN where the signal is unknown. Departures trail crossings."""
    cycle = cycles.at(departure)
    known = (departure >= cycles.red[cycle]) & (departure < cycles.end[cycle])
    return np.where(
        known, (departure > cycles.red[cycle] + 4) & (departure < cycles.green[cycle] - 2), np.nan
    )


def share_on_red(cycles: Cycles, probes: Probes) -> tuple[float, int]:
    """The share of probes that cross the stop bar on red, and how many do."""
    red = _on_red(cycles, probes.departure[np.isfinite(probes.crossing + probes.departure)])
    return float(np.nansum(red) / max(np.isfinite(red).sum(), 1)), int(np.nansum(red))


def _advise_shift(movement: Movement, probes: Probes) -> str:
    """Try every shift of the signal's clock: within a cycle, and by whole time zones."""
    cycles = movement.logged or movement.cycles
    probes = probes[np.isfinite(probes.departure)]
    probes = probes[np.arange(0, len(probes), len(probes) // 300 + 1)]
    cycle_s = cycles.typical[1]
    shifts = np.arange(-np.floor(cycle_s / 2), np.ceil(cycle_s / 2))
    if movement.plan is None:
        shifts = np.append(shifts, 900.0 * np.arange(-56, 57))
    red = _on_red(cycles, probes.departure - shifts[:, None])
    known = np.isfinite(red).sum(axis=1)
    share = (np.nansum(red, axis=1) + 1) / (known + 2)
    # Vehicles start about a second into the green, which picks among the shifts that avoid the red.
    started = probes.started[np.isfinite(probes.started)] - shifts[:, None] - 1
    lag = (
        started
        - cycles.green[
            np.minimum(np.searchsorted(cycles.green, started - cycle_s / 2), len(cycles) - 1)
        ]
    )
    best = np.argmin(
        share
        - 0.2 * np.exp(-0.5 * (lag / 3) ** 2).sum(axis=1) / (started.shape[1] + 1)
        + 1e-7 * np.abs(shifts)
    )
    if share[best] > 0.15 or abs(shifts[best]) < 3:
        return (
            "No shift of the signal's clock fits them. Check the cycle length, the green's "
            "length and the phase."
        )
    if movement.plan:
        cycle, start = movement.plan
        return (
            f"They fit a green that starts near {(start + shifts[best]) % cycle:.0f} s, not "
            f"{start:g} s. "
            "Check signal.green_start and the clocks' time zones."
        )
    size = f"{shifts[best] / 3600:+g} h" if abs(shifts[best]) >= 900 else f"{shifts[best]:+.0f} s"
    return (
        f"They fit the signal's times shifted by {size}. Check the phase and the clocks' time "
        "zones."
    )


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


def check_probes(movement: Movement, everyone: Probes, probes: Probes, speed: float) -> list[str]:
    """Raises if no estimate should be made. `everyone` includes the probes outside the window."""
    if len(probes) == 0:
        raise NoEstimateError(
            "No probes were seen in the time observed. Check the window and the clocks' time zones."
        )
    warnings = []
    share, count = share_on_red(movement.cycles, probes)
    if share > WARN_ON_RED and count >= 3:
        warnings.append(
            f"{share:.0%} of probes cross the stop bar on red. {_advise_shift(movement, everyone)}"
        )
        if share > FAIL_ON_RED:
            raise NoEstimateError(warnings[0])
    stops, strays = int(np.isfinite(probes.stop_m).sum()), int(probes.stray.sum())
    if strays > MOST_UNEXPLAINED * (stops + strays) and strays >= 3 and not warnings:
        warnings.append(
            f"{strays / (stops + strays):.0%} of the probes that stop do so when no red explains "
            "it. "
            f"{_advise_shift(movement, everyone)} Blocking from downstream, yielding and bus "
            "stops also do this."
        )
    if stops == 0:
        raise NoStopsError(
            " ".join(
                [
                    *warnings,
                    f"None of the {len(probes)} probes stopped for a red, so nothing shows how "
                    f"many vehicles were unseen. {MORE_DATA}",
                ]
            ),
            poolable=not warnings,
        )
    if stops < FEWEST_STOPS:
        warnings.append(
            f"Only {stops} of the probes stopped, which says next to nothing about volume. "
            f"{MORE_DATA}"
        )
    if probes.beyond_view.mean() > MOST_BEYOND_VIEW:
        warnings.append(
            f"For {probes.beyond_view.mean():.0%} of probes the queue is longer than the "
            "observed stretch. "
            "The volume is what passed; demand may be higher. Supply points from further upstream."
        )
    if speed > 36:
        warnings.append(
            f"The free-flow speed is {speed:.0f} m/s. If distances are in feet, set units.distance."
        )
    if (silent := movement.inputs.get("silent_hours", 0)) > 0.1 * movement.hours:
        warnings.append(
            f"The feed is silent for {silent:.1f} h at the ends of the window, which counts as "
            "no traffic. "
            "Check start and end."
        )
    return warnings


def weak_interval(volume: Marginal) -> list[str]:
    low, high = volume.interval(0.95)
    return [
        f"The data says little about volume: it lies between {low:.0f} and {high:.0f} veh/h. "
        f"{MORE_DATA}"
    ] * (high > 2.5 * low)


def check_posterior(solved: Solved, posterior: Posterior, cap_mass: float) -> list[str]:
    """Intervals here are at 95%, so that the status does not depend on the level asked for."""
    warnings = list(posterior.warnings)
    if solved.curve.at_upper_bound:
        warnings.append(
            "The posterior lies at a bound, the most that these lanes could carry, so the data "
            f"does not limit the volume. {MORE_DATA}"
        )
    else:
        warnings += weak_interval(posterior.volume_vph)
    if posterior.penetration.interval(0.95)[1] > 0.99:
        warnings.append(
            "The posterior lies at the bound of 100% penetration. If not every vehicle is a "
            "probe, check lanes and the stop bar."
        )
    if cap_mass > 0.05:
        warnings.append(
            f"Up to {cap_mass:.0%} of the queue's probability is at the cap of "
            f"{solved.problem.states} vehicles, so the longest queues are understated."
        )
    if solved.problem.paper:
        return warnings
    calibration = solved.problem.calibration
    constants = calibration.constants
    if solved.calibration_sd > MOST_CALIBRATION_SD and not warnings:
        cause = max(solved.effects, key=lambda name: abs(solved.effects[name]))
        warnings.append(
            f"Probes stop in so few rows that the volume rests on priors, above all {cause}. "
            f"State it if you know it. {MORE_DATA}"
        )
    if constants.stray_share > MOST_UNEXPLAINED and "stray_share" not in calibration.stated:
        warnings.append(
            f"The model cannot explain the place in the queue of {constants.stray_share:.0%} of "
            "probes. Check lanes, and whether other movements share them."
        )
    if not -3 < constants.start_lost_time_s < 8:
        warnings.append(
            f"Queues leave {constants.start_lost_time_s - 2:+.0f} s off the displayed start of "
            "green. Check the signal's offset."
        )
    elif not -5 < constants.end_lost_time_s < 8:
        warnings.append(
            f"Probes are caught by the red {1 - constants.end_lost_time_s:+.0f} s off its "
            "displayed start. Check the green's length."
        )
    return warnings
