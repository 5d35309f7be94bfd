"""A junction's events by the local day and minute, and how well a plan fits some of them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.ndimage import gaussian_filter1d

from ptsjax.movement import Flags, Floats, Ints, wall_clock
from ptsjax.timing.cycle import first_of_each_queue
from ptsjax.timing.events import BLOCKED, RELEASE, Events
from ptsjax.timing.stretches import (
    SHARP_S,
    STRAY_SHARE,
    Starts,
    evidence,
)

MINUTES = 1440


@dataclass(frozen=True)
class Draft:
    """A plan, before its greens are known."""

    cycle_s: float
    from_midnight: bool
    """Its cycles are counted from each local midnight, and not from the clock's zero."""
    minutes: Ints
    """When it runs, in minutes of the wall clock."""


@dataclass(frozen=True)
class Diary:
    """A junction's events, on the wall clock too."""

    events: Events
    zone: str | None
    dated: bool

    @cached_property
    def wall(self) -> Floats:
        return wall_clock(self.events.time, self.zone)

    @cached_property
    def minute(self) -> Ints:
        return (self.wall // 60).astype(np.int64)

    @cached_property
    def day(self) -> Ints:
        return self.minute // MINUTES

    @cached_property
    def leads(self) -> Flags:
        """The first start that is seen of each queue."""
        starts = np.flatnonzero(self.events.kind == RELEASE)
        own = self.events[starts]
        return np.isin(
            np.arange(len(self.events)), starts[first_of_each_queue(own.time, own.movement)]
        )

    def clock(self, from_midnight: bool) -> Floats:
        return self.wall % 86400 if from_midnight else self.events.time

    def starts(self, from_midnight: bool, chosen: Flags) -> Starts:
        sd = float(np.median(self.events.sd_s[self.leads]))
        return Starts(self.clock(from_midnight), self.events.movement, sd)[chosen & self.leads]

    def during(self, draft: Draft) -> Flags:
        return np.isin(self.minute, draft.minutes)

    def evidence(self, draft: Draft) -> float:
        return evidence(self.starts(draft.from_midnight, self.during(draft)), draft.cycle_s)

    def fit_with(self, cycle_s: float, from_midnight: bool, chosen: Flags) -> Floats:
        """For each event, the log density of its phase among the others chosen, over a flat one."""
        events, bins = self.events, round(cycle_s)
        phase = (self.clock(from_midnight) / cycle_s % 1 * bins).astype(int)
        series = 3 * events.movement + events.kind
        counts = np.zeros((series.max() + 1, bins))
        np.add.at(counts, (series[chosen], phase[chosen]), 1)
        width = 1.5 * SHARP_S
        near = gaussian_filter1d(counts, width, mode="wrap")[series, phase]
        near = np.maximum(near - chosen / (np.sqrt(2 * np.pi) * width), 0)
        # Two events' worth of a flat density keeps a light movement from ruling anything out.
        density = (near * bins + 2) / (counts.sum(axis=1)[series] - chosen + 2)
        return np.log(STRAY_SHARE + (1 - STRAY_SHARE) * density) * (events.kind != BLOCKED)
