"""What the calibrated model's draws say: a few points that stand for them, and each constant."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from ptsjax.fitting.problem import Known, Summary
from ptsjax.inference.laplace import Modes
from ptsjax.inference.posterior import Marginal, Posterior
from ptsjax.inference.target import Target
from ptsjax.model.priors import BELIEFS, NAMES
from ptsjax.movement import Floats, Movement

POOLED_CONSTANTS = ("jam_spacing_m", "saturation_flow_vphpl")
WRONG_GUESS_SHARE = 1 / 3
"""Judgement: so many guessed lane counts are off by one."""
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


def summarise_for_district(draws: dict[str, Floats], hours: float, points: Floats) -> Summary:
    """A constant that the model lacks is at zero, with no variance."""
    columns = [log_unseen(draws) + np.log(hours)]
    for name in POOLED_CONSTANTS:
        belief = BELIEFS[name]
        values = draws.get(name, np.full(len(points), belief.centre))
        columns.append(np.log(values / belief.centre) / belief.sd)
    quantities = np.transpose(columns)
    centred = (quantities - quantities.mean(axis=0)) * (np.ptp(quantities, axis=0) > 0)
    gain = np.linalg.lstsq(centred, points - points.mean(axis=0))[0]
    return Summary(quantities.mean(axis=0), np.cov(centred.T), gain)


def lanes_error(movement: Movement) -> float:
    """Of the log of the unseen vehicles, which a queue's length gives only for each lane."""
    lanes = movement.lanes
    others = np.log(np.array([lanes + 1, lanes - 1][:lanes]) / lanes)
    return float(np.sqrt(WRONG_GUESS_SHARE * np.mean(others**2))) * movement.lanes_guessed


def discounted(posterior: Posterior, error: float, rng: np.random.Generator) -> Posterior:
    """With a log-normal error on what the queue says of the unseen vehicles."""
    draws = posterior.draws
    volume, share = (np.tile(draws[name], 8) for name in ("volume_vph", "penetration"))
    factor = np.exp(error * ndtri((rng.permutation(len(volume)) + 0.5) / len(volume)))
    factor = share + (1 - share) * factor
    volume, share, even = volume * factor, share / factor, np.full(len(volume), 1 / len(volume))
    kept = slice(len(draws["volume_vph"]))
    shapes = {name: draws[name] * factor[kept, None] for name in ("profile_vph", "demand_vph")}
    return replace(
        posterior,
        volume_vph=Marginal.from_draws(volume, even),
        penetration=Marginal.from_draws(share, even, most=1),
        draws=draws | shapes | {"volume_vph": volume[kept], "penetration": share[kept]},
    )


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
