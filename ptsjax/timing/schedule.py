"""Which plan runs when. Days lie over each other, unless the probes show that they differ."""

from dataclasses import replace

import numpy as np

from ptsjax.movement import Flags, Floats, Ints
from ptsjax.timing.diary import MINUTES, Diary, Draft
from ptsjax.timing.stretches import (
    CHANGE_NATS,
    FEWEST_GREENS,
    Folding,
    cut_day,
    greens_seen,
)

SHORTEST_MINUTES = 10
"""No plan runs for less."""
ROUND_TIMES = {15: 3.0, 5: 1.0}
"""The log odds of a change of plan on a multiple of so many minutes, against any other minute."""
ODD_DAY_NATS = 15.0
"""A day leaves the others if some hours of it speak this strongly against their plan."""
MOST_SPLITS = 5
STEADY_CYCLES = 40
"""Cycles that differ by only 3 s have drifted 20 s by then. Shorter plans are believed only at a
junction that mostly runs on longer ones."""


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
    odd = odd if odd.any() else _retimed(diary, days, drafts)
    if odd.any():
        return apart([days[odd], days[~odd]] if splits > 0 and not odd.all() else alone)
    weekend = diary.dated & ((days + 3) % 7 > 4)
    options = [(odds, drafts)]
    if 0 < weekend.sum() < len(days) and splits > 0:
        options.append(apart([days[~weekend], days[weekend]]))
    elif _more_shows_alone(diary, days, drafts):
        options.append(apart(alone))
    return max(options, key=lambda option: option[0])


def _more_shows_alone(diary: Diary, days: Ints, drafts: list[Draft]) -> bool:
    """Whether a day has a plan where the days together have none, as under a clock that drifts."""
    left = diary.leads & np.isin(diary.day, days)
    left &= ~np.any([diary.during(draft) for draft in drafts], axis=0)
    if left.sum() < FEWEST_GREENS:
        return False
    seen, counts = np.unique(diary.day[left], return_counts=True)
    alone = _together(diary, seen[[counts.argmax()]])[1]
    found = [np.sum(left & diary.during(each)) for each in alone if not _fleeting(diary, each)]
    return bool(sum(found) >= max(FEWEST_GREENS, counts.max() / 3))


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


def _retimed(diary: Diary, days: Ints, drafts: list[Draft]) -> Flags:
    """The days after a date from which a plan differs. Together they would look like two greens."""
    gain = np.zeros(len(days))
    for draft in drafts:
        during = diary.during(draft)
        starts, day = diary.starts(draft.from_midnight, during), diary.day[during & diary.leads]
        group = np.searchsorted(days, day)
        later = Folding(starts, group, draft.cycle_s).ending_at(group.max() + 1)
        earlier = Folding(starts, group.max() - group, draft.cycle_s).ending_at(group.max() + 1)
        gain[1 : len(later)] += np.maximum(later[1:] + earlier[:0:-1] - later[0], 0)
    return (np.arange(len(days)) >= gain.argmax()) & (gain.max() > 2 * CHANGE_NATS)
