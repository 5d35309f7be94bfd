"""One movement's estimate together with its data, for figures and for users' own questions."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ptsjax.errors import InputError
from ptsjax.fitting.estimate import Estimate
from ptsjax.fitting.prepare import pose_problem
from ptsjax.fitting.problem import Problem
from ptsjax.fitting.queues import mix_nodes
from ptsjax.inference.driver import run
from ptsjax.inference.posterior import NODE_WEIGHTS
from ptsjax.model.likelihood import Held
from ptsjax.model.paper import Events
from ptsjax.model.parameters import Constants
from ptsjax.movement import Floats, Movement, inside
from ptsjax.passages.facts import measure_movement
from ptsjax.settings import Settings


class Queues(NamedTuple):
    time: Floats
    point: Floats
    """P(point queue = k) as [times, k], in vehicles over all lanes."""
    spatial: Floats
    """P(the back of the queue is k vehicles from the stop bar) as [times, k]."""


@dataclass(frozen=True)
class Fit:
    """Get one from `Results.fit`."""

    movement: Movement
    settings: Settings
    estimate: Estimate
    device: str = "auto"

    @cached_property
    def problem(self) -> Problem:
        """As it stood when the estimate was made."""
        posing = pose_problem(self.movement, measure_movement(self.movement), self.settings)
        return replace(run(posing, self.device), states=self.estimate.details["queue_states"])

    @cached_property
    def constants(self) -> Constants:
        stored = self.estimate.details["constants"]
        return Constants.among({name: entry["value"] for name, entry in stored.items()})

    @cached_property
    def events(self) -> Events | Held:
        """The data as `log_likelihood` and `numpyro_model` take it."""
        return run(self.problem.events(self.estimate.arrays["nodes"]), self.device)

    @property
    def calibration_sd(self) -> float:
        """The calibration's relative error on the rate of unseen vehicles."""
        return float(np.linalg.norm(list(self.estimate.details["calibration_effects"].values())))

    @property
    def draws(self) -> dict[str, Floats]:
        """Equally weighted `volume_vph`, `penetration` and, with a profile, `profile_vph`."""
        arrays = self.estimate.arrays
        return {
            name: arrays[name].astype(float)
            for name in ("volume_vph", "penetration", "profile_vph")
            if name in arrays
        }

    def queues(
        self, times: ArrayLike | None = None, smooth: bool = True, mixed: bool = True
    ) -> Queues:
        """The queue's distribution at `times`, in seconds, or at every step of the time observed.

        With `smooth` it uses all probes, otherwise only those that have arrived by then. With
        `mixed` it is averaged over the posterior, otherwise taken at its centre.
        """
        windows = self.movement.windows
        step = self.constants.headway_s / self.movement.lanes
        if times is None:
            times = np.concatenate(
                [np.arange(start + step / 2, end, step) for start, end in windows]
            )
        time = np.atleast_1d(np.asarray(times, float))
        if not inside(windows, time).all():
            raise InputError(f"{time[~inside(windows, time)][0]:g} s is outside the time observed.")
        nodes, weights = self.estimate.arrays["nodes"], NODE_WEIGHTS
        if not mixed:
            nodes, weights = nodes[1:2], np.ones(1)
        states = run(self.problem.queues(nodes, time, smooth), self.device)
        return Queues(time, *mix_nodes(*states, self.problem.holds_point_queue, weights))
