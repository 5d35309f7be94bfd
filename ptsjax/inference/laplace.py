"""The mode by L-BFGS, and the observed Fisher information there by autodiff."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jaxtyping import Array, Float
from scipy.special import ndtri
from scipy.stats import qmc

from ptsjax.inference.calls import Job, call
from ptsjax.inference.density import Density
from ptsjax.inference.posterior import Posterior
from ptsjax.movement import Floats

MOST_STEPS = 80
_TANGENTS = 7
"""Hessian columns taken at once. More would only cost memory."""


def mode_and_information(
    density: Density, start: Float[Array, " size"], root: Float[Array, "size size"]
) -> tuple[Array, Array, Array]:
    """The mode, its gradient and its information, all in y where point = start + root @ y."""
    value_and_slope = jax.value_and_grad(
        lambda y: -density(start + jnp.sum(root * y[None], axis=1))
    )
    optimiser = optax.scale_by_lbfgs(memory_size=8, scale_init_precond=False)
    zero = jnp.zeros_like(start)

    # One evaluation a step, accepted or backtracked, so the filter is compiled once.
    def step(state: dict[str, Any]) -> dict[str, Any]:
        trial = state["y"] - state["length"] * state["direction"]
        value, slope = value_and_slope(trial)
        direction, memory = optimiser.update(slope, state["memory"], trial)
        direction = jnp.where(jnp.sum(direction * slope) > 0, direction, slope)
        length = jnp.minimum(1, 4 / jnp.linalg.norm(direction))
        moved = {
            "y": trial,
            "value": value,
            "slope": slope,
            "direction": direction,
            "memory": memory,
        }
        better = (value <= state["value"]) & jnp.isfinite(slope).all()
        options = (state | moved | {"length": length}, state | {"length": state["length"] / 3})
        return jax.tree.map(lambda a, b: jnp.where(better, a, b), *options) | {
            "steps": state["steps"] + 1
        }

    def unfinished(state: dict[str, Any]) -> Array:
        return (
            (jnp.linalg.norm(state["slope"]) > 0.05)
            & (state["steps"] < MOST_STEPS)
            & (state["length"] > 1e-4)
        )

    one = jnp.ones((), start.dtype)
    first = {"y": zero, "value": one * jnp.inf, "slope": zero + 1, "direction": zero, "length": one}
    state: dict[str, Any] = lax.while_loop(
        unfinished, step, first | {"memory": optimiser.init(zero), "steps": 0}
    )

    def column(tangent: Array) -> Array:
        return jax.jvp(lambda y: value_and_slope(y)[1], (state["y"],), (tangent,))[1]

    size = start.shape[0]
    width = min(size, _TANGENTS)
    tangents = jnp.eye(-(-size // width) * width, size, dtype=start.dtype).reshape(-1, width, size)
    information = lax.map(jax.vmap(column), tangents).reshape(-1, size)[:size]
    return state["y"], state["slope"], information


@dataclass(frozen=True)
class Gaussian:
    mean: Floats
    root: Floats
    """Lower triangular: the covariance is root @ root.T."""
    trusted: bool = True
    """False if the search did not end at a maximum."""

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Quasi-random points, and the standard normal values behind them."""
        normal = ndtri(qmc.Sobol(len(self.mean), seed=rng).random(count).clip(1e-9, 1 - 1e-9))
        return self.mean + normal @ self.root.T, normal


def fit_gaussian(density: Density, start: Floats, root: Floats) -> Job[Gaussian]:
    y, slope, information = (
        np.asarray(part, float)
        for part in (yield from call(mode_and_information, density, start, root))
    )
    if not (np.isfinite(information).all() and np.isfinite(y).all()):
        return Gaussian(start, root, trusted=False)
    values, vectors = np.linalg.eigh((information + information.T) / 2)
    turned = root @ vectors
    covariance = turned / np.where(values > 0.01, values, 1) @ turned.T
    at_maximum = values.min() > 0.01 and np.sum((slope @ vectors) ** 2 / values) < 0.25
    return Gaussian(start + root @ y, np.linalg.cholesky(covariance), bool(at_maximum))


def laplace_posterior(density: Density, gaussian: Gaussian, rng: np.random.Generator) -> Posterior:
    points, _ = gaussian.draw(4096, rng)
    warnings = ("The search for the posterior's mode did not converge. Use --method auto.",)
    posterior = density.summarise(
        "laplace",
        points,
        np.full(len(points), 1 / len(points)),
        rng,
        warnings=warnings * (not gaussian.trusted),
    )
    mode = density.named(gaussian.mean[None])
    return replace(
        posterior,
        volume_vph=replace(posterior.volume_vph, estimate=float(mode["volume_vph"][0])),
        penetration=replace(posterior.penetration, estimate=float(mode["penetration"][0])),
    )
