"""Laplace's approximation: a Gaussian at each mode, from the observed Fisher information."""

import itertools
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import logsumexp, ndtri, softmax

from ptsjax.errors import Cause, Finding, NoEstimateError
from ptsjax.inference.calls import Job
from ptsjax.inference.climbing import climb, differenced_information, exact_information
from ptsjax.inference.posterior import Posterior
from ptsjax.inference.target import LogDensity, Target, summarise
from ptsjax.movement import Flags, Floats, Ints

MOST_CLIMBS = 3
FIRST_SCALE = 0.04
"""A guess at the posterior's standard deviations, before any is known."""
MOST_RISE_NATS = 0.15
"""A point is a mode if Newton's step from it would gain less than this."""
LEAST_CURVATURE = 0.7
"""The prior has one. A flatter spot is a shoulder, and the posterior is not as wide as it looks."""
NEGLIGIBLE_NATS = 7.0
MOST_OFFSET = 0.95
_STOPS = 16


@dataclass(frozen=True)
class Gaussian:
    mean: Floats
    root: Floats
    """Lower triangular: the covariance is root @ root.T."""
    height: float
    trusted: bool = True
    """False if the search did not end at a maximum."""

    @cached_property
    def whiten(self) -> Floats:
        return np.linalg.inv(self.root)

    def near_zero(self, even: Flags) -> Ints:
        """The coordinates in which the curve reaches its own mirror image."""
        return np.flatnonzero(even & (np.abs(self.mean) < 4 * np.linalg.norm(self.root, axis=1)))

    def log_shape(self, points: Floats, even: Flags) -> Floats:
        """The log of the curve and of its mirror images, with a height of one each."""
        near = self.near_zero(even)
        points = np.where(even, np.abs(points) * np.sign(self.mean + 1e-300), points)
        scores = (points - self.mean) @ self.whiten.T
        axes = self.whiten[:, near]
        shifts = (
            -2 * np.array([*itertools.product((0, 1), repeat=len(near))])[:, None] * points[:, near]
        )
        moved = np.sum(shifts * (2 * scores @ axes + shifts @ (axes.T @ axes)), axis=2)
        return np.asarray(logsumexp(-0.5 * (np.sum(scores**2, axis=1) + moved), axis=0))


