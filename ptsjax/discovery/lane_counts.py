"""How many lanes a stop line has where the map does not say."""

import numpy as np

from ptsjax.discovery.routes import Routes
from ptsjax.discovery.stop_lines import StopLine
from ptsjax.movement import Floats
from ptsjax.streets.lane_groups import LANE_M

COUNTS = np.arange(1, 5)
BY_RANK = np.array(
    [
        [0.35, 0.45, 0.15, 0.05],
        [0.55, 0.35, 0.08, 0.02],
        [0.75, 0.20, 0.04, 0.01],
        [0.90, 0.08, 0.015, 0.005],
    ]
)
"""Judgement: the chance of each count at a signal, from a major road down to a minor one."""
PLACE_TO_PLACE = 0.2
"""The log of GPS error's variance differs by this much between streets."""
ABREAST_S, NEAR_S = 0.7, 6.0
"""Two vehicles in one lane pass further apart than the first. Pairs within the second are used."""
BY_ERROR = 0.02
"""The share of such pairs in one lane that GPS error puts abreast."""
WORST = 8.0
"""No one clue counts for more nats than this."""


def guess_lanes(line: StopLine, routes: Routes, rank: int, error_m2: float) -> int:
    """From the road's class, the probes' spread across it, and how often two pass abreast."""
    odds = np.log(BY_RANK[rank])
    beside = np.concatenate([turn.beside_m for turn in line.turns])
    if len(beside) > 2:
        # The floor stands for the drift within a lane.
        floor = (LANE_M / 6) ** 2
        expected = error_m2 + floor + LANE_M**2 * (COUNTS**2 - 1) / 12
        spread = 2 / (len(beside) - 1) + PLACE_TO_PLACE**2
        odds += _bounded(-0.5 * np.log((beside.var(ddof=1) + floor) / expected) ** 2 / spread)
    gaps = np.diff(np.sort(_crossings(line, routes)))
    chance = BY_ERROR + (1 - 1 / COUNTS) * ABREAST_S / NEAR_S
    abreast, following = np.sum(gaps < ABREAST_S), np.sum((gaps >= ABREAST_S) & (gaps < NEAR_S))
    odds += _bounded(abreast * np.log(chance) + following * np.log1p(-chance))
    return int(COUNTS[odds.argmax()])


def _bounded(log_likelihood: Floats) -> Floats:
    """Scaled, so that the best count is kept even if none fits."""
    relative = log_likelihood - log_likelihood.max()
    return -WORST * np.log1p(-relative / WORST)


def _crossings(line: StopLine, routes: Routes) -> Floats:
    """When each probe that was on the move passed the bar."""
    bar_m = routes.end_m[line.passages.entry] + line.bar_m
    after = np.searchsorted(routes.reached_m, bar_m).clip(1, len(routes.at_m) - 1)
    one, other = routes.fixes[after - 1], routes.fixes[after]
    metres = np.maximum(routes.at_m[after] - routes.at_m[after - 1], 1)
    time = one.leaves + (other.arrives - one.leaves) * (bar_m - routes.at_m[after - 1]) / metres
    return time[(one.arrives == one.leaves) & (other.arrives == other.leaves)]
