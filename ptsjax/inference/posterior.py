"""What every method returns, and its highest-density intervals."""

from dataclasses import dataclass, field

import numpy as np
from scipy.special import ndtri

from ptsjax.errors import Finding
from ptsjax.movement import Floats

DRAWS = 512
NODE_WEIGHTS = np.array([1, 4, 1]) / 6
NODE_SCORES = np.array([-np.sqrt(3), 0, np.sqrt(3)])
"""The three-point Gauss-Hermite rule that mixes queues over the posterior."""


@dataclass(frozen=True)
class Marginal:
    """A distribution as the mass in each cell between `edges`, with a point estimate."""

    edges: Floats
    mass: Floats
    estimate: float

    def quantile(self, share: Floats) -> Floats:
        total = np.append(0, np.cumsum(self.mass))
        return np.interp(share, total / total[-1], self.edges)

    def interval(self, level: float) -> tuple[float, float]:
        """The shortest interval that holds `level` of the mass."""
        below = np.linspace(1e-6, 1 - level - 1e-6, 401)
        low, high = self.quantile(below), self.quantile(below + level)
        best = np.argmin(high - low)
        return float(min(low[best], self.estimate)), float(max(high[best], self.estimate))

    @staticmethod
    def from_draws(draws: Floats, weights: Floats, most: float = np.inf) -> "Marginal":
        """Smoothed at the same variance: the shortest interval of raw draws is too short."""
        logs = np.log(draws)
        mean = weights @ logs
        sd = float(np.sqrt(weights @ (logs - mean) ** 2)) + 1e-9
        blur = min(1.2 * float(np.sum(weights**2)) ** 0.2, 0.7)
        cells = np.linspace(mean - 7 * sd, min(mean + 7 * sd, np.log(most)), 513)
        centres = np.clip(mean + (logs - mean) * np.sqrt(1 - blur**2), cells[0], cells[-1])
        offsets = np.arange(-255, 256) * (cells[1] - cells[0])
        kernel = np.exp(-0.5 * (offsets / (blur * sd)) ** 2)
        mass = (
            np.convolve(np.histogram(centres, cells, weights=weights)[0], kernel, "same") + 1e-300
        )
        median = Marginal(np.exp(cells), mass, 0).quantile(np.array(0.5))
        return Marginal(np.exp(cells), mass, float(median))


@dataclass(frozen=True)
class Posterior:
    method: str
    volume_vph: Marginal
    penetration: Marginal
    draws: dict[str, Floats]
    """Equally weighted draws of `volume_vph`, `penetration` and whatever else the model names."""
    diagnostics: dict[str, float] = field(default_factory=dict)
    warnings: tuple[Finding, ...] = ()
    chains: dict[str, Floats] = field(default_factory=dict)


def resample(weights: Floats, rng: np.random.Generator, count: int = DRAWS) -> np.ndarray:
    """Indices of `count` equally weighted draws, by systematic resampling."""
    positions = (np.arange(count) + rng.random()) / count
    chosen = np.searchsorted(np.cumsum(weights), positions * weights.sum())
    return rng.permutation(np.minimum(chosen, len(weights) - 1))


def normal_score(level: float) -> float:
    return float(ndtri((1 + level) / 2))
