"""What the probe files held, and what was dropped from them."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from ptsjax.inputs.classes import Classes
from ptsjax.inputs.sites import SiteStore
from ptsjax.inputs.store import PointStore
from ptsjax.movement import Floats, Ints

MISSING, FAR, OTHER_MOVEMENT = (
    "missing id, time or position",
    "far from every path",
    "movement not in the study",
)
SAMPLES = 20


@dataclass
class Feed:
    store: PointStore | SiteStore = field(default_factory=PointStore)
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

    @staticmethod
    def joined(feeds: list["Feed"]) -> "Feed":
        """As if their files had been read in one pass, but with none of the points."""
        feed = Feed(feeds[0].store.emptied())
        for each in feeds:
            feed.rows += each.rows
            feed.dropped += each.dropped
            feed.empty_cells += each.empty_cells
            feed.columns, feed.units = each.columns or feed.columns, each.units or feed.units
            feed.minutes = np.union1d(feed.minutes, each.minutes)
            feed.earliest = min(feed.earliest, each.earliest)
            feed.latest = max(feed.latest, each.latest)
            feed.repeated_hours |= each.repeated_hours
            feed.other_movements |= each.other_movements
            feed.samples = (feed.samples + each.samples)[:SAMPLES]
            feed.rounding_m = max(feed.rounding_m, each.rounding_m)
            for kind, ids in each.classes.ids.items():
                feed.classes.ids[kind] += ids
        return feed

    def main_loss(self, skip: tuple[str, ...] = ()) -> str:
        """A sentence on the reason that dropped the most rows."""
        dropped = +Counter({why: n for why, n in self.dropped.items() if why not in skip})
        if not dropped:
            return "The files have no rows." * (not self.rows)
        reason, count = dropped.most_common(1)[0]
        if reason == MISSING and +self.empty_cells:
            reason += f" ({self.empty_cells.most_common(1)[0][0]} is empty or NaN)"
        return f"{count:,} of the {self.rows:,} rows were dropped: {reason}."
