"""Where the probes contradict a signal's stated times: which times they would fit."""

import numpy as np

from ptsjax.inputs.clock import EPOCH_FROM
from ptsjax.movement import Cycles, Floats, Movement
from ptsjax.passages.facts import Passages
from ptsjax.timing.describe import as_keys, in_words
from ptsjax.timing.infer import infer_timing

SAME_EDGE_S = 5.0
"""An inferred edge is this near the true one, so a smaller difference says nothing."""


def _on_red(cycles: Cycles, departure: Floats) -> Floats:
    """1 on red, 0 otherwise, NaN where the signal is unknown. Departures trail crossings."""
    cycle = cycles.at(departure)
    known = (departure >= cycles.red[cycle]) & (departure < cycles.end[cycle])
    return np.where(
        known, (departure > cycles.red[cycle] + 4) & (departure < cycles.green[cycle] - 2), np.nan
    )


def share_on_red(cycles: Cycles, probes: Passages) -> tuple[float, int]:
    """The share of probes that cross the stop bar on red, and how many do."""
    probes = probes[np.isfinite(probes.crossing + probes.departure)]
    # A turn that yields crosses on green, and may leave the junction on red.
    red = _on_red(cycles, probes.departure) * (_on_red(cycles, probes.crossing + 2) != 0)
    return float(np.nansum(red) / max(np.isfinite(red).sum(), 1)), int(np.nansum(red))


def advise_shift(movement: Movement, probes: Passages) -> str | None:
    """Try every shift of the signal's clock: within a cycle, and by whole time zones."""
    if movement.doubt:
        return None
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
    prompt = np.exp(-0.5 * (lag / 3) ** 2).sum(axis=1) / (started.shape[1] + 1)
    best, given = np.argmin(share - 0.2 * prompt + 1e-7 * np.abs(shifts)), np.argmin(np.abs(shifts))
    # Where many start with the green as it is given, the clock is right and something else holds
    # the rest.
    if share[best] > 0.15 or abs(shifts[best]) < 3 or prompt[given] > prompt[best] / 2:
        return None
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


def advise_plan(movement: Movement) -> str:
    """A further sentence on the timing that its probes show, if that is not the one stated."""
    if movement.doubt:
        return ""
    dated = bool(movement.zone) or movement.windows[0, 0] > EPOCH_FROM
    alone = np.zeros((1, 1), int)
    timing = infer_timing(
        [movement.tracks], [np.inf], alone, movement.windows, movement.zone, dated
    )
    if not timing.plans:
        return ""
    plan, cycles = max(timing.plans, key=lambda each: each.probes[0]), movement.cycles
    way_out = 'Set signal = "infer" to use their timing.'
    if len(timing.plans) > 1:
        return (
            f" They show {len(timing.plans)} plans, the busiest with {in_words(plan, 0)}. {way_out}"
        )
    if plan.actuated or len(plan.greens[0]) > 1:
        # A log that follows such a signal may be right.
        return "" if movement.logged else f" They show {in_words(plan, 0)}. {way_out}"
    [green] = plan.greens[0]
    near = plan.zero_s + plan.cycle_s * np.arange(-5, 6)
    errors = [
        np.median(np.abs(edges[:, None] - near - np.median(own)).min(axis=0))
        for edges, own in ((cycles.green, green.start_s), (cycles.end, green.end_s))
    ]
    if max(errors) < SAME_EDGE_S:
        return ""
    keys = as_keys(plan, 0, movement.zone, dated, "assumes_utc" in movement.inputs)
    stated_s = cycles.typical[1]
    differs = not movement.logged and abs(plan.cycle_s - stated_s) >= 1
    cycle = f" Their cycle is {plan.cycle_s:.4g} s, not {stated_s:.4g} s."
    return f"{cycle * differs} They show signal = {keys}."
