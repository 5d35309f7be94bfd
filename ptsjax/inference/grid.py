"""Grid search over volume and penetration, on the interpolated queue term."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import expit, gammaincinv, logit

from ptsjax.inference.curve import Curve
from ptsjax.inference.posterior import Marginal, Posterior, resample
from ptsjax.model.likelihood import Held
from ptsjax.model.paper import Events
from ptsjax.movement import Floats

SIZE = 160
_TAIL = 1e-5


@dataclass(frozen=True)
class Surface:
    """The log-likelihood at any volume and penetration, averaged over the calibration's error."""

    events: Events | Held
    curve: Curve
    calibration_sd: float
    """Of the log of the unseen rate."""

    @cached_property
    def _totals(self) -> tuple[float, float, float]:
        events = self.events
        return (
            float(np.sum(events.probes)),
            float(np.sum(events.observed)),
            3600 / float(events.unit_s),
        )

    @cached_property
    def _blurred(self) -> tuple[Floats, Floats]:
        curve, sd = self.curve, self.calibration_sd
        if sd < 0.02 * curve.sd:
            return curve.log_rate, curve.value
        held = curve.log_rate[curve.value > curve.value.max() - 25]
        points = np.linspace(
            max(held[0] - 6 * sd, curve.log_rate[0] - 6 * sd), held[-1] + 6 * sd, 1024
        )
        height = np.exp(curve.value - curve.value.max()) * np.gradient(curve.log_rate)
        step = points[1] - points[0]
        total = np.interp(
            np.append(points - step / 2, points[-1] + step / 2),
            curve.log_rate,
            np.cumsum(height) - height / 2,
        )
        kernel = np.exp(-0.5 * (np.arange(-511, 512) * step / sd) ** 2)
        blurred = np.convolve(np.diff(total) / step, kernel / kernel.sum(), "same")
        return points, np.log(np.maximum(blurred, 1e-300)) + curve.value.max()

    def __call__(self, volume_vph: Floats, penetration: Floats) -> Floats:
        """Arguments broadcast against each other."""
        probes, observed, to_vph = self._totals
        arrival = volume_vph / to_vph
        log_arrival = np.log(arrival)
        counted = probes * log_arrival + probes * np.log(penetration)
        log_unseen = log_arrival + np.log1p(-penetration)
        if self.events.binary:
            log_no_probe = np.log1p(-np.minimum(arrival * penetration, 1 - 1e-12))
            counted = counted + (observed - probes) * log_no_probe
            log_unseen -= log_no_probe
        else:
            counted = counted - observed * arrival * penetration
        return counted + np.interp(log_unseen, *self._blurred, left=-np.inf, right=-np.inf)

    def ranges(self, tail: float = _TAIL) -> tuple[Floats, Floats]:
        """Volumes and penetrations outside which there is about `tail` of the mass."""
        probes, observed, to_vph = self._totals
        seen = gammaincinv(probes + 1, np.array([tail, 1 - tail])) / observed
        points, value = self._blurred
        height = value + points - np.log(probes / observed + np.exp(points))
        mass = np.cumsum(np.exp(height - height.max()) * np.gradient(points))
        unseen = np.exp(np.interp([tail, 1 - tail], mass / mass[-1], points))
        if self.events.binary:
            seen = np.minimum(seen, 0.999)
            volume = seen + np.minimum(unseen, 0.999) * (1 - seen)
            share = seen / (seen + np.minimum(unseen[::-1], 0.999) * (1 - seen))
        else:
            volume, share = seen + unseen, seen / (seen + unseen[::-1])
        return volume * to_vph, np.minimum(share, 1 - 1e-9)


def grid_posterior(surface: Surface, rng: np.random.Generator) -> Posterior:
    """Cells are even in log volume and log odds, to resolve wide and narrow posteriors."""
    volumes, shares = surface.ranges()
    log_volume = np.linspace(np.log(volumes[0]), np.log(volumes[1]), 2 * SIZE + 1)
    log_odds = np.linspace(logit(shares[0]), logit(shares[1]), 2 * SIZE + 1)
    volume, share = np.exp(log_volume), expit(log_odds)
    log_density = surface(volume[1::2, None], share[None, 1::2])
    mass = np.exp(log_density - log_density.max()) * np.outer(
        np.diff(volume[::2]), np.diff(share[::2])
    )
    mass /= mass.sum()

    row, column = np.unravel_index(np.argmax(log_density), mass.shape)
    near = [
        np.linspace(axis[max(2 * index - 3, 0)], axis[min(2 * index + 5, 2 * SIZE)], 41)
        for axis, index in ((volume, int(row)), (share, int(column)))
    ]
    best = np.unravel_index(np.argmax(surface(near[0][:, None], near[1][None])), (41, 41))

    rows, columns = np.divmod(resample(mass.ravel(), rng), SIZE)
    jitter = rng.random((2, len(rows)))
    index = np.arange(2 * SIZE + 1) / 2
    return Posterior(
        "grid",
        Marginal(volume[::2], mass.sum(axis=1), float(near[0][best[0]])),
        Marginal(share[::2], mass.sum(axis=0), float(near[1][best[1]])),
        {
            "volume_vph": np.interp(rows + jitter[0], index, volume),
            "penetration": np.interp(columns + jitter[1], index, share),
        },
        {"interpolation_error_nats": max(surface.curve.error_nats, 0)},
    )
