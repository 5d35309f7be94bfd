"""What a queue shows when nobody knows the signal's times: its probes, against its length.

Probes that start together stood in one queue. The last one's place tells how many vehicles were
ahead of it, and each of those was a probe by chance.
"""

from dataclasses import replace

import numpy as np
from scipy.special import expit

from ptsjax.errors import Cause, Finding
from ptsjax.fitting.checks import weak_interval
from ptsjax.fitting.estimate import Estimate, Interval
from ptsjax.fitting.summaries import lanes_error
from ptsjax.inference.posterior import DRAWS, Marginal
from ptsjax.inputs.stop_bar import LEARNT_M, first_row
from ptsjax.model.priors import BELIEFS, MISFIT_ERROR
from ptsjax.motion import measure_motion, measure_receiver
from ptsjax.movement import Floats, Movement, inside
from ptsjax.timing.cycle import ONE_QUEUE_S
from ptsjax.timing.events import find_waits

FEWEST_AHEAD = 40
"""Vehicles. Among fewer, a usual feed has hardly a probe."""
FRONT_SD_M = 2.0
"""Of where the first row is found to stand."""


def queues_seen(movement: Movement) -> tuple[Floats, Floats]:
    """For each queue with a probe: how far behind the first row its last one stood, and how many
    probes it held."""
    tracks = movement.tracks
    waits = find_waits(tracks, measure_motion(tracks, *measure_receiver(tracks)))
    started = waits.started()
    order = np.argsort(started)[: np.isfinite(started).sum()]
    order = order[inside(movement.windows, started[order])]
    if not len(order):
        return np.empty(0), np.empty(0)
    queue = np.cumsum(np.diff(started[order], prepend=-np.inf) > ONE_QUEUE_S) - 1
    back_m, members = waits.back_m[order], np.unique([queue, waits.trip[order]], axis=1)
    front_m = movement.stated.get(
        "stop_bar_offset_m", np.clip(-first_row(-back_m), -LEARNT_M, LEARNT_M)
    )
    last_m = np.maximum.reduceat(back_m, np.flatnonzero(np.diff(queue, prepend=-1)))
    return last_m - front_m, np.bincount(members[0]).astype(float)


def estimate_untimed(
    movement: Movement, result: Estimate, level: float, rng: np.random.Generator
) -> Estimate:
    """`result` has the probes, and the warning that says why the signal's times are unknown."""
    behind_m, probes = queues_seen(movement)
    stated, lanes, spacing = movement.stated, movement.lanes, BELIEFS["jam_spacing_m"]
    heavy = stated.get("heavy_share", 0 if "jam_spacing_m" in stated else None)
    heavy = BELIEFS["heavy_share"].centre if heavy is None else heavy
    score = rng.standard_normal(8 * DRAWS) * ("jam_spacing_m" not in stated)
    space_m = stated.get("jam_spacing_m", spacing.centre) * np.exp(spacing.sd * score)
    space_m = space_m + heavy * BELIEFS["heavy_extra_m"].centre
    rows_m = behind_m.sum() + len(probes) * rng.normal(0, FRONT_SD_M, len(score))
    ahead = lanes * rows_m / space_m + len(probes) * (lanes - 1) / 2
    if np.median(ahead) < FEWEST_AHEAD:
        text = (
            "Too few of its probes queue to show its volume. Estimate it together with its "
            "neighbours, or give a count or the controller's log."
        )
        notes = [movement.untimed, *result.notes]
        return replace(result, warnings=[Finding(Cause.LITTLE_DATA, text)], notes=notes)
    seen = probes.sum() - len(probes) + 0.5
    unseen = np.maximum(ahead - seen, 1)
    variance = 1 / seen + 1 / np.median(unseen) + lanes_error(movement) ** 2
    belief, noise = BELIEFS["penetration"], rng.standard_normal((2, len(score)))

    def log_odds(variance: float, noise: Floats) -> Floats:
        trust = belief.sd**2 / (belief.sd**2 + variance)
        centre = trust * np.log(seen / unseen) + (1 - trust) * belief.link.inverse(belief.centre)
        return centre + np.sqrt(trust * variance) * noise

    # The district learns how far off such queues are. Alone, the usual error of a misfit stands in.
    summary = np.array([np.log(result.probes) - log_odds(variance, noise[0]), score, 0 * score])
    share = expit(log_odds(variance + MISFIT_ERROR**2, noise[1]))
    expected = rng.gamma(result.probes + 0.5, size=len(share))
    volume = (result.probes + expected * (1 / share - 1)) / movement.hours
    even = np.full(len(share), 1 / len(share))
    marginals = Marginal.from_draws(volume, even), Marginal.from_draws(share, even, most=1)
    volume_vph, penetration = (Interval(each.estimate, *each.interval(level)) for each in marginals)
    warnings: list[Finding] = [*result.warnings, *weak_interval(marginals[0])]
    return replace(
        result,
        volume_vph=volume_vph,
        penetration=penetration,
        method="pairs",
        basis="queues",
        warnings=warnings,
        arrays=result.arrays
        | {"summary_mean": summary.mean(axis=1), "summary_covariance": np.cov(summary)}
        | {"volume_vph": volume[:DRAWS], "penetration": share[:DRAWS]},
        details=result.details
        | {"shared_error": float(np.std(np.log(np.maximum(rows_m, 1)))) / 2}
        | {"lasting_error": MISFIT_ERROR, "lasting_cause": "signal"},
    )
