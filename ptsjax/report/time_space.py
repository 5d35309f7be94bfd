"""Time-space diagrams: the probes folded into one cycle, and the probabilistic one."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgb
from matplotlib.lines import Line2D

from ptsjax.fitting.fit import Fit
from ptsjax.movement import Cycles, Floats, Movement
from ptsjax.passages.layout import slot_of
from ptsjax.report.style import BLUE, GREEN, INK, ORANGE, VERMILION, YELLOW, finish

MOST_TRACKS = 350
SHOWN_CYCLES = 4
DISTANCE = "Distance from the stop bar (m)"
CYCLE_TIME = "Time from the start of red (s)"


def draw_signal(ax: Axes, cycles: Cycles, origin: float, height: float = 0) -> None:
    """Red is also the thickest, so that the bar reads without colour."""
    for start, end, colour, width in (
        (cycles.red, cycles.green, VERMILION, 6),
        (cycles.green, cycles.yellow, GREEN, 2.5),
        (cycles.yellow, cycles.end, YELLOW, 4),
    ):
        ax.hlines(
            np.full(len(start), height),
            start - origin,
            end - origin,
            colour,
            linewidth=width,
            zorder=5,
            clip_on=True,
        )


def typical_cycle(cycles: Cycles) -> Cycles:
    red_s, cycle_s = cycles.typical
    return Cycles(
        *np.array([[0], [red_s], [cycle_s - np.median(cycles.end - cycles.yellow)], [cycle_s]])
    )


def draw_folded_tracks(ax: Axes, movement: Movement) -> None:
    """Each track is placed so that the green it leaves in starts where the typical one does."""
    tracks, cycles = movement.tracks, movement.cycles
    red_s, cycle_s = cycles.typical
    lines = []
    for trip in (
        np.unique(np.linspace(0, len(tracks.first) - 1, MOST_TRACKS).astype(int))
        if len(tracks.first)
        else ()
    ):
        part = slice(tracks.first[trip], tracks.last[trip] + 1)
        time, distance = tracks.time[part], tracks.distance[part]
        leaves = time[min(int(np.searchsorted(np.maximum.accumulate(distance), 10)), len(time) - 1)]
        folded = time - cycles.green[cycles.at(np.array(leaves - 4))] + red_s
        lines += [
            np.stack([folded + shift, distance], axis=1)
            for shift in (-cycle_s, 0, cycle_s)
            if shift + folded[0] < cycle_s and shift + folded[-1] > 0
        ]
    ax.add_collection(
        LineCollection(
            lines,
            colors=BLUE,
            linewidths=0.6,
            alpha=float(np.clip(60 / (len(lines) + 1), 0.2, 0.8)),
        )
    )
    draw_signal(ax, typical_cycle(cycles), 0)
    ax.set(xlim=(0, cycle_s), ylim=(max(tracks.distance.min(initial=-50), -300), 30))
    finish(ax, "Probes folded into one cycle", CYCLE_TIME, DISTANCE)


def time_space(ax: Axes, fit: Fit) -> None:
    """The aggregated time-space diagram."""
    draw_folded_tracks(ax, fit.movement)


def shown_span(fit: Fit, start: float | None) -> tuple[float, float]:
    """A few cycles from `start`, or around the middle probe that stopped."""
    movement, probes = fit.movement, fit.problem.measured.passages
    cycle_s = movement.cycles.typical[1]
    if start is None:
        stopped = np.sort(probes.arrival[np.isfinite(probes.stop_m)])
        anchor = stopped[len(stopped) // 2]
        start = float(movement.cycles.red[movement.cycles.at(np.array(anchor - cycle_s))])
    else:
        anchor = start
    low, high = movement.windows[
        max(np.searchsorted(movement.windows[:, 0], anchor, "right") - 1, 0)
    ]
    start = max(low, min(start, high - SHOWN_CYCLES * cycle_s))
    return start, min(start + SHOWN_CYCLES * cycle_s, high - 0.01)


def cycles_within(fit: Fit, start: float, end: float) -> Cycles:
    cycles = fit.movement.cycles
    return cycles[(cycles.end > start) & (cycles.red < end)]


def path_probabilities(fit: Fit, time: Floats) -> tuple[Floats, Floats, Floats]:
    """On the Newellian grid, as [times, places]: P(standing there), and the flow through it.

    Also returns how many places from the front the start-up wave has cleared at each time.
    Flow is in vehicles a step, so that 1 is saturation.
    """
    problem, constants = fit.problem, fit.constants
    cycles, step = problem.movement.cycles, time[1] - time[0]
    queues = fit.queues(time)
    cycle = cycles.at(time + constants.end_lost_time_s)
    cleared = np.maximum(time - cycles.green[cycle] - constants.start_lost_time_s, 0) / step
    place = np.arange(1, queues.spatial.shape[1])
    reaches = 1 - np.cumsum(queues.spatial, axis=1)[:, :-1]
    standing = reaches * (place > cleared[:, None])
    # Vehicles are conserved: what flows past a place is what arrives less what stops behind it.
    rate = (
        fit.draws["volume_vph"].mean()
        / 3600
        * step
        * problem.day.relative[slot_of(time, fit.movement.zone)]
    )
    rate = (
        rate
        * problem.shape.relative[np.searchsorted(problem.edges, cycles.phase(time), "right") - 1]
    )
    busy = reaches[:, :1]
    flow = np.where(
        place > cleared[:, None], (1 - reaches) * rate[:, None], busy + (1 - busy) * rate[:, None]
    )
    return standing, np.minimum(flow, 1), cleared


def pts_diagram(ax: Axes, fit: Fit, start: float | None = None) -> None:
    """The probabilistic time-space diagram: each edge of the grid, as dark as it is likely to be
    driven.
    """
    start, end = shown_span(fit, start)
    constants, tracks = fit.constants, fit.movement.tracks
    step, speed = constants.headway_s / fit.movement.lanes, constants.free_flow_speed_mps
    time = np.arange(start + step / 2, end, step)
    standing, flow, _ = path_probabilities(fit, time)
    places = min(int(np.sum(standing.max(axis=0) > 0.02)) + 6, standing.shape[1])
    spacing = constants.jam_spacing_m / fit.movement.lanes
    x = np.broadcast_to(
        -constants.stop_bar_offset_m - spacing * np.arange(places), (len(time), places)
    )
    real = time[:, None] + x / speed - start
    for chance, later, ahead, colour in (
        (flow, spacing / speed, spacing, to_rgb(INK)),
        (standing, step, 0, to_rgb(BLUE)),
    ):
        alpha = np.clip(chance[:, :places], 0, 1).ravel()
        edges = np.stack(
            [np.stack([real, x], -1), np.stack([real + later, x + ahead], -1)], -2
        ).reshape(-1, 2, 2)
        colours = np.column_stack([np.tile(colour, (len(alpha), 1)), alpha * (0.7 if ahead else 1)])
        ax.add_collection(
            LineCollection(
                list(edges[alpha > 0.01]),
                colors=colours[alpha > 0.01],
                linewidths=0.6 if ahead else 2,
                capstyle="butt",
            )
        )
    for trip in np.flatnonzero(
        (tracks.time[tracks.last] > start) & (tracks.time[tracks.first] < end)
    ):
        part = slice(tracks.first[trip], tracks.last[trip] + 1)
        ax.plot(
            tracks.time[part] - start, tracks.distance[part], color=ORANGE, linewidth=1.6, zorder=4
        )
    draw_signal(ax, cycles_within(fit, start, end), start, height=4)
    ax.set(xlim=(0, end - start), ylim=(x.min(), 8))
    finish(ax, "Probabilistic time-space diagram", "Time (s)", DISTANCE)
    keys = [
        Line2D([], [], color=colour, label=label)
        for colour, label in ((BLUE, "standing"), (INK, "moving"), (ORANGE, "probe"))
    ]
    ax.legend(
        handles=keys, loc="lower right", ncols=3, fontsize=8, framealpha=0.9, edgecolor="none"
    )
