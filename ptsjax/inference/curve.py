"""The queue term as a function of one number, the log of the unseen arrival rate.

It is smooth, so a few Chebyshev panels stand in for the filter at any number of points.
"""

from dataclasses import dataclass
from functools import cached_property

import jax
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import chebyshev

from ptsjax.errors import NoEstimateError
from ptsjax.inference.calls import Call, Job
from ptsjax.model.likelihood import Held
from ptsjax.model.paper import MOST_ARRIVAL, Events
from ptsjax.movement import Floats

WIDTH = 16
TOLERANCE_NATS = 0.004
DEPTH_NATS = 14.0
"""The curve is followed until the posterior has fallen by this much, or meets a bound."""
_NODES = chebyshev.chebpts1(WIDTH)
_TO_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(_NODES, WIDTH - 1))
_ROUNDS = 14


@dataclass(frozen=True)
class Panel:
    low: float
    high: float
    values: Floats

    @property
    def nodes(self) -> Floats:
        return _nodes(self.low, self.high)

    @cached_property
    def coefficients(self) -> Floats:
        return _TO_COEFFICIENTS @ self.values

    @property
    def error(self) -> float:
        return float(np.abs(self.coefficients[-2:]).sum())

    def __call__(self, log_rate: Floats) -> Floats:
        scaled = (2 * log_rate - self.low - self.high) / (self.high - self.low)
        return chebyshev.chebval(scaled, self.coefficients)


@dataclass(frozen=True)
class Curve:
    log_rate: Floats
    value: Floats
    """Tabulated finely enough to be joined by straight lines."""
    weight: Floats
    """Posterior mass at each point."""
    error_nats: float
    """The interpolant's estimated error where the posterior has mass."""
    at_upper_bound: bool

    @cached_property
    def mean(self) -> float:
        return float(self.weight @ self.log_rate)

    @cached_property
    def sd(self) -> float:
        return float(np.sqrt(self.weight @ (self.log_rate - self.mean) ** 2))

    def __call__(self, log_rate: Floats) -> Floats:
        return np.interp(log_rate, self.log_rate, self.value, left=-np.inf, right=-np.inf)


def queue_terms(events: Events | Held, unseen: Float[Array, "width bins"]) -> Array:
    return jax.vmap(lambda rates: events.queue_term(rates))(unseen)


def _nodes(low: float, high: float) -> Floats:
    return (low + high + _NODES * (high - low)) / 2


def unseen_rates(events: Events | Held, shape: Floats, log_rate: Floats) -> Floats:
    rates = np.exp(log_rate)[..., None] * shape
    return np.minimum(rates, MOST_ARRIVAL) if events.binary else rates


def fit_curve(
    events: Events | Held, shape: Floats, start: tuple[float, float], most: float
) -> Job[Curve]:
    """Grow and split panels from the range `start` until the posterior is covered and resolved.

    `most` is the largest unseen rate that the lanes could carry.
    """
    probe_rate = float(np.sum(events.probes) / np.sum(events.observed))
    lowest, highest = np.log(probe_rate * 1e-6), np.log(most)

    def log_prior(log_rate: Floats) -> Floats:  # flat in volume and penetration
        return log_rate - np.log(probe_rate + np.exp(log_rate))

    high = float(np.clip(start[1], lowest + 0.1, highest))
    wanted = [(float(np.clip(start[0], lowest, high - 0.1)), high)]
    panels: list[Panel] = []
    for remaining in range(_ROUNDS, 0, -1):
        values = yield [
            Call(queue_terms, (events, unseen_rates(events, shape, _nodes(*span))))
            for span in wanted
        ]
        panels += [
            Panel(*span, np.asarray(value, float))
            for span, value in zip(wanted, values, strict=True)
        ]
        if not all(np.isfinite(panel.values).all() for panel in panels):
            raise NoEstimateError(
                "The stops are impossible under the model. Allow a stray_share above 0."
            )
        panels.sort(key=lambda panel: panel.low)
        heights = [panel.values + log_prior(panel.nodes) for panel in panels]
        top = max(height.max() for height in heights)
        # Far below the top a rough curve is enough, so the tolerance grows with the depth.
        errors = [
            panel.error - max(top - height.max() - DEPTH_NATS, 0) / 10
            for panel, height in zip(panels, heights, strict=True)
        ]
        first, last = panels[0], panels[-1]
        wanted = []
        if heights[0][0] > top - DEPTH_NATS and first.low > lowest:
            wanted.append((max(first.low - 2 * (first.high - first.low), lowest), first.low))
        if heights[-1][-1] > top - DEPTH_NATS and last.high < highest:
            wanted.append((last.high, min(last.high + 1.5 * (last.high - last.low), highest)))
        rough = [
            panel for panel, error in zip(panels, errors, strict=True) if error > TOLERANCE_NATS
        ]
        if remaining == 1 or not (wanted or rough):
            break
        panels = [panel for panel in panels if not any(panel is other for other in rough)]
        for panel in rough:
            middle = (panel.low + panel.high) / 2
            wanted += [(panel.low, middle), (middle, panel.high)]

    points = [np.linspace(panel.low, panel.high, 1024, endpoint=panel is last) for panel in panels]
    log_rate = np.concatenate(points)
    value = np.concatenate([panel(part) for panel, part in zip(panels, points, strict=True)])
    height = value + log_prior(log_rate)
    weight = np.exp(height - height.max()) * np.gradient(log_rate)
    bounded = bool(last.high >= highest and height[-1] > height.max() - 3)
    return Curve(
        log_rate,
        value,
        weight / weight.sum(),
        np.inf if wanted and not rough else max(errors),
        bounded,
    )
