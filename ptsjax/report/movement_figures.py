"""One movement's posterior, arrivals, stops, queues and day. Each draws on the Axes it is given."""

import numpy as np
from matplotlib.axes import Axes
from scipy.stats import gaussian_kde

from ptsjax.errors import InputError
from ptsjax.fitting.fit import Fit
from ptsjax.fitting.queues import point_and_spatial, summarise_queues
from ptsjax.inference.driver import run
from ptsjax.passages.layout import cycle_joined
from ptsjax.report.style import BLUE, INK, ORANGE, SKY, finish
from ptsjax.report.time_space import (
    CYCLE_TIME,
    cycles_within,
    draw_signal,
    shown_span,
    typical_cycle,
)


def _band(fit: Fit) -> tuple[list[float], str]:
    level = fit.settings.level
    return [(1 - level) / 2, 0.5, (1 + level) / 2], f"{100 * level:g}% interval"


def joint_posterior(ax: Axes, fit: Fit) -> None:
    """Volume against penetration, with the regions that hold 50% and 95% of the posterior."""
    draws = np.log([fit.draws["volume_vph"], 100 * fit.draws["penetration"]])
    density = gaussian_kde(
        draws.mean(1, keepdims=True) + (draws - draws.mean(1, keepdims=True)) * np.sqrt(1 - 0.6**2),
        0.75,
    )
    x, y = np.meshgrid(
        *(
            np.linspace(row.mean() - 3.6 * row.std(), row.mean() + 3.6 * row.std(), 50)
            for row in draws
        )
    )
    height = density([x.ravel(), y.ravel()]).reshape(x.shape)
    ordered = np.sort(height.ravel())
    levels = np.interp([0.05, 0.5], np.cumsum(ordered) / ordered.sum(), ordered)
    ax.contourf(np.exp(x), np.exp(y), height, [*levels, np.inf], colors=["#c4e3f5", SKY])
    ax.fill_between([], [], color=SKY, label="50% region")
    ax.fill_between([], [], color="#c4e3f5", label="95% region")
    volume, share = fit.estimate.volume_vph, fit.estimate.penetration
    if volume and share:
        ax.plot(volume.estimate, 100 * share.estimate, "o", color=INK, label="estimate")
    finish(ax, "Joint posterior", "Volume (veh/h)", "Penetration (%)", "upper right")


def arrival_profile(ax: Axes, fit: Fit) -> None:
    """The probes' arrivals scaled by penetration, under the estimated profile and its band."""
    cycles, draws = fit.problem.movement.cycles, fit.draws
    cycle_s, bins = cycles.typical[1], 18
    passages = fit.problem.measured.passages
    own = fit.movement.turns[fit.estimate.movement][passages.trip]
    counts, edges = np.histogram(cycles.phase(passages.arrival[own]) * cycle_s, bins, (0, cycle_s))
    ax.stairs(
        counts * bins / fit.movement.hours / np.median(draws["penetration"]),
        edges,
        fill=True,
        color="#d9d9d9",
        label="probes / penetration",
    )
    shares, label = _band(fit)
    low, middle, high = np.quantile(
        draws.get("profile_vph", draws["volume_vph"][:, None]), shares, axis=0
    )
    edges = fit.problem.edges * cycle_s
    ax.stairs(high, edges, baseline=low, fill=True, color=SKY, alpha=0.6, label=label)
    ax.stairs(middle, edges, baseline=None, color=BLUE, linewidth=1.8, label="estimate")
    draw_signal(ax, typical_cycle(cycles), 0)
    ax.set(xlim=(0, cycle_s), ylim=(0, 1.3 * ax.get_ylim()[1]))
    finish(ax, "Arrivals within the cycle", CYCLE_TIME, "Arrival rate (veh/h)", "upper right")