@dataclass(frozen=True)
class Modes:
    """A Gaussian at each mode, the heaviest first."""

    parts: list[Gaussian]
    shares: Floats
    even: Flags

    @staticmethod
    def of(parts: list[Gaussian], even: Flags) -> "Modes":
        # A mode that overlaps its own mirror image holds less than the two would apart.
        masses = np.array(
            [
                part.height
                + np.log(np.diag(part.root)).sum()
                - part.log_shape(part.mean[None], even)[0]
                for part in parts
            ]
        )
        order = [i for i in np.argsort(-masses) if masses[i] > masses.max() - NEGLIGIBLE_NATS]
        return Modes([parts[i] for i in order], softmax(masses[order]), even)

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        """In mirrored pairs, which makes their mean exact."""
        normal = ndtri(rng.uniform(1e-9, 1 - 1e-9, (count // 2, 1, len(self.even))))
        normal = (normal * np.array([[1], [-1]])).reshape(count, -1)
        parts = np.split(normal, np.round(np.cumsum(self.shares[:-1]) * count).astype(int))
        return np.concatenate(
            [part.mean + z @ part.root.T for part, z in zip(self.parts, parts, strict=True)]
        )

    def log_parts(self, points: Floats) -> Floats:
        """Each Gaussian's term of the density, up to one constant."""
        sizes = np.log(self.shares) - [np.log(np.diag(part.root)).sum() for part in self.parts]
        return sizes[:, None] + [part.log_shape(points, self.even) for part in self.parts]

    def log_pdf(self, points: Floats) -> Floats:
        return np.asarray(logsumexp(self.log_parts(points), axis=0))


def _gaussian_at(
    target: Target, density: LogDensity, point: Floats, height: float, root: Floats, exact: bool
) -> Job[Gaussian]:
    """`root` is a rough root of the covariance."""
    measure = exact_information if exact else differenced_information
    slope, matrix = yield from measure(target, density, point, root)
    if not np.isfinite(matrix).all():
        raise NoEstimateError(
            "The stops are impossible under the model. Check the signal and the lanes, and allow "
            "a stray_share above 0."
        )
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    kept = np.maximum(np.abs(values), LEAST_CURVATURE)
    at_top = (
        values.min() > -LEAST_CURVATURE
        and np.sum((slope @ vectors) ** 2 / kept) < 2 * MOST_RISE_NATS
    )
    return Gaussian(point, np.linalg.cholesky(vectors / kept @ vectors.T), height, bool(at_top))


def find_modes(target: Target, starts: Floats, exact: bool = False) -> Job[Modes]:
    """Climb from each start, in coordinates that the information last found makes round.

    `exact` takes the information at the modes by autodiff of the slope, and not by its differences.
    """
    cautious = FIRST_SCALE * np.eye(len(target.even))
    sketch = target.sketch or target.density
    guide = yield from _gaussian_at(target, sketch, starts[0], -np.inf, cautious, False)
    found: list[Gaussian] = []
    for point in starts:
        part = guide
        for attempts_left in reversed(range(MOST_CLIMBS)):
            point, height = yield from climb(target, point, part.root)
            if any(_belongs(point, height, other, target.even) for other in found):
                break
            part = yield from _gaussian_at(target, target.density, point, height, part.root, exact)
            if part.trusted or not attempts_left:
                found.append(part)
                guide = max(found, key=lambda each: each.height)
                break
    modes, parts = Modes.of(found, target.even), []
    for part in modes.parts:
        parts.append((yield from _with_even_axes_measured(target, part)))
    return replace(modes, parts=parts)


def _with_even_axes_measured(target: Target, part: Gaussian) -> Job[Gaussian]:
    """Near zero, a mode and its mirror image merge into a flat top, whose curvature says nothing of
    its width. So the density is followed along each such axis, and its moments are matched.
    """
    near = part.near_zero(target.even)
    if not len(near):
        return part
    covariance, mean = part.root @ part.root.T, part.mean
    variances = np.diag(covariance)[near]
    axes = covariance[near] / variances[:, None]
    sides = np.where(mean[near] < 0, -1, 1)[:, None]
    ranks = (np.arange(_STOPS) + 0.5) / _STOPS
    at = sides * (np.abs(mean[near]) + 4 * np.sqrt(variances))[:, None] * ranks**2
    points = mean + (at - mean[near, None])[..., None] * axes[:, None]
    heights = yield from target.log_density(points.reshape(-1, len(mean)))
    mass = softmax(np.nan_to_num(heights, nan=-np.inf).reshape(at.shape) + np.log(ranks), axis=1)
    second, fourth = (np.sum(mass * at**power, axis=1) for power in (2, 4))
    # The normal with these moments, kept wide enough for the tail on the side of zero.
    squared = np.minimum(np.sqrt(np.maximum(3 * second**2 - fourth, 0) / 2), MOST_OFFSET * second)
    for axis, index, size, wanted in zip(
        axes, near, sides[:, 0] * np.sqrt(squared), second - squared, strict=True
    ):
        mean = mean + axis * (size - mean[index])
        now = covariance[index] / covariance[index, index]
        covariance = covariance + np.outer(now, now) * (wanted - covariance[index, index])
    return replace(part, mean=mean, root=np.linalg.cholesky(covariance))


def _belongs(point: Floats, height: float, mode: Gaussian, even: Flags) -> bool:
    """Whether a climb's end is on a known mode, or too far below one to matter."""
    return bool(
        height < mode.height - 2 * NEGLIGIBLE_NATS or mode.log_shape(point[None], even)[0] > -1
    )


def laplace_posterior(target: Target, modes: Modes, rng: np.random.Generator) -> Job[Posterior]:
    named = yield from target.named(np.concatenate([[modes.parts[0].mean], modes.draw(2046, rng)]))
    text = "The search for the posterior's mode did not converge. Use --method importance."
    warnings = (Finding(Cause.INFERENCE, text),) * (not modes.parts[0].trusted)
    even = np.full(len(named["volume_vph"]), 1 / len(named["volume_vph"]))
    posterior = summarise("laplace", named, even, rng, warnings=warnings)
    return replace(
        posterior,
        volume_vph=replace(posterior.volume_vph, estimate=float(named["volume_vph"][0])),
        penetration=replace(posterior.penetration, estimate=float(named["penetration"][0])),
    )
