"""One movement's estimate together with its data, for figures and for users' own questions."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ptsjax.errors import InputError
from ptsjax.fitting.estimate import Estimate
from ptsjax.fitting.job import restore_problem
from ptsjax.fitting.problem import Problem
from ptsjax.fitting.queues import point_and_spatial, queue_states
from ptsjax.inference.driver import run
from ptsjax.inference.posterior import NODE_WEIGHTS
from ptsjax.model.events import Events
from ptsjax.movement import Floats, Movement, inside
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
        return restore_problem(self.movement, self.settings, self.estimate)

    @cached_property
    def events(self) -> Events:
        """The data as `log_likelihood` and `numpyro_model` take it."""
        return self.problem.encode().events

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
        step = self.problem.calibration.constants.headway_s / self.movement.lanes
        if times is None:
            times = np.concatenate(
                [np.arange(start + step / 2, end, step) for start, end in windows]
            )
        time = np.atleast_1d(np.asarray(times, float))
        if not inside(windows, time).all():
            raise InputError(f"{time[~inside(windows, time)][0]:g} s is outside the time observed.")
        encoding = self.problem.encode(np.unique(time))
        unseen = self.estimate.arrays["unseen"]
        states = run(
            queue_states(encoding, unseen if mixed else unseen[[1, 1, 1]], smooth), self.device
        )
        event = encoding.timeline.answers(time)
        mixture = np.tensordot(NODE_WEIGHTS, states[:, event], 1)
        return Queues(
            time,
            *point_and_spatial(
                mixture, encoding.timeline.discharged[event], encoding.events.binary
            ),
        )
