"""The stop bar is where queues begin. The map says where to expect that."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from ptsjax.discovery.waits import Waits
from ptsjax.inputs.stop_bar import USUAL_FRONT_M

SEARCH_M, STEP_M = 45.0, 0.25
"""How far before the map's signal the bar is sought."""
FIRST_ROW, BEHIND, ELSEWHERE = 0.3, 0.6, 0.1
"""Judgement: the shares of waits in the first row, in the rows behind it, and anywhere at all."""
QUEUE_M, ANYWHERE_M = 30.0, 150.0
"""The mean place of those behind, and the stretch over which the others are spread."""
HALF_ROW_M = 3.5
LEAST_SCATTER_M = 2.0
"""Drivers stop unevenly, even where GPS is exact."""
WHOLE_WAIT_S = 20.0
"""A shorter wait counts for less: it may be for a gap, beyond the bar."""


class Expected(NamedTuple):
    """Where the map puts the bar, from the end of the entry link, and how far off it may be."""

    at_m: float
    error_m: float


AT_BAR = Expected(0.0, 1.5)
"""A link that is drawn to its stop line."""
AT_SIGNAL = Expected(-1.0, 4.0)
"""A node on the approach, which marks the stop line, the signal's pole or the crossing."""
AT_CENTRE = Expected(-11.0, 5.0)
"""A node in the middle of the junction: half of the cross street, the corner and a crossing."""


def place_bar(waits: Waits, expected: Expected, limit_m: float) -> float:
    """The most probable place up to `limit_m`, from one wait of each passage."""
    if not len(waits.at_m):
        return expected.at_m
    # GPS error along the road is as large as across it, where it is seen.
    spread = 1.48 * np.median(np.abs(waits.beside_m - np.median(waits.beside_m)))
    scatter = max(float(spread), LEAST_SCATTER_M)
    places, which = np.unique((waits.at_m / STEP_M).round() * STEP_M, return_inverse=True)
    weight = np.bincount(which, np.minimum(waits.lasted_s / WHOLE_WAIT_S, 1))
    bars = np.arange(-SEARCH_M, max(limit_m, expected.at_m) + STEP_M, STEP_M)
    back = bars[:, None] - USUAL_FRONT_M - places
    first = np.exp(-0.5 * (back / scatter) ** 2) / (scatter * np.sqrt(2 * np.pi))
    behind = ndtr((back - HALF_ROW_M) / scatter) * np.exp(-np.maximum(back, 0) / QUEUE_M) / QUEUE_M
    fit = np.log(FIRST_ROW * first + BEHIND * behind + ELSEWHERE / ANYWHERE_M) @ weight
    # Student's t with three degrees of freedom, since a map is sometimes simply wrong.
    prior = -2 * np.log1p(((bars - expected.at_m) / expected.error_m) ** 2 / 3)
    return float(bars[np.argmax(fit + prior)])
