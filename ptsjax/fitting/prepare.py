"""Pose a movement for a model: the shapes of its arrivals, a rough volume, and array sizes."""

from dataclasses import replace

import numpy as np

from ptsjax import limits
from ptsjax.fitting import calibrated, paper
from ptsjax.fitting.problem import Problem
from ptsjax.inference.calls import Job
from ptsjax.inference.shapes import Family, Shape, fit_shape
from ptsjax.model.arrivals import SLOTS
from ptsjax.model.parameters import Constants
from ptsjax.movement import Floats, Movement
from ptsjax.passages.facts import Measured, Passages
from ptsjax.passages.layout import (
    cycle_joined,
    probes_by_bin,
    probes_by_slot,
    seconds_by_slot,
    seconds_observed,
    slot_of,
)
from ptsjax.settings import MOST_BINS, Settings

PIECEWISE = Family("rough", (0.15, 0.3, 0.6, 1.2, 2.4), (0.08, 0.2, 0.5), MOST_BINS)
SMOOTH = replace(PIECEWISE, kernel="smooth", most_rank=18)
DAY = Family(
    "peaked", (0.05, 0.15, 0.4, 0.8, 1.6), (1 / 24, 2.5 / 24, 6 / 24), calibrated.DEMAND_RANK
)
GREEN_STEP_SD = 1.0
"""Of the log rate on green against red. Signals are timed to, or by, the arrivals, so it may jump.
Smoothing over that jump would misjudge the share of traffic that the queues show."""
LEAST_EVIDENCE = 2.0
"""The log Bayes factor at which a flat rate is given up."""
MOST_WAVES = 0.05
"""Where the queue runs out of view, probes appear in waves that say nothing of the arrivals."""


def pose_problem(movement: Movement, measured: Measured, settings: Settings) -> Job[Problem]:
    passages, lanes = measured.passages, movement.lanes
    edges, shape = yield from choose_profile(movement, passages, settings)
    is_paper = settings.model == "paper"
    day = Shape.flat(SLOTS) if is_paper else (yield from _choose_day(movement, passages, settings))
    cycles, usual = movement.cycles, Constants.among(movement.stated)
    red_s, cycle_s = cycles.typical

    # Each stop's place, against the time in which its queue formed.
    served = lanes * np.maximum(cycles.end - cycles.green - 3, 1) / usual.headway_s
    stops = passages[np.isfinite(passages.stop_m)]
    joins, total = cycle_joined(stops, cycles), np.append(0, np.cumsum(served))
    front = movement.stated.get(
        "stop_bar_offset_m", np.quantile(stops.stop_m, 0.1 / (1 + len(stops) / 50))
    )
    ahead = (
        lanes
        * np.maximum(stops.stop_m - np.clip(front, -25, 1 + len(stops) / 3), 0)
        / usual.jam_spacing_m
    )
    ahead += (lanes - 1) / 2 + total[np.maximum(stops.cycle, joins)] - total[joins]
    seconds = cycles.exposure(edges, stops.arrival) - cycles.exposure(edges, cycles.red[joins] - 1)
    before = (
        day.relative[slot_of(stops.arrival, movement.zone)]
        @ np.maximum(seconds, 0)
        * shape.relative
    )
    capacity = served.sum() / (cycles.end - cycles.red).sum()
    rough = min((ahead.sum() + 1) / (before.sum() + red_s / 4), 1.1 * capacity)
    rough = float(max(rough, 1.02 * len(passages) / movement.hours / 3600))

    span_s = np.quantile(cycles.green - cycles.red if is_paper else cycles.end - cycles.red, 0.98)
    peak = min(shape.relative.max(), cycle_s / max(red_s, 1)) if is_paper else day.relative.max()
    mean = rough * peak * span_s + lanes
    needed = max(
        mean + 4.5 * np.sqrt(mean) + 2,
        np.quantile(ahead, 0.995 if is_paper else 0.9) + 6 + mean / 4 * (not is_paper),
    )
    if not is_paper:
        # The largest sizes are slow, and the rough need is generous: a fit that wants more asks.
        states = limits.rung(calibrated.STATE_SIZES, max(min(needed, 112), needed / 2))
        return calibrated.CalibratedProblem(movement, measured, edges, shape, day, states, rough)
    time_share = np.diff(edges) * shape.relative
    leverage = before / before.sum() - time_share / time_share.sum() if before.sum() else 0 * before
    states = limits.rung(paper.STATE_SIZES, needed)
    return paper.PaperProblem(movement, measured, edges, shape, day, states, rough, leverage)


def choose_profile(
    movement: Movement, passages: Passages, settings: Settings
) -> Job[tuple[Floats, Shape]]:
    """The bins' edges, and the shape over them."""
    uniform, auto = (np.array([0.0, 1.0]), Shape.flat(1)), settings.arrivals == "auto"
    if settings.arrivals == "uniform" or (auto and passages.beyond_view.mean() > MOST_WAVES):
        return uniform
    edges = settings.edges(movement.cycles.typical[1])
    counts = probes_by_bin(movement, passages.arrival, edges)
    seconds = seconds_observed(movement, edges).sum(axis=0)
    family = SMOOTH if settings.arrivals == "smooth" else PIECEWISE
    on_green = np.clip((edges[1:] - movement.cycles.profile_red) / np.diff(edges), 0, 1)
    step = GREEN_STEP_SD * on_green if family is PIECEWISE else None
    shape = yield from fit_shape(family, (edges[1:] + edges[:-1]) / 2, counts, seconds, step)
    return uniform if auto and shape.log_evidence < LEAST_EVIDENCE else (edges, shape)


def _choose_day(movement: Movement, passages: Passages, settings: Settings) -> Job[Shape]:
    if passages.beyond_view.mean() > MOST_WAVES and not settings.demand:
        return Shape.flat(SLOTS)
    counts = probes_by_slot(movement, passages.arrival)
    seconds = seconds_by_slot(movement)
    day = yield from fit_shape(DAY, (np.arange(SLOTS) + 0.5) / SLOTS, counts, seconds)
    return day if settings.demand or day.log_evidence > LEAST_EVIDENCE else Shape.flat(SLOTS)
