"""From the tracks of a junction's movements to its plans."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import logsumexp, softmax

from ptsjax.movement import Floats, Ints, Tracks, inside, wall_clock
from ptsjax.timing.events import CROSSING, RELEASE, WAVE_MPS, Events, find_events
from ptsjax.timing.greens import begun_earlier, fixed_tables, start_scores, varying_table
from ptsjax.timing.junction import DRAWS, Green, draw_greens
from ptsjax.timing.schedule import Diary, Draft, find_drafts
from ptsjax.timing.stretches import SHARP_S, STRAY_SHARE

WAVES_MPS = WAVE_MPS * np.exp(np.linspace(-0.6, 0.6, 13))
WAVE_LOG_SD = 0.25
"""Spacing over reaction time: 4-9 m/s."""
REACTION_SD_S, YELLOW_USE_SD_S = 1.3, 2.0
"""What no number of probes shows. The first driver moves up to 2 s after the green begins, or as
much before it where a red and yellow gives warning. A yellow lasts 3-6 s, and is used or not."""
YELLOW_S = 3.0
"""Probes do not show where a green turns yellow."""
VOTE_NATS = 5.0
"""The most that one movement says on whether its junction is actuated. One that yields, or that
the next junction blocks, starts unevenly under any signal."""


@dataclass(frozen=True, eq=False)
class Plan:
    draft: Draft
    cycle_s: float
    cycle_sd_s: float
    zero_s: float
    """A time at which one of its cycles began."""
    greens: list[list[Green]]
    """By movement."""
    probes: Ints
    """By movement: those seen to cross while it ran."""
    actuated: bool
    """The cycle holds, but the greens differ from one to the next."""


@dataclass(frozen=True)
class Timing:
    plans: list[Plan]
    starts: Floats
    """When queues were seen to start, with or without a plan."""


def infer_timing(
    tracks: list[Tracks],
    reach_m: list[float],
    relation: np.ndarray,
    observed: Floats,
    zone: str | None,
    dated: bool,
) -> Timing:
    """`reach_m` is each movement's distance to the stop bar before; `observed` is in seconds."""
    events = find_events(tracks, reach_m)
    diary = Diary(events[inside(observed, events.time)], zone, dated)
    spans = (wall_clock(observed.ravel(), zone) // 86400).reshape(-1, 2)
    days = np.unique(np.concatenate([np.arange(first, last + 1) for first, last in spans]))
    plans = [_fit(diary, each, relation) for each in find_drafts(diary, days.astype(np.int64))]
    return Timing(plans, diary.events.time[diary.leads])


def _sharpness(starts: Events, clock: Floats, cycle: float) -> float:
    """The log evidence that each movement's queues start at one place in the cycle."""
    return sum(
        logsumexp(start_scores(starts[own], clock[own], cycle, 0, STRAY_SHARE))
        for own in (starts.movement == each for each in np.unique(starts.movement))
    )


def _fit(diary: Diary, draft: Draft, relation: np.ndarray) -> Plan:
    during = diary.during(draft)
    events, clock = diary.events[during], diary.clock(draft.from_midnight)[during]
    starts, at = events[events.kind == RELEASE], clock[events.kind == RELEASE]
    cycle = draft.cycle_s
    # The cycle is the slope of a line through the starts.
    cycle_sd = cycle * SHARP_S / np.sqrt(diary.leads[during].sum()) / max(at.std(), cycle)
    if cycle % 1:
        near = cycle + cycle**2 / max(np.ptp(at), cycle) / 8 * np.array([-1, 1])
        found = minimize_scalar(lambda each: -_sharpness(starts, at, each), bounds=near)
        cycle = float(found.x)
    weights = softmax(
        np.array([_sharpness(starts, at - starts.lag_s(wave), cycle) for wave in WAVES_MPS])
        - 0.5 * (np.log(WAVES_MPS / WAVE_MPS) / WAVE_LOG_SD) ** 2
    )
    slowness = weights @ (1 / WAVES_MPS)
    slowness_sd = np.sqrt(weights @ (1 / WAVES_MPS - slowness) ** 2)
    clock = clock - events.lag_s(1 / slowness)
    owns = [events.movement == each for each in range(len(relation))]
    tables = [fixed_tables(events[own], clock[own], cycle) for own in owns]
    varying = [varying_table(events[own], clock[own], cycle) for own in owns]
    gains = np.array(
        [
            each.evidence - logsumexp(own[0]) if len(own) == 1 else -VOTE_NATS
            for own, each in zip(tables, varying, strict=True)
        ]
    )
    actuated = bool(np.clip(gains, -VOTE_NATS, VOTE_NATS).sum() > VOTE_NATS / 2)
    varies, rng = actuated & (gains > 0), np.random.default_rng(0)
    for index in np.flatnonzero(gains > 0).tolist():
        if actuated:
            tables[index] = [varying[index].table]
        elif varying[index].scatter_s[0]:
            tables[index] = [begun_earlier(tables[index][0])]
    greens = draw_greens(tables, relation, cycle, rng)
    for index, own in enumerate(greens):
        back_m = starts.back_m[starts.movement == index]
        start_sd = np.hypot(REACTION_SD_S, slowness_sd * (back_m.mean() if len(back_m) else 0))
        sds = np.hypot([start_sd, YELLOW_USE_SD_S], varies[index] * varying[index].scatter_s)
        own[:] = [
            Green(*np.array([green.start_s, green.end_s]) + rng.normal(0, sds, (DRAWS, 2)).T)
            for green in own
        ]
    probes = np.bincount(events.movement[events.kind == CROSSING], minlength=len(relation))
    middle = len(starts) // 2
    zero = float(starts.time[middle] - at[middle] % cycle)
    return Plan(draft, cycle, float(cycle_sd), zero, greens, probes, actuated)
