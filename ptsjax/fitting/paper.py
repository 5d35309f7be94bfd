"""A movement under the paper's model, whose constants are taken as known."""

from dataclasses import asdict, dataclass, replace
from functools import cached_property

import jax
import numpy as np
from jaxtyping import Array
from scipy.special import logit

from ptsjax import limits
from ptsjax.errors import Cause, Finding
from ptsjax.fitting.methods import run_method
from ptsjax.fitting.problem import CycleQueues, Known, Problem, Service, Solution, Summary
from ptsjax.fitting.summaries import summarise_for_district
from ptsjax.inference.calls import Job, call
from ptsjax.inference.curve import TOLERANCE_NATS, Curve, fit_curve, unseen_rates
from ptsjax.inference.grid import Surface, grid_posterior
from ptsjax.inference.laplace import find_modes
from ptsjax.inference.posterior import NODE_SCORES, NODE_WEIGHTS
from ptsjax.inference.target import Target
from ptsjax.model.paper import MOST_ARRIVAL, Events, PaperDensity, PaperTally, point_queues
from ptsjax.model.parameters import Constants
from ptsjax.movement import Floats
from ptsjax.passages.paper import PaperEncoding, encode_paper
from ptsjax.settings import Settings

STATE_SIZES = (32, 48, 64, 128, 256, 512, limits.QUEUE_STATES)
ROUGH_SPAN = 0.4


def node_queues(events: Events, unseen: Array, smooth: Array) -> Array:
    return jax.vmap(lambda rates: point_queues(events, rates, smooth))(unseen)


def event_queues(events: Events, unseen: Floats, smooth: bool) -> Job[Floats]:
    """P(point queue) as [nodes, events, vehicles]."""
    states = yield from call(node_queues, events, unseen, np.bool_(smooth))
    return np.maximum(np.asarray(states[:, : int(np.sum(events.live))], float), 0)


@dataclass(frozen=True)
class PaperProblem(Problem):
    """Its nodes are the unseen rates themselves."""

    leverage: Floats
    """How the level that the stops reveal moves with the log rate of each bin."""

    @property
    def holds_point_queue(self) -> bool:
        return True

    @cached_property
    def constants(self) -> Constants:
        return Constants.among(
            self.movement.stated | {"free_flow_speed_mps": self.measured.speed_mps}
        )

    def encode(self, queries: Floats | None = None) -> PaperEncoding:
        passages = self.measured.passages
        return encode_paper(
            self.movement, passages, self.constants, self.edges, self.states, queries
        )

    @cached_property
    def encoding(self) -> PaperEncoding:
        return self.encode()

    def _curve(self) -> Job[Curve]:
        events = self.encoding.events
        seen, rough = (
            np.sum(events.probes) / np.sum(events.observed),
            self.rough_vps * events.unit_s,
        )
        guess = float(np.log(max(rough - seen, 0.1 * rough)))
        span = ROUGH_SPAN + 4 / np.sqrt(np.isfinite(self.measured.passages.stop_m).sum() + 1)
        return fit_curve(events, self.shape.relative, (guess - span, guess + span), MOST_ARRIVAL)

    def _surface(self, curve: Curve) -> Surface:
        """With a profile, its uncertainty enters as an error on the unseen rate."""
        direction = self.leverage @ self.shape.basis
        variance = direction @ np.linalg.solve(self.shape.precision, direction)
        return Surface(self.encoding.events, curve, float(np.sqrt(variance)))

    def surface(self, solution: Solution | None = None) -> Job[Surface]:
        return self._surface((yield from self._curve()))

    def solve(self, settings: Settings, rng: np.random.Generator, misfit: bool) -> Job[Solution]:
        """`auto` takes the grid where there are only two unknowns."""
        curve = yield from self._curve()
        resolved = curve.error_nats <= 10 * TOLERANCE_NATS
        easy = resolved and (len(self.edges) == 2 or curve.at_upper_bound)
        if settings.method == "grid" or (settings.method == "auto" and easy):
            text = "The grid could not resolve the likelihood. Use --method auto."
            warnings = (Finding(Cause.INFERENCE, text),) * (not resolved)
            posterior = replace(grid_posterior(self._surface(curve), rng), warnings=warnings)
        else:
            target, start = self._target(curve)
            modes = yield from find_modes(target, start[None], exact=True)
            posterior = yield from run_method(target, modes, settings, rng, cheap=True)
        log_rates = np.clip(curve.mean + NODE_SCORES * curve.sd, *curve.log_rate[[0, -1]])
        unseen = unseen_rates(self.encoding.events, self.shape.relative, log_rates)
        stated = self.movement.stated
        constants = {
            name: Known(value, 0.0, "stated") if name in stated else Known(value, None, "default")
            for name, value in asdict(self.constants).items()
        }
        draws = posterior.draws
        summary = summarise_for_district(draws, self.movement.hours, draws["volume_vph"][:, None])
        known = constants | self.speed_known()
        return Solution(posterior, unseen, unseen, known, summary, {}, curve.at_upper_bound)

    def nodes_at(self, centre: Floats, summary: Summary, targets: Floats) -> Floats:
        return np.minimum(np.outer(np.exp(targets[:, 0] - summary.mean[0]), centre), MOST_ARRIVAL)

    def _target(self, curve: Curve) -> tuple[Target, Floats]:
        events = self.encoding.events
        seen = float(np.sum(events.probes) / np.sum(events.observed))
        arrival = seen + np.exp(curve.mean) * (1 - seen)
        start = np.append(logit([arrival, seen / arrival]), self.shape.mode)
        counts = jax.tree.map(lambda leaf: leaf[:0] if leaf.ndim else leaf, events)
        counts = counts.changed(probes=events.probes, observed=events.observed)
        tally = PaperTally(counts, np.pad(self.shape.basis, ((0, 0), (2, 0))))  # type: ignore[arg-type]
        return Target(PaperDensity(tally, events), len(start), np.zeros(len(start), bool)), start

    def events(self, nodes: Floats) -> Job[Events]:
        return self.encoding.events
        yield

    def queues(
        self, nodes: Floats, time: Floats, smooth: bool, blind: bool = False
    ) -> Job[tuple[Floats, Floats]]:
        encoding = self.encode(np.unique(time))
        events, asked = encoding.events, encoding.answers(time)
        if blind:  # its probes keep their steps
            events = events.changed(observation=np.zeros_like(events.observation))
        states = yield from event_queues(events, nodes, smooth)
        return states[:, asked], np.tile(encoding.discharged[asked], (len(nodes), 1))

    def cycle_queues(self, nodes: Floats) -> Job[CycleQueues]:
        encoding = self.encoding
        states = yield from event_queues(encoding.events, nodes, True)
        starts, ends = np.flatnonzero(encoding.green_start), np.flatnonzero(encoding.green_end)
        before = np.append(0, ends)[np.searchsorted(ends, starts)]
        at_cap = NODE_WEIGHTS @ states[:, starts, -1]
        return CycleQueues(encoding.green_starts, states[:, starts], states[:, before], at_cap)

    def services(self, nodes: Floats) -> Job[list[Service]]:
        events = self.encoding.events
        vehicles = np.sum(events.probes) + nodes @ (events.observed - events.probes)
        return [Service(self.constants, 0.0, *each) for each in zip(vehicles, nodes, strict=True)]
        yield

    def enlarged(self) -> "PaperProblem":
        return replace(self, states=limits.rung(STATE_SIZES, 2 * self.states))
