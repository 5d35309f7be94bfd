"""What the calibrated model's draws say: a few points that stand for them, and each constant."""

import numpy as np

from ptsjax.fitting.problem import Known
from ptsjax.inference.laplace import Modes
from ptsjax.inference.target import Target
from ptsjax.model.priors import BELIEFS, NAMES
from ptsjax.movement import Floats

LEARNT_SHARE = 0.8
"""An estimate that keeps more than this of its prior's spread is still the prior."""
NODE_RANKS = ((0, 0.1), (0.1, 0.9), (0.9, 1))
"""A normal's outer tenths have their means at the outer nodes of the Gauss-Hermite rule."""


def posterior_nodes(target: Target, modes: Modes, draws: dict[str, Floats]) -> Floats:
    """Means of the draws by rank of volume, each within one mode: between two there is nothing."""
    points = draws["point"][np.argsort(draws["volume_vph"])]
    points, nodes = np.where(target.even, np.abs(points), points), []
    mode = np.argmax(modes.log_parts(points), axis=0)
    for low, high in NODE_RANKS:
        part = slice(round(low * len(points)), round(high * len(points)))
        nodes.append(points[part][mode[part] == np.bincount(mode[part]).argmax()].mean(axis=0))
    return target.padded(np.array(nodes))


def log_unseen(draws: dict[str, Floats]) -> Floats:
    return np.log(draws["volume_vph"] * np.maximum(1 - draws["penetration"], 1e-6))


def known_constants(draws: dict[str, Floats], stated: dict[str, float]) -> dict[str, Known]:
    found = {}
    for name in NAMES[2:]:
        belief, values = BELIEFS[name], draws[name]
        prior_sd = belief.sd * (np.sqrt(1 - 2 / np.pi) if belief.link.even else 1)
        learnt = (
            np.ptp(values) > 0 and np.std(belief.link.inverse(values)) < LEARNT_SHARE * prior_sd
        )  # type: ignore[arg-type]
        found[name] = (
            Known(stated[name], 0.0, "stated")
            if name in stated
            else Known(
                float(np.median(values)), float(np.std(values)), "probes" if learnt else "prior"
            )
        )
    # What each further row adds to a stop's scatter, which run.json has always given.
    each_row = draws["stop_noise_m"] * np.sqrt(draws["stop_noise_growth"] / 2)
    source = found["stop_noise_growth"].source
    return found | {"row_noise_m": Known(float(np.median(each_row)), float(each_row.std()), source)}


def calibration_effects(draws: dict[str, Floats]) -> dict[str, float]:
    """The regression of the log unseen rate on each constant, given those before it."""
    names = [name for name in NAMES[2:] if np.ptp(draws[name]) > 0]
    columns = np.array([draws[name] for name in names]).T
    axes, scales = np.linalg.qr(columns - columns.mean(axis=0))
    effects = np.sign(np.diag(scales)) * (log_unseen(draws) @ axes) / np.sqrt(len(columns))
    return dict(zip(names, effects.tolist(), strict=True))
