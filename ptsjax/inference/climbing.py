"""The slope of a density by autodiff, and what is built on it: BFGS, and the information.

A density's slope is by far the largest program to compile. So one kernel both climbs, and takes
the slopes whose differences are the information.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ptsjax.inference.calls import Job, call
from ptsjax.inference.target import LogDensity, Target
from ptsjax.movement import Floats

MOST_STEPS = 60
STEP_TOLERANCE = 0.1
"""In posterior standard deviations, and in nats."""
DIFFERENCE_STEP = 0.1
"""In posterior standard deviations."""


@jax.jit  # the optimiser would trace it several times
def _depth_and_slope(density: LogDensity, point: Array) -> tuple[Array, Array]:
    return jax.value_and_grad(lambda point: -density(point))(point)


def descend(
    density: LogDensity,
    starts: Float[Array, "most size"],
    count: Int[Array, ""],
    root: Float[Array, "size size"],
) -> tuple[Array, Array, Array]:
    """From each of the first `count` starts: where BFGS ends, and the negative log density and its
    slope there. `root` whitens the coordinates. If it is zero, no step is taken.
    """
    import optimistix

    class Search(optimistix.BFGS):
        def terminate(self, *arguments: Any, **named: Any) -> Any:
            done, result = super().terminate(*arguments, **named)
            return done | (~root.any() & ~arguments[4].first_step), result

    @jax.custom_jvp
    def depth(point: Array) -> tuple[Array, Array]:
        value, slope = _depth_and_slope(density, point)
        usable = jnp.isfinite(value + slope.sum())
        return jnp.where(usable, value, jnp.inf), jnp.where(usable, slope, 0)

    @depth.defjvp
    def _(primals: tuple[Array], tangents: tuple[Array]) -> Any:
        value, slope = depth(*primals)
        return (value, slope), (slope @ tangents[0], jnp.zeros_like(slope))

    def from_start(index: Array, ends: tuple[Array, ...]) -> tuple[Array, ...]:
        found = optimistix.minimise(
            lambda y, _: depth(starts[index] + root @ y),
            Search(rtol=0, atol=STEP_TOLERANCE),  # type: ignore[call-arg]
            jnp.zeros_like(starts[0]),
            has_aux=True,
            max_steps=MOST_STEPS,
            throw=False,
        )
        end = (starts[index] + root @ found.value, found.state.f_info.f, found.aux)
        return tuple(each.at[index].set(value) for each, value in zip(ends, end, strict=True))

    return lax.fori_loop(0, count, from_start, (starts, starts[:, 0], starts))


def _descend(
    target: Target, density: LogDensity, starts: Floats, root: Floats
) -> Job[list[Floats]]:
    filled = np.resize(target.padded(starts), (target.size + 1, target.size))
    ends = yield from call(
        descend, density, filled, np.int32(len(starts)), target.padded_root(root)
    )
    point, depth, slope = (np.asarray(each[: len(starts)], float) for each in ends)
    return [point[:, : len(root)], depth, slope[:, : len(root)]]


def climb(target: Target, start: Floats, root: Floats) -> Job[tuple[Floats, float]]:
    """The highest point found, and the log density there."""
    point, depth, _ = yield from _descend(target, target.density, start[None], root)
    return point[0], -float(depth[0])


def differenced_information(
    target: Target, density: LogDensity, point: Floats, root: Floats
) -> Job[tuple[Floats, Floats]]:
    """The negative log density's slope and curvature, from slopes along the columns of `root`."""
    steps = DIFFERENCE_STEP * root
    _, depth, slopes = yield from _descend(
        target, density, np.vstack([point, point + steps.T]), 0 * root
    )
    # Made symmetric where the posterior is round, so that no direction's error swamps another's.
    whitened = (slopes[1:] - slopes[0]) @ steps + np.where(np.isfinite(depth).all(), 0, np.nan)
    back = np.linalg.inv(steps)
    return slopes[0], back.T @ (whitened + whitened.T) / 2 @ back


def curvature(density: LogDensity, point: Array, free: Int[Array, ""]) -> tuple[Array, Array]:
    def add_column(index: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
        tangent = jax.nn.one_hot(index, len(point), dtype=point.dtype)
        slope, column = jax.jvp(lambda at: _depth_and_slope(density, at)[1], (point,), (tangent,))
        return slope, found[1].at[index].set(column)

    return lax.fori_loop(0, free, add_column, (point, jnp.zeros(2 * point.shape, point.dtype)))


def exact_information(
    target: Target, density: LogDensity, point: Floats, root: Floats
) -> Job[tuple[Floats, Floats]]:
    """The same by forward over reverse mode."""
    free = len(root)
    slope, matrix = yield from call(curvature, density, target.padded(point), np.int32(free))
    return np.asarray(slope[:free], float), np.asarray(matrix[:free, :free], float)
