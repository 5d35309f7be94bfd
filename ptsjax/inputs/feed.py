"""What the probe files held, and what was dropped from them."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from ptsjax.inputs.classes import Classes
from ptsjax.inputs.store import PointStore
from ptsjax.movement import Floats, Ints

MISSING, FAR, OTHER_MOVEMENT = (
    "missing id, time or position",
    "far from every path",
    "movement not in the study",
)


@dataclass
class Feed:
    store: PointStore = field(default_factory=PointStore)
    classes: Classes = field(default_factory=Classes)
    rows: int = 0
    dropped: Counter[str] = field(default_factory=Counter)
    columns: dict[str, str] = field(default_factory=dict)
    units: dict[str, str | None] = field(default_factory=dict)
    minutes: Ints = field(default_factory=lambda: np.empty(0, np.int64))
    """The sorted minutes in which there is any point."""
    earliest: tuple[float, str] = (np.inf, "")
    latest: tuple[float, str] = (-np.inf, "")
    """Each a time, and its place in the files."""
    repeated_hours: set[tuple[float, float]] = field(default_factory=set)
    other_movements: set[str] = field(default_factory=set)
    empty_cells: Counter[str] = field(default_factory=Counter)
    """By the name of each column that a point needs."""
    samples: list[Floats] = field(default_factory=list)
    """Positions from the first batches, wherever they lie."""
    rounding_m: float = 0.0

    def main_loss(self, skip: tuple[str, ...] = ()) -> str:
        """A sentence on the reason that dropped the most rows."""
        dropped = +Counter({why: n for why, n in self.dropped.items() if why not in skip})
        if not dropped:
            return "The files have no rows." * (not self.rows)
        reason, count = dropped.most_common(1)[0]
        if reason == MISSING and +self.empty_cells:
            reason += f" ({self.empty_cells.most_common(1)[0][0]} is empty or NaN)"
        return f"{count:,} of the {self.rows:,} rows were dropped: {reason}."
