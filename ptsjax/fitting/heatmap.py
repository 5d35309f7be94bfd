"""The joint posterior of volume and penetration on a large regular grid."""

from dataclasses import dataclass, replace

import numpy as np

from ptsjax.inference.calls import Job
from ptsjax.inference.curve import fit_curve
from ptsjax.inference.grid import Surface
from ptsjax.model.paper import MOST_ARRIVAL, unseen_rate
from ptsjax.movement import Floats

_ROWS_AT_ONCE = 64
"""A block of rows stays in the processor's cache."""


@dataclass(frozen=True)
class Heatmap:
    volume_vph: Floats
    penetration: Floats
    log_likelihood: Floats
    """As [volume, penetration], with the calibration's error averaged out."""
    mode: Floats
    covariance: Floats
    """Laplace's approximation, in volume and penetration. NaN if the mode is at a bound."""

    @property
    def posterior(self) -> Floats:
        mass = np.exp(self.log_likelihood - self.log_likelihood.max())
        return mass / mass.sum()


def draw_heatmap(surface: Surface, most_vps: float, size: int) -> Job[Heatmap]:
    events, (volumes, shares) = surface.events, surface.ranges(2e-4)
    most = MOST_ARRIVAL if events.binary else most_vps
    corners = np.minimum(volumes * float(events.unit_s) / 3600, most)
    unseen = unseen_rate(corners, shares[::-1]) if events.binary else corners * (1 - shares[::-1])
    low, high = np.log(unseen) + (4 * surface.calibration_sd + 0.01) * np.array([-1, 1])
    if low < surface.curve.log_rate[0] or high > surface.curve.log_rate[-1]:
        curve = yield from fit_curve(events, np.ones(1), (low, high), most)
        surface = replace(surface, curve=curve)
    volume, share = (np.linspace(span[0], span[1], size) for span in (volumes, shares))
    values = np.empty((size, size))
    for start in range(0, size, _ROWS_AT_ONCE):
        values[start : start + _ROWS_AT_ONCE] = surface(
            volume[start : start + _ROWS_AT_ONCE, None], share[None]
        )
    return Heatmap(volume, share, values, *_laplace(surface, volumes, shares))


def _laplace(surface: Surface, volumes: Floats, shares: Floats) -> tuple[Floats, Floats]:
    """The mode on a fine grid, and the curvature of a quadratic fitted around it."""
    axes = [np.linspace(span[0], span[1], 201) for span in (volumes, shares)]
    values = surface(axes[0][:, None], axes[1][None])
    row, column = map(int, np.unravel_index(np.argmax(values), values.shape))
    mode = np.array([axes[0][row], axes[1][column]])
    near = values[max(row - 4, 0) : row + 5, max(column - 4, 0) : column + 5]
    if near.shape != (9, 9) or not np.isfinite(near).all():
        return mode, np.full((2, 2), np.nan)
    x, y = (offset.ravel() for offset in np.mgrid[-4:5, -4:5])
    terms = np.linalg.lstsq(
        np.stack([x * x / 2, x * y, y * y / 2, x, y, 0 * x + 1], axis=1), near.ravel()
    )[0]
    covariance, cell = (
        np.linalg.inv(-terms[[[0, 1], [1, 2]]]),
        np.array([axis[1] - axis[0] for axis in axes]),
    )
    return mode + cell * np.clip(covariance @ terms[3:5], -2, 2), covariance * np.outer(cell, cell)
