"""One movement, posed for a model. Each model's subclass infers, and answers for its queues."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np

from ptsjax.fitting.predictive import Discrepancy
from ptsjax.inference.calls import Job
from ptsjax.inference.grid import Surface
from ptsjax.inference.posterior import Posterior
from ptsjax.inference.shapes import Shape
from ptsjax.model.likelihood import Held
from ptsjax.model.paper import Events
from ptsjax.model.parameters import Constants
from ptsjax.movement import Floats, Movement
from ptsjax.passages.facts import Measured
from ptsjax.settings import Settings

MOST_VPHPL = 3000.0


class Known(NamedTuple):
    """A constant, as run.json gives it."""

    value: float
    sd: float | None
    source: str


class Summary(NamedTuple):
    """What a lane group passes up to its district: a Gaussian in the log of its unseen vehicles,
    and in its spacing and saturation flow, each in its prior's standard deviations.
    """

    mean: Floats
    covariance: Floats
    gain: Floats
    """How a node follows those three."""


@dataclass(frozen=True)
class Solution:
    posterior: Posterior
    nodes: Floats
    """Three points that stand for the posterior: of low, middle and high volume."""
    unseen: Floats
    """The rate of unseen arrivals in each bin, at each node."""
    constants: dict[str, Known]
    summary: Summary
    effects: dict[str, float] = field(default_factory=dict)
    """How far one standard deviation of each constant moves the log of the unseen rate."""
    at_upper_bound: bool = False

    def error_from(self, names: Iterable[str]) -> float:
        return float(np.linalg.norm([self.effects.get(name, 0) for name in names]))


class CycleQueues(NamedTuple):
    """For each green observed. Distributions are [nodes, greens, vehicles]."""

    green_start: Floats
    at_green: Floats
    left_over: Floats
    """By the green before."""
    at_cap: Floats
    """The chance that the cycle's queue reaches the last state."""


class Service(NamedTuple):
    """What the measures need of one node."""

    constants: Constants
    """With the space and the flow of the mean vehicle."""
    capacity_offset: float
    vehicles: float
    """That arrived in the time observed."""
    unseen: Floats
    """Their rate in each bin."""
    lane_disorder: float = 0.0


@dataclass(frozen=True)
class Problem(ABC):
    movement: Movement
    measured: Measured
    edges: Floats
    shape: Shape
    day: Shape
    """The arrivals' shapes over the cycle and over the day, from the probes' counts alone."""
    states: int
    rough_vps: float
    """A first volume in vehicles a second. It sizes arrays and starts searches, nothing more."""

    @abstractmethod
    def solve(self, settings: Settings, rng: np.random.Generator, misfit: bool) -> Job[Solution]:
        """A queue that is known to misfit will count for little, so `auto` spends little on it."""

    @abstractmethod
    def surface(self, solution: Solution) -> Job[Surface]:
        """The likelihood over volume and penetration."""

    @abstractmethod
    def events(self, nodes: Floats) -> Job[Events | Held]:
        """The data as `log_likelihood` takes it."""

    @abstractmethod
    def queues(
        self, nodes: Floats, time: Floats, smooth: bool, blind: bool = False
    ) -> Job[tuple[Floats, Floats]]:
        """The hidden state as [nodes, times, vehicles], and the vehicles that the green now showing
        could have served, as [nodes, times]. `blind` leaves the probes out.
        """

    @abstractmethod
    def cycle_queues(self, nodes: Floats) -> Job[CycleQueues]: ...

    @abstractmethod
    def services(self, nodes: Floats) -> Job[list[Service]]: ...

    def discrepancies(self, nodes: Floats) -> Job[list[Discrepancy]]:
        """The posterior predictive checks, where the model has them."""
        return []
        yield

    @abstractmethod
    def nodes_at(self, centre: Floats, summary: Summary, targets: Floats) -> Floats:
        """A node for each value of the summary's three quantities."""

    @abstractmethod
    def enlarged(self) -> Self:
        """With more queue states."""

    @property
    @abstractmethod
    def holds_point_queue(self) -> bool:
        """Otherwise the hidden state is the spatial queue."""

    @property
    def most_vps(self) -> float:
        return self.movement.lanes * MOST_VPHPL / 3600

    def speed_known(self) -> dict[str, Any]:
        measured, name = self.measured, "free_flow_speed_mps"
        if name in self.movement.stated:
            return {name: Known(measured.speed_mps, 0.0, "stated")}
        source = "default" if measured.speed_sd is None else "probes"
        return {name: Known(measured.speed_mps, measured.speed_sd, source)}
