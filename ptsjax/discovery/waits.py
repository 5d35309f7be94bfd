"""Where probes stood before a point of their routes, and for how long."""

from dataclasses import dataclass

import numpy as np

from ptsjax.discovery.routes import Routes
from ptsjax.movement import Flags, Floats, Ints

SHORTEST_S = 5.0
"""A shorter stand is a pause, or GPS error."""
RED_S = 10.0
"""A stand at a stop sign, or for a gap, is seldom this long, and most stands at a red are."""
QUEUE_M = 120.0
"""How far upstream stands are looked at."""
FRONT_M = (-12.0, 4.0)
"""The first two rows of a queue, from its stop bar, with GPS error."""
STEP = 2.0
"""A queue begins where so many times more probes wait before a place than just beyond it."""
WAVE_MPS = 5.5
"""The start-up wave runs back a row of 7 m in about 1.3 s."""


@dataclass(frozen=True)
class Waits:
    """In order of passage and time."""

    passage: Ints
    at_m: Floats
    beside_m: Floats
    lasted_s: Floats
    leaves: Floats

    def where(self, rows: Flags | Ints) -> "Waits":
        return Waits(*(column[rows] for column in vars(self).values()))

    def longest(self) -> "Waits":
        """Of each passage. Others are moves up the queue, or waits for a gap."""
        order = np.lexsort((self.lasted_s, self.passage))
        return self.where(order[np.diff(self.passage[order], append=-1) != 0])

    def last(self) -> "Waits":
        return self.where(np.diff(self.passage, append=-1) != 0)

    def releases(self, bar_m: float) -> Floats:
        """When the start-up wave that ended each left the bar."""
        return self.leaves - np.maximum(bar_m - self.at_m, 0) / WAVE_MPS


def find_waits(
    routes: Routes, origin_m: Floats, low_m: Floats | float, high_m: Floats | float
) -> Waits:
    """For each passage, between these distances from its origin on the routes' axis."""
    passage, fix = routes.between(origin_m + low_m, origin_m + high_m)
    leaves = routes.fixes.leaves[fix]
    lasted_s = leaves - routes.fixes.arrives[fix]
    at_m = routes.at_m[fix] - origin_m[passage]
    return Waits(passage, at_m, routes.beside_m[fix], lasted_s, leaves).where(
        lasted_s >= SHORTEST_S
    )
