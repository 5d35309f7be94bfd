"""Posterior predictive checks: each probe against what the fit expected from the probes before it.

They know no causes. Gaps to wait for, spillback, bus stops and full bays all show as probes that
stand elsewhere, or wait longer, than a queue at this signal would have them.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from ptsjax.errors import Cause, Finding
from ptsjax.model.arrivals import LOGISTIC_SD
from ptsjax.model.parameters import Parameters
from ptsjax.model.rows import Rows
from ptsjax.movement import Floats

BEYOND_CHANCE_SDS = 3.5
MATERIAL_SHARE = 0.08
"""With enough probes every model fails a test. A smaller departure than this is let pass."""
MOST_SCATTER = 1.4
MOST_SCORE = 4.0
"""No single probe counts for more standard deviations."""
WAY_OUT = "If it is not turns that yield or blocking from downstream, check lanes and lane_group."


class Discrepancy(NamedTuple):
    text: str
    sds: float
    size: float
    """As a multiple of what is material."""


def discrepancies(parameters: Parameters, probes: Rows, predicted: Floats) -> list[Discrepancy]:
    """`predicted` is P(the row that it joins), as [probes, rows]."""
    p, rows = parameters, np.arange(predicted.shape[1])
    green_s, timed = np.asarray(probes.green_s), np.asarray(probes.timed)
    lost_s = p.start_lost_time_s + p.end_lost_time_s
    capacity = np.maximum((green_s - lost_s) / p.headway_s + p.capacity_offset, 0.5)
    left = expit((rows + 0.5 - capacity[:, None]) * LOGISTIC_SD / p.capacity_noise)
    expected, waited = np.sum(predicted * left, axis=1)[timed], (probes.waited > 0)[timed]
    excess, count = float(waited.sum() - expected.sum()), max(len(waited), 1)
    found = [
        Discrepancy(
            f"{waited.sum() / count:.0%} of probes wait through a green, where its queue explains "
            f"{expected.sum() / count:.0%}.",
            abs(excess) / np.sqrt(expected @ (1 - expected) + 1),
            abs(excess) / count / MATERIAL_SHARE,
        )
    ]
    # All who arrive on red stand, so their places are no selection.
    phase = np.asarray(probes.end_s / np.maximum(probes.cycle_s - green_s, 1))
    used = timed & np.asarray(probes.stopped) & (phase < 1)
    if not used.any():
        return found
    mean = predicted @ rows
    sd = np.sqrt(predicted @ rows**2 - mean**2 + (p.stop_noise_m / p.jam_spacing_m) ** 2 + 0.01)
    place = (probes.stop_m - p.stop_bar_offset_m) / p.jam_spacing_m + probes.waited * capacity
    score = np.clip((np.asarray(place) - mean) / sd, -MOST_SCORE, MOST_SCORE)[used]
    third, sd = np.maximum(3 * phase[used], 0).astype(int), sd[used]
    for index, name in enumerate(("early", "midway", "late")):
        if count := int(np.sum(third == index)):
            gap = float(np.mean((score * sd)[third == index]))
            found.append(
                Discrepancy(
                    f"Probes that arrive {name} in the red stand {abs(gap) * p.jam_spacing_m:.0f} "
                    f"m further {'back' if gap > 0 else 'forward'} than the rest imply.",
                    abs(score[third == index].sum()) / np.sqrt(count),
                    abs(gap) / (mean[used].mean() + 1) / MATERIAL_SHARE,
                )
            )
    scatter = float(np.sqrt(np.mean(score**2)))
    text = f"Where probes stand scatters {scatter:.1f} times as much as one queue explains."
    return [
        *found,
        Discrepancy(text, (scatter - 1) * np.sqrt(len(score)), (scatter - 1) / (MOST_SCATTER - 1)),
    ]


def misfits(found: list[Discrepancy]) -> list[Finding]:
    """The plainest one, if any is both beyond chance and material."""
    failed = [each for each in found if each.sds > BEYOND_CHANCE_SDS and each.size > 1]
    worst = sorted(failed, key=lambda each: -each.sds)[:1]
    return [Finding(Cause.MISFIT, f"{each.text} {WAY_OUT}") for each in worst]
