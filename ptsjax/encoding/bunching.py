"""Real arrivals are not quite Poisson, and what a probe finds ahead of it depends on how.

Averaged over vehicles, the number ahead exceeds the mean count by half the slope of
(variance - mean) in the mean. A platoon released by an upstream signal is more regular than
Poisson at its head. Traffic that surges from cycle to cycle is less regular throughout. The
scatter of the stops measures both.
"""

from dataclasses import dataclass

import numpy as np

from ptsjax.movement import Floats

LEAST_SCORE = 3.0
"""Standard errors by which the scatter must exceed Poisson's before surges are believed."""


@dataclass(frozen=True)
class Bunching:
    weights: Floats
    """On each bin's exposure, so that the mean count is the one a probe finds ahead of it."""
    surge_variance: float = 0.0
    """Of the factor on one cycle's demand."""
    dispersion: float = 1.0
    """The stops' variance over Poisson's, where it is larger."""
    heeded_s: float = np.inf
    """Under surges, probes that arrive this long into a green are counted but say nothing of
    the queue. Whether they meet one turns on how an actuated green followed the traffic."""


def fit_bunching(
    ahead: Floats,
    expected: Floats,
    bin_of: np.ndarray,
    per_bin: Floats,
    crowding: Floats,
    lanes: int,
) -> Bunching:
    """From the vehicles `ahead` of stopped probes and their `expected` counts, up to a scale.

    `per_bin` is each bin's expected count in a cycle on that scale, and `crowding` how far its
    rate exceeds the mean, as a share of saturation flow.
    """
    plain = Bunching(np.ones(len(per_bin)))
    if len(ahead) < 20 or expected.sum() <= 0 or ahead.sum() <= 0:
        return plain
    scale = ahead.sum() / expected.sum()
    mean, per_bin = scale * expected, scale * per_bin
    lane_noise = 0.2 * lanes**2 * (lanes > 1) + 0.2
    spread = mean + lane_noise
    # Capped, so that a few stray stops do not pass for surges.
    excess = np.minimum((ahead - mean) ** 2 / spread, 16) - 1
    # Surges add variance as the square of the mean. Residual queues add it evenly.
    reach = mean**2 / spread
    if excess @ reach > LEAST_SCORE * 2 * np.linalg.norm(reach):
        scatter = float(excess @ reach / (reach @ reach))
        # Probes sample cycles by their size, which turns a gamma's variance v into v / (1 + v).
        variance = scatter / max(1 - scatter, 0.25)
        return Bunching(plain.weights, variance, float(1 + scatter * reach.mean()))
    shortfall = mean * crowding[bin_of] / spread
    regularity = np.clip(-(excess @ shortfall) / (shortfall @ shortfall + 8), 0, 1.5)
    # At the bins' edges: -(1/2) d(regularity * count * crowding) / d(count).
    middle = np.cumsum(per_bin) - per_bin / 2
    deficit = regularity * middle * crowding
    surplus = -np.diff(deficit) / np.maximum(np.diff(middle), 0.25) / 2
    found = np.maximum.accumulate(np.concatenate([[0], np.cumsum(per_bin) + np.append(surplus, 0)]))
    return Bunching(np.clip(np.diff(found) / np.maximum(per_bin, 1e-9), 0.2, 2))
