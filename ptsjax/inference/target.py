"""What the methods ask of a model, and the kernels that evaluate one at many points."""

from dataclasses import dataclass
from typing import Any, Protocol

import jax
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ptsjax.inference.calls import Call, Job
from ptsjax.inference.posterior import Marginal, Posterior, resample
from ptsjax.movement import Flags, Floats

_AT_ONCE = 32


class Tally(Protocol):
    """The cheap side of a density."""

    def skewed_part(self, point: Array) -> Array:
        """A term that is far from quadratic."""

    def named(self, point: Array) -> dict[str, Array]:
        """Quantities of interest, among them `volume_vph` and `penetration`."""


class LogDensity(Protocol):
    """A tree of arrays. Its coordinates have a prior standard deviation of about one."""

    @property
    def tally(self) -> Tally: ...

    def __call__(self, point: Array) -> Array: ...


def log_densities(density: LogDensity, points: Float[Array, "count size"]) -> Array:
    return lax.map(lambda point: density(point), points)


def named_values(tally: Tally, points: Float[Array, "count size"]) -> dict[str, Array]:
    return jax.vmap(lambda point: tally.named(point))(points)


@dataclass(frozen=True)
class Target:
    """Points hold only the free coordinates. Kernels get them padded to the density's `size`, so
    that one program serves every movement.
    """

    density: LogDensity
    size: int
    even: Flags
    """For each free coordinate, whether the density ignores its sign."""
    sketch: LogDensity | None = None
    """A cheaper density of about the same curvature."""

    def padded(self, points: Floats) -> Floats:
        return np.pad(points, [(0, 0)] * (points.ndim - 1) + [(0, self.size - len(self.even))])

    def padded_root(self, root: Floats) -> Floats:
        return np.pad(root, (0, self.size - len(self.even)))

    def each(self, kernel: Any, points: Floats, width: int, model: Any, *rest: Any) -> Job[Any]:
        """`kernel(model, points, *rest)` in calls of one fixed width."""
        filled = np.resize(self.padded(points), (-(-len(points) // width), width, self.size))
        parts = yield [Call(kernel, (model, part, *rest)) for part in filled]
        return jax.tree.map(lambda *each: np.concatenate(each, dtype=float)[: len(points)], *parts)

    def log_density(self, points: Floats) -> Job[Floats]:
        return self.each(log_densities, points, _AT_ONCE, self.density)

    def named(self, points: Floats) -> Job[dict[str, Floats]]:
        named = yield from self.each(named_values, points, 512, self.density.tally)
        return dict(named, point=points)


def summarise(
    method: str, named: dict[str, Floats], weights: Floats, rng: np.random.Generator, **rest: Any
) -> Posterior:
    chosen = resample(weights, rng)
    return Posterior(
        method,
        Marginal.from_draws(named["volume_vph"], weights),
        Marginal.from_draws(named["penetration"], weights, most=1),
        {name: draws[chosen] for name, draws in named.items()},
        **rest,
    )
