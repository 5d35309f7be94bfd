"""The exact posterior density over unconstrained coordinates, for Laplace, importance and NUTS.

Coordinates: the arrival level, the log odds of a probe, the calibration's error in standard
deviations, then the profile's z. The prior is flat in volume and penetration.
"""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ptsjax.inference.curve import Curve
from ptsjax.inference.posterior import NODE_SCORES, Marginal, Posterior, resample
from ptsjax.inference.profile import Shape
from ptsjax.model.adjoint import adjoint_term
from ptsjax.model.arrivals import count_term, unseen_rate
from ptsjax.model.events import Events
from ptsjax.model.likelihood import Term, joint_term
from ptsjax.movement import Floats


class Density(eqx.Module):
    events: Events
    basis: Float[Array, "bins rank"]
    calibration_sd: Float[Array, ""]

    def parameters(self, point: Any, xp: Any = jnp) -> tuple[Any, Any, Any]:
        """Arrival rates, penetration and queue scale. `xp` is jax.numpy or NumPy."""
        relative = xp.exp(point[..., 3:] @ self.basis.T)
        odds = xp.exp(point[..., :1]) * relative / self.mean(relative)[..., None]
        arrival = odds / (1 + odds) if self.events.binary else odds
        return (
            arrival,
            1 / (1 + xp.exp(-point[..., 1])),
            xp.exp(point[..., 2] * self.calibration_sd),
        )

    def mean(self, per_bin: Any) -> Any:
        return per_bin @ self.events.observed / self.events.observed.sum()

    def log_prior(self, point: Any, xp: Any = jnp) -> Any:
        arrival = self.parameters(point, xp)[0]
        slope = self.mean(arrival * (1 - arrival) if self.events.binary else arrival)
        log_odds = point[..., 1]
        flat = xp.log(slope) - xp.logaddexp(0, log_odds) - xp.logaddexp(0, -log_odds)
        return flat - 0.5 * xp.sum(point[..., 2:] ** 2, axis=-1)

    def __call__(self, point: Float[Array, " size"], term: Term = adjoint_term) -> Float[Array, ""]:
        return joint_term(self.events, *self.parameters(point), term) + self.log_prior(point)

    def closed_form(self, points: Floats) -> Floats:
        """Everything but the queue term."""
        arrival, share, _ = self.parameters(points, np)
        return np.asarray(
            count_term(self.events, arrival * share[:, None], np) + self.log_prior(points, np)
        )

    def unseen(self, points: Floats) -> Floats:
        arrival, share, scale = self.parameters(points, np)
        return np.asarray(unseen_rate(arrival, share[:, None], self.events.binary)) * scale[:, None]

    def named(self, points: Floats) -> dict[str, Floats]:
        arrival, share, _ = self.parameters(points, np)
        rates = arrival * 3600 / float(self.events.unit_s)
        named = {"volume_vph": self.mean(rates), "penetration": share}
        return named | {"profile_vph": rates} if self.events.bins > 1 else named

    def summarise(
        self, method: str, points: Floats, weights: Floats, rng: np.random.Generator, **rest: Any
    ) -> Posterior:
        named = self.named(points)
        log_unseen = np.log(self.unseen(points))
        centre = weights @ log_unseen
        level = self.mean(log_unseen - centre)
        # Each bin moves with the overall level by its regression on it.
        slope = (weights * level) @ (log_unseen - centre) / np.sqrt(weights @ level**2)
        nodes = np.exp(centre + np.outer(NODE_SCORES, slope))
        chosen = resample(weights, rng)
        return Posterior(
            method,
            Marginal.from_draws(named["volume_vph"], weights),
            Marginal.from_draws(named["penetration"], weights, most=1),
            {name: draws[chosen] for name, draws in named.items()},
            np.minimum(nodes, 0.999) if self.events.binary else nodes,
            **rest,
        )


def first_guess(
    density: Density, shape: Shape, curve: Curve, leverage: Floats
) -> tuple[Floats, Floats]:
    """A point near the mode and a rough covariance root, from the counts and the curve.

    `leverage` is how the queues' level responds to the log rate of each bin.
    """
    events = density.events
    probes = float(np.sum(events.probes))
    seen, unseen = probes / float(np.sum(events.observed)), np.exp(curve.mean)
    arrival = seen + unseen * (1 - seen if events.binary else 1)
    share = seen / arrival
    level = np.log(arrival / (1 - arrival) if events.binary else arrival)
    point = np.concatenate([[level, np.log(share / (1 - share)), 0], shape.mode])
    stretch = 1 - arrival if events.binary else 1
    count = np.concatenate([[stretch, 1 - share, 0], np.zeros(len(shape.mode))])
    queue = np.concatenate([[stretch, -share, density.calibration_sd], leverage @ shape.basis])
    precision = probes * np.outer(count, count) + np.outer(queue, queue) / curve.sd**2
    precision[:3, :3] += np.diag([0.1, 0.1, 1])
    precision[3:, 3:] += shape.precision
    return point, np.linalg.cholesky(np.linalg.inv(precision))
