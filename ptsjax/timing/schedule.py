"""Which plan runs when. Days lie over each other, unless the probes show that they differ."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.ndimage import gaussian_filter1d

from ptsjax.movement import Flags, Floats, Ints, wall_clock
from ptsjax.timing.cycle import first_of_each_queue
from ptsjax.timing.events import BLOCKED, RELEASE, Events
from ptsjax.timing.stretches import (
    CHANGE_NATS,
    FEWEST_GREENS,
    SHARP_S,
    STRAY_SHARE,
    Starts,
    cut_day,
    evidence,
    greens_seen,
)

MINUTES, SHORTEST_MINUTES = 1440, 10
"""No plan runs for less than that."""
ROUND_TIMES = {15: 3.0, 5: 1.0}
"""The log odds of a change of plan on a multiple of so many minutes, against any other minute."""
ODD_DAY_NATS = 15.0
"""A day leaves the others if some hours of it speak this strongly against their plan."""
ENOUGH_IN_A_DAY = 30
"""Starts, with which one day can show a plan by itself."""
MOST_SPLITS = 5
STEADY_CYCLES = 40
"""Cycles that differ by only 3 s have drifted 20 s by then. Shorter plans are believed only at a
junction that mostly runs on longer ones."""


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


def find_drafts(diary: Diary, days: Ints) -> list[Draft]:
    """`days` are all that were observed, with or without a probe."""
    drafts: list[Draft] = []
    for draft in _divide(diary, days, MOST_SPLITS)[1] if diary.leads.any() else []:
        for at, other in enumerate(drafts):
            both = replace(other, minutes=np.union1d(other.minutes, draft.minutes))
            if (draft.cycle_s, draft.from_midnight) == (other.cycle_s, other.from_midnight) and (
                diary.evidence(both) > diary.evidence(draft) + diary.evidence(other)
            ):
                drafts[at] = both
                break
        else:
            drafts.append(draft)
    lasting = [draft for draft in drafts if not _fleeting(diary, draft)]
    held = sum(np.sum(diary.during(draft) & diary.leads) for draft in lasting)
    return drafts if 2 * held > diary.leads.sum() else lasting


def _fleeting(diary: Diary, draft: Draft) -> bool:
    """Whether each run of it ends as soon as a free-running signal's might, in plain view."""
    time, own = diary.events.time[diary.leads], diary.during(draft)[diary.leads]
    first, last = (np.flatnonzero(np.diff(own, prepend=0, append=0) == edge) for edge in (1, -1))
    silence = np.diff(time, prepend=-np.inf, append=np.inf)
    cut_short = np.minimum(silence[first], silence[last]) < STEADY_CYCLES / 4 * draft.cycle_s
    return bool(np.all(cut_short & (time[last - 1] - time[first] < STEADY_CYCLES * draft.cycle_s)))


def _divide(diary: Diary, days: Ints, splits: int) -> tuple[float, list[Draft]]:
    """The log odds of the best schedule for these days, and its plans."""

    def apart(parts: list[Ints]) -> tuple[float, list[Draft]]:
        found = [_divide(diary, part, splits - 1) for part in parts]
        odds = sum(each[0] for each in found) - CHANGE_NATS
        return odds, [draft for each in found for draft in each[1]]

    odds, drafts, fit = _together(diary, days)
    if len(days) == 1:
        return odds, drafts
    alone, odd = np.split(days, len(days)), _odd_days(diary, days, fit)
    if odd.any():
        return apart([days[odd], days[~odd]] if splits > 0 and not odd.all() else alone)
    planned = np.any([diary.during(draft) for draft in drafts], axis=0)
    unplanned = np.sum(diary.leads & np.isin(diary.day, days) & ~planned)
    weekend = diary.dated & ((days + 3) % 7 > 4)
    options = [(odds, drafts)]
    if 0 < weekend.sum() < len(days) and splits > 0:
        options.append(apart([days[~weekend], days[weekend]]))
    elif unplanned >= ENOUGH_IN_A_DAY * len(days):
        options.append(apart(alone))
    return max(options, key=lambda option: option[0])


def _together(diary: Diary, days: Ints) -> tuple[float, list[Draft], Floats]:
    """One schedule for all these days, and how well each event fits it."""
    own, fit = np.isin(diary.day, days), np.zeros(len(diary.events))
    leads = np.flatnonzero(own & diary.leads)
    if len(leads) < FEWEST_GREENS:
        return 0.0, [], fit
    time, of_day = diary.events.time[leads], diary.wall[leads] % 86400
    # Where both ways of counting fit, an engineer expects midnight.
    clocks = (diary.dated, not diary.dated)[: 1 + (len(np.unique(diary.day[leads])) > 1)]
    cuts = [cut_day(diary.starts(clock, own), time, of_day) for clock in clocks]
    better = int(cuts[-1][0] > cuts[0][0] + 2)
    (odds, plans), from_midnight = cuts[better], clocks[better]
    minute, fits = diary.minute % MINUTES, []
    for cycle, members in plans:
        chosen = own & (minute >= minute[leads[members]].min())
        chosen &= minute <= minute[leads[members]].max()
        fits.append(diary.fit_with(cycle, from_midnight, chosen) * own)
    by_minute = np.array([np.bincount(minute, each, MINUTES) for each in (*fits, fit)])
    running, drafts = _best_path(by_minute, np.unique(minute[own])), []
    run = np.cumsum(np.diff(running, prepend=-1) != 0)
    running[np.bincount(run)[run] < SHORTEST_MINUTES] = len(plans)
    for index, (cycle, _) in enumerate(plans):
        during = running[minute] == index
        if greens_seen(time[during[leads]]).sum() >= FEWEST_GREENS:
            minutes = days[:, None] * MINUTES + np.flatnonzero(running == index)
            drafts.append(Draft(cycle, from_midnight, minutes.ravel()))
            fit = fit + fits[index] * during
    return odds, drafts, fit


def _best_path(fit: Floats, busy: Ints) -> Ints:
    """The likeliest row of `fit` for each minute, where a change costs."""
    minute = np.arange(MINUTES)
    bonus = np.max([odds * (minute % step == 0) for step, odds in ROUND_TIMES.items()], axis=0)
    # Where nobody passes, the middle of the silence is as good a guess as any.
    silence = np.abs(minute[:, None] - busy).min(axis=1)
    cost = CHANGE_NATS + max(ROUND_TIMES.values()) - bonus - np.minimum(silence, 30) / 30
    best, stay = np.zeros(len(fit)), np.arange(len(fit))
    came = np.tile(stay, (MINUTES, 1))
    for now in range(busy[0], busy[-1] + 1):
        changed = best.max() - cost[now]
        came[now, best < changed] = best.argmax()
        best = np.maximum(best, changed) + fit[:, now]
    path = np.full(MINUTES, best.argmax())
    for now in range(MINUTES - 1, 0, -1):
        path[now - 1] = came[now, path[now]]
    return path


def _odd_days(diary: Diary, days: Ints, fit: Floats) -> Flags:
    """A day with few probes shows its difference only together with its like in other weeks."""

    def worst(chosen: Flags) -> float:
        running = np.cumsum(np.bincount(diary.minute[chosen] % MINUTES, fit[chosen], 1))
        return float(np.max(np.maximum.accumulate(np.maximum(running, 0)) - running))

    odd = np.array([worst(diary.day == day) > ODD_DAY_NATS for day in days])
    for weekday in np.unique(days % 7) if not odd.any() else ():
        odd[days % 7 == weekday] = worst(diary.day % 7 == weekday) > ODD_DAY_NATS
    return odd
