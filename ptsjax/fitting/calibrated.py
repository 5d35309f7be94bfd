"""A movement under the calibrated model: its density, and what its posterior says."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from ptsjax import limits
from ptsjax.fitting.checks import usable_classes
from ptsjax.fitting.methods import run_method
from ptsjax.fitting.predictive import Discrepancy, discrepancies
from ptsjax.fitting.problem import CycleQueues, Problem, Service, Solution, Summary
from ptsjax.fitting.starts import starting_values
from ptsjax.fitting.summaries import (
    calibration_effects,
    known_constants,
    log_unseen,
    posterior_nodes,
    summarise_for_district,
)
from ptsjax.inference.calls import Call, Job, call
from ptsjax.inference.curve import fit_curve
from ptsjax.inference.grid import Surface, grid_posterior
from ptsjax.inference.laplace import find_modes, laplace_posterior
from ptsjax.inference.posterior import NODE_WEIGHTS
from ptsjax.inference.target import Target
from ptsjax.model.density import Density, Site, Tally, place_table
from ptsjax.model.filter import BLOCK
from ptsjax.model.lanes import lane_tables
from ptsjax.model.likelihood import Held
from ptsjax.model.parameters import Constants, Parameters
from ptsjax.model.priors import BELIEFS, NAMES, Prior, make_prior, with_timing_doubt
from ptsjax.model.queues import queues_at
from ptsjax.model.rows import FAR_S
from ptsjax.movement import Cycles, Floats, Ints, profile_shares
from ptsjax.passages.layout import (
    Layout,
    cycle_joined,
    lay_out,
    probes_by_bin,
    probes_by_slot,
    seconds_observed,
)
from ptsjax.settings import DEFAULT_BINS, Settings

STATE_SIZES = (48, 112, 256, limits.QUEUE_STATES)
DEMAND_RANK = 32
UNKNOWN_START_SHARE = 0.05
"""The chance that a day starts with a queue of any length, as it may past capacity."""
SKETCH_BLOCKS = 2
MOST_SDS = 2.5


def point_size(bins: int) -> int:
    return len(NAMES) + bins + DEMAND_RANK


def make_site(lanes: int, cycles: Cycles, edges: Floats, states: int) -> Site:
    initial = np.full(states, UNKNOWN_START_SHARE / states)
    initial[0] += 1 - UNKNOWN_START_SHARE
    fields: list[Any] = [
        np.int32(lanes),
        lane_tables(lanes),
        profile_shares(edges, cycles.profile_red),
    ]
    return Site(*fields, initial=initial)  # type: ignore[arg-type, misc]


def make_target(density: Density) -> Target:
    prior, live = density.tally.prior, np.asarray(density.rows.live)
    blocks = -(-live.sum() // BLOCK)
    kept = np.linspace(0, blocks - 1, 2 * SKETCH_BLOCKS + 1)[1::2].round()
    some = live & np.isin(np.arange(len(live)) // BLOCK, kept)
    first = some & ~np.append(False, some[:-1])
    rows = density.rows.changed(live=some, reset=density.rows.reset | first)
    sketch = Density.of(density.tally, density.site, rows, live.sum() / some.sum())
    return Target(density, len(prior.even), np.asarray(prior.even[: int(prior.free)], bool), sketch)


def parameters_of(prior: Prior, point: Array) -> dict[str, Array]:
    return dict(vars(prior.parameters(point)))


def in_vehicles(spaces: Floats, parameters: Parameters) -> Floats:
    """Distributions over car spaces, along the last axis, as distributions over vehicles."""
    count = np.arange(spaces.shape[-1])
    return spaces @ np.maximum(
        1 - np.abs(count[:, None] / float(parameters.car_equivalents) - count), 0
    )


def spatial_queues(
    parameters: Parameters, site: Site, layout: Layout, row: Ints, time_s: Floats, smooth: bool
) -> Job[tuple[Floats, Floats]]:
    """The hidden state at moments of the rows, and the vehicles their greens could have served."""
    rows = layout.rows
    parts = yield [
        Call(queues_at, (parameters, site, rows, moments, np.bool_(smooth)))
        for moments in layout.packed(row, time_s)
    ]
    green_s = time_s - (rows.cycle_s - rows.green_s)[row] - parameters.start_lost_time_s
    served = (
        site.lanes * np.maximum(green_s, 0) / (parameters.headway_s * parameters.car_equivalents)
    )
    return np.maximum(np.concatenate(parts, dtype=float)[: len(row)], 0), np.asarray(served)


@dataclass(frozen=True)
class CalibratedProblem(Problem):
    """Its nodes are points of the density."""

    @property
    def holds_point_queue(self) -> bool:
        return False

    @cached_property
    def bin_edges(self) -> Floats:
        """Uniform arrivals are a flat profile over the usual bins, and so share its programs."""
        return self.edges if len(self.edges) > 2 else np.linspace(0, 1, DEFAULT_BINS + 1)

    @cached_property
    def due_vps(self) -> Floats:
        return np.broadcast_to(self.rough_vps * self.shape.relative, len(self.bin_edges) - 1)

    @cached_property
    def layout(self) -> Layout:
        movement, passages = self.movement, self.measured.passages
        joins = cycle_joined(passages, movement.cycles)
        return lay_out(movement, passages, joins, self.bin_edges, self.due_vps, self.day.relative)

    @cached_property
    def density(self) -> Density:
        movement, edges, arrival = self.movement, self.bin_edges, self.measured.passages.arrival
        profile = np.broadcast_to(self.shape.basis, (len(edges) - 1, len(self.shape.mode)))
        size = point_size(len(edges) - 1)
        seconds = seconds_observed(movement, edges)
        stated, beliefs = movement.stated, BELIEFS
        if doubt := movement.doubt:
            stated, beliefs = with_timing_doubt(stated, doubt.start_sd_s, doubt.end_sd_s)
        bases = (profile, self.day.basis)
        prior = make_prior(movement.lanes, stated, seconds, bases, size, beliefs)
        counts = (
            probes_by_bin(movement, arrival, edges),
            probes_by_slot(movement, arrival),
            usable_classes(movement)[0],
        )
        tally = Tally(prior, *(np.asarray(count, float) for count in counts))  # type: ignore[arg-type]
        site = make_site(movement.lanes, movement.cycles, edges, self.states)
        return Density.of(tally, site, self.layout.rows)

    def solve(self, settings: Settings, rng: np.random.Generator, misfit: bool) -> Job[Solution]:
        target, prior = make_target(self.density), self.density.tally.prior
        shapes = np.append(self.shape.mode, self.day.mode)
        guesses = starting_values(
            self.layout.rows, self.movement.hours, self.rough_vps, self.movement.stated
        )
        rough = misfit and settings.method == "auto"
        starts = np.array(
            [prior.point_near(each, shapes) for each in guesses[: 1 if rough else None]]
        )
        modes = yield from find_modes(target, starts, exact=settings.method == "laplace")
        if settings.method == "grid" or rough:
            posterior = yield from laplace_posterior(target, modes, rng)
        else:
            posterior = yield from run_method(target, modes, settings, rng)
        nodes = posterior_nodes(target, modes, posterior.draws)
        parameters = yield from self.parameters(nodes)
        points = posterior.draws["point"]
        points = target.padded(np.where(target.even, np.abs(points), points))
        solution = Solution(
            replace(posterior, diagnostics=posterior.diagnostics | {"modes": len(modes.parts)}),
            nodes,
            np.array([self._unseen(each) for each in parameters]),
            self.speed_known() | known_constants(posterior.draws, self.movement.stated),
            summarise_for_district(posterior.draws, self.movement.hours, points),
            calibration_effects((yield from target.named(modes.draw(2048, rng)))),
        )
        if settings.method != "grid":
            return solution
        surface = yield from self.surface(solution)
        grid = grid_posterior(surface, rng)
        grid = replace(grid, draws=posterior.draws | grid.draws, warnings=posterior.warnings)
        return replace(solution, posterior=grid, at_upper_bound=surface.curve.at_upper_bound)

    def _unseen(self, parameters: Parameters) -> Floats:
        rates = parameters.volume_vph * (1 - parameters.penetration) / 3600 * parameters.profile
        return np.asarray(rates)[: len(self.edges) - 1]

    def nodes_at(self, centre: Floats, summary: Summary, targets: Floats) -> Floats:
        """Past the reach of its own posterior, only the odds of a probe move."""
        reach = MOST_SDS * np.sqrt(np.diag(summary.covariance))
        near = np.clip(targets - summary.mean, -reach, reach)
        nodes = centre + near @ summary.gain
        nodes[:, 1] -= (targets - summary.mean - near)[:, 0] / BELIEFS["penetration"].sd
        return nodes

    def parameters(self, nodes: Floats) -> Job[list[Parameters]]:
        found = yield [Call(parameters_of, (self.density.tally.prior, node)) for node in nodes]
        return [
            Parameters(**jax.tree.map(lambda leaf: np.asarray(leaf, float), each)) for each in found
        ]

    def events(self, nodes: Floats) -> Job[Held]:
        [centre] = yield from self.parameters(nodes[1:2])
        tally = self.density.tally
        by_bin = (tally.by_bin, tally.prior.seconds.sum(axis=0))
        return Held(
            self.density, centre, *(each.reshape(len(self.edges) - 1, -1).sum(1) for each in by_bin)
        )

    def surface(self, solution: Solution) -> Job[Surface]:
        """The constants are held, and what they add to the posterior's spread blurs the curve."""
        held, draws = (yield from self.events(solution.nodes)), solution.posterior.draws
        spread = float(np.std(log_unseen(draws)))
        level = solution.unseen[1] @ held.observed / held.observed.sum()
        span = np.log(level) + np.clip(9 * spread, 0.1, 1.5) * np.array([-1, 1])
        curve = yield from fit_curve(held, solution.unseen[1] / level, tuple(span), self.most_vps)
        return Surface(held, curve, float(np.sqrt(max(spread**2 - curve.sd**2, 0))))

    def queues(
        self, nodes: Floats, time: Floats, smooth: bool, blind: bool = False
    ) -> Job[tuple[Floats, Floats]]:
        layout, answers = self.layout, []
        if blind:
            no = np.zeros_like(layout.rows.probe)
            layout = replace(
                layout, rows=layout.rows.changed(probe=no, after_probe=no, observed=no)
            )
        for parameters in (yield from self.parameters(nodes)):
            moments = layout.moments(time, float(parameters.end_lost_time_s))
            found = yield from spatial_queues(
                parameters, self.density.site, layout, *moments, smooth
            )
            answers.append((in_vehicles(found[0], parameters), found[1]))
        states, served = zip(*answers, strict=True)
        return np.array(states), np.array(served)

    def cycle_queues(self, nodes: Floats) -> Job[CycleQueues]:
        cycles, layout, answers = self.movement.cycles, self.layout, []
        greens = np.concatenate(
            [cycles.green[cycles.turn_green(*w)] for w in self.movement.windows]
        )
        row, time_s = layout.moments(greens, 0.0)
        opens, closes = np.flatnonzero(layout.rows.opens), np.flatnonzero(layout.rows.closes)
        cycle = np.searchsorted(closes, row)
        far = np.full(len(row), FAR_S)
        moments = (
            np.concatenate([row, opens[cycle], closes[cycle]]),
            np.concatenate([time_s, -far, layout.rows.cycle_s[row] + far]),
        )
        for parameters in (yield from self.parameters(nodes)):
            found = yield from spatial_queues(parameters, self.density.site, layout, *moments, True)
            spaces = found[0].reshape(3, len(row), self.states)
            answers.append([*in_vehicles(spaces[:2], parameters), spaces[2]])
        at_green, left_over, longest = np.stack(answers, axis=1)
        return CycleQueues(greens, at_green, left_over, NODE_WEIGHTS @ longest[..., -1])

    def discrepancies(self, nodes: Floats) -> Job[list[Discrepancy]]:
        [centre], site = (yield from self.parameters(nodes[1:2])), self.density.site
        row = np.flatnonzero(self.layout.rows.probe)
        probes = self.layout.rows.take(row)
        before = np.asarray(probes.end_s) - 1e-3
        ahead, _ = yield from spatial_queues(centre, site, self.layout, row, before, False)
        places = yield from call(place_table, centre, site)
        return discrepancies(
            centre, probes, ahead[:, :-1] @ places[0, 1:] + ahead[:, -1:] * places[0, -1]
        )

    def services(self, nodes: Floats) -> Job[list[Service]]:
        return [
            Service(
                Constants(
                    jam_spacing_m=float(each.jam_spacing_m * each.car_equivalents),
                    stop_bar_offset_m=float(each.stop_bar_offset_m),
                    saturation_flow_vphpl=float(each.saturation_flow_vphpl / each.car_equivalents),
                    start_lost_time_s=float(each.start_lost_time_s),
                    end_lost_time_s=float(each.end_lost_time_s),
                ),
                float(each.capacity_offset),
                len(self.measured.passages)
                + float(each.volume_vph * (1 - each.penetration)) * self.movement.hours,
                self._unseen(each),
                float(each.lane_disorder),
            )
            for each in (yield from self.parameters(nodes))
        ]

    def enlarged(self) -> "CalibratedProblem":
        return replace(self, states=limits.rung(STATE_SIZES, 2 * self.states))