def stop_positions(ax: Axes, fit: Fit) -> None:
    """Where probes stopped, over the places that the model predicts without seeing any stop."""
    problem, cycles, lanes = fit.problem, fit.movement.cycles, fit.movement.lanes
    constants, probes, cycle_s = fit.constants, problem.measured.passages, cycles.typical[1]
    offsets = np.linspace(0.01, 0.97, 25)
    whole = cycles[cycles.turn_green(fit.movement.windows[0, 0], fit.movement.windows[-1, 1])][:40]
    times = (
        whole.red[:, None] + np.outer(whole.end - whole.red, offsets) - constants.end_lost_time_s
    ).ravel()
    times = np.maximum(times, fit.movement.windows[0, 0])
    blind = problem.queues(fit.estimate.arrays["nodes"][1:2], times, smooth=False, blind=True)
    [states], [discharged] = run(blind, fit.device)
    _, spatial = point_and_spatial(states, discharged, problem.holds_point_queue)
    discharging = (discharged > 0).reshape(len(whole), -1).mean(axis=0) > 0.5
    pmf = spatial.reshape(len(whole), len(offsets), -1).mean(axis=0)
    pmf[discharging, 0] = 0  # on green, only a vehicle that meets a queue stops
    shown = pmf.sum(axis=1) > 0.1
    ahead = summarise_queues(pmf[shown] / pmf[shown].sum(axis=1, keepdims=True), fit.settings.level)
    mean, low, high = (
        constants.stop_bar_offset_m
        + np.maximum(count - (lanes - 1) / 2, 0) / lanes * constants.jam_spacing_m
        for count in ahead
    )
    x = offsets[shown] * cycle_s - constants.end_lost_time_s
    margin = constants.jam_spacing_m / 2
    ax.fill_between(
        x,
        low - margin,
        high + margin,
        color=SKY,
        alpha=0.45,
        linewidth=0,
        label=f"predicted, {_band(fit)[1]}",
    )
    ax.plot(x, mean, color=BLUE, linewidth=1.8, label="predicted mean")
    joins, time = cycle_joined(probes, cycles), probes.arrival
    stopped = np.flatnonzero(np.isfinite(probes.first_stop_m))[:3000]
    ax.plot(
        ((time - cycles.red[joins]) / (cycles.end - cycles.red)[joins] * cycle_s)[stopped],
        probes.first_stop_m[stopped],
        ".",
        color=ORANGE,
        markersize=6 if len(stopped) < 400 else 3.5,
        markeredgewidth=0,
        label="probe's stop",
    )
    floor = min(constants.stop_bar_offset_m, 0) - 8
    draw_signal(ax, typical_cycle(cycles), 0, floor)
    ax.set(
        xlim=(-5, cycle_s),
        ylim=(
            floor,
            1.25 * max(high.max(initial=20), np.quantile(probes.first_stop_m[stopped], 0.98)) + 10,
        ),
    )
    finish(
        ax,
        "Stops over the predicted queue",
        "Free-flow arrival, from the start of red (s)",
        "Distance before the stop bar (m)",
        "upper left",
    )


def queue_cycles(ax: Axes, fit: Fit, start: float | None = None) -> None:
    """The smoothed point queue over a few cycles from `start`, in seconds."""
    start, end = shown_span(fit, start)
    time = np.arange(start + 0.25, end, 1.0)
    mean, low, high = summarise_queues(fit.queues(time).point, fit.settings.level)
    ax.fill_between(
        time - start, low, high, color=SKY, alpha=0.45, linewidth=0, label=_band(fit)[1]
    )
    ax.plot(time - start, mean, color=BLUE, linewidth=1.8, label="estimate")
    arrival = fit.problem.measured.passages.arrival
    arrival = arrival[(arrival >= start) & (arrival < end)]
    ax.plot(
        arrival - start,
        np.interp(arrival + 1, time, mean),
        "v",
        color=ORANGE,
        label="probe arrives",
    )
    draw_signal(ax, cycles_within(fit, start, end), start, -1)
    ax.set(xlim=(0, end - start), ylim=(-1.5, 1.3 * high.max() + 1))
    finish(ax, "Queue over a few cycles", "Time (s)", "Point queue (vehicles)")
    ax.legend(loc="upper right", ncols=3, fontsize=8, framealpha=0.9, edgecolor="none")


def daily_demand(ax: Axes, fit: Fit) -> None:
    """Volume by quarter-hour. It needs an estimate made with `demand`."""
    if "demand_vph" not in fit.estimate.arrays:
        raise InputError("This figure needs an estimate made with demand=True.")
    shares, label = _band(fit)
    low, middle, high = np.quantile(fit.estimate.arrays["demand_vph"], shares, axis=0)
    hour = (np.arange(len(middle)) + 0.5) / 4
    ax.fill_between(hour, low, high, color=SKY, alpha=0.45, linewidth=0, label=label)
    ax.plot(hour, middle, ".-", color=BLUE, linewidth=1.8, markersize=4, label="estimate")
    ax.set_ylim(0, 1.2 * np.nanmax(high))
    finish(ax, "Volume over the day", "Time of day (h)", "Volume (veh/h)", "lower center")
