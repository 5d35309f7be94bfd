"""The stop bar is where queues begin. The map says where to expect that."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from ptsjax.discovery.waits import FRONT_M, QUEUE_M, Waits
from ptsjax.inputs.stop_bar import USUAL_FRONT_M

SEARCH, STEP_M = 10, 0.5
"""The bar is sought up to this many of the map's errors upstream. A bus stop may lie beyond."""
HALF_ROW_M = 3.5
BEHIND_M = np.array([10.0, 30.0, 90.0])[:, None, None]
"""From short queues to long: over this distance, waits thin out by a factor of e."""
ALONE = np.array([0.0, 0.2, 0.5])[:, None, None, None]
"""The share of waits that come on top of those, in the first row."""
FIRST_ROW = 1 - (1 - ALONE) * np.exp(-2 * HALF_ROW_M / BEHIND_M)
"""Every queue has a first row, so no later row holds more of the waits."""
ELSEWHERE = 0.05
"""Judgement: the share of waits that have nothing to do with the queue."""
UNEVEN_M = 1.0
"""Drivers stop unevenly, even where GPS is exact."""
FEWEST_IN_FRONT = 2
"""One wait may be a delivery."""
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


def place_bar(waits: Waits, expected: Expected, limit_m: float, error_m2: float) -> float:
    """The most probable place up to `limit_m`, from one wait of each passage."""
    scatter = np.sqrt(error_m2 + UNEVEN_M**2)
    places, which = np.unique(waits.at_m.round(), return_inverse=True)
    weight = np.bincount(which, np.minimum(waits.lasted_s / WHOLE_WAIT_S, 1))
    bars = np.arange(-SEARCH * expected.error_m, max(limit_m, expected.at_m) + STEP_M, STEP_M)
    back = bars[:, None] - USUAL_FRONT_M - places
    first = np.exp(-0.5 * (back / scatter) ** 2) / (scatter * np.sqrt(2 * np.pi))
    behind = ndtr((back - HALF_ROW_M) / scatter) * np.exp(-np.maximum(back, 0) / BEHIND_M)
    behind /= BEHIND_M * (
        np.exp(-HALF_ROW_M / BEHIND_M) - np.exp(-(bars[:, None] + QUEUE_M) / BEHIND_M)
    )
    density = FIRST_ROW * first + (1 - FIRST_ROW) * behind + ELSEWHERE / QUEUE_M
    fit = (np.log(density) @ weight).max(axis=(0, 1))
    # Student's t with three degrees of freedom, since a map is sometimes simply wrong.
    prior = -2 * np.log1p(((bars - expected.at_m) / expected.error_m) ** 2 / 3)
    bar_m = float(bars[np.argmax(fit + prior)])
    # With an empty front, the waits are for something further upstream.
    front = np.histogram(places - bar_m, FRONT_M, weights=weight)[0][0]
    return bar_m if front >= FEWEST_IN_FRONT and bar_m > bars[0] else expected.at_m
