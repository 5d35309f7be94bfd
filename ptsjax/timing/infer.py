"""From the tracks of a junction's movements to its plans."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import logsumexp, softmax
from threadpoolctl import threadpool_limits

from ptsjax.movement import Floats, Ints, Tracks, inside, wall_clock
from ptsjax.timing.cycle import FINENESS
from ptsjax.timing.diary import Diary, Draft
from ptsjax.timing.events import CROSSING, RELEASE, WAVE_MPS, Events, find_events
from ptsjax.timing.greens import Varying, begun_earlier, fixed_tables, start_scores, varying_table
from ptsjax.timing.junction import DRAWS, Green, draw_greens
from ptsjax.timing.schedule import find_drafts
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


@dataclass(frozen=True)
class Weighed:
    """A plan without its greens, and each movement's own evidence on them."""

    plan: Plan
    fixed: list[list[Floats]]
    varying: list[Varying]
    wave_error_s: Floats

    @cached_property
    def gains(self) -> Floats:
        """The log odds that each one's green varies."""
        return np.array(
            [
                each.evidence - logsumexp(own[0]) if len(own) == 1 else -np.inf
                for own, each in zip(self.fixed, self.varying, strict=True)
            ]
        )


@threadpool_limits.wrap(1, "blas")  # the matrices are small, and threads would only spin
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
    found = [
        _weigh(diary, draft, len(relation)) for draft in find_drafts(diary, days.astype(np.int64))
    ]
    # A controller has its detectors all day, so a plan that shows little follows the others.
    votes = np.array([np.clip(each.gains, -VOTE_NATS, VOTE_NATS).sum() for each in found])
    votes += np.clip(votes.sum() - votes, -2 * VOTE_NATS, 2 * VOTE_NATS)
    plans = [
        _settle(each, relation, bool(vote > VOTE_NATS / 2))
        for each, vote in zip(found, votes, strict=True)
    ]
    return Timing(plans, diary.events.time[diary.leads])


def _sharpness(starts: Events, clock: Floats, cycle: float) -> float:
    """The log evidence that each movement's queues start at one place in the cycle."""
    return sum(
        logsumexp(start_scores(starts[own], clock[own], cycle, 0, STRAY_SHARE))
        for own in (starts.movement == each for each in np.unique(starts.movement))
    )


def _weigh(diary: Diary, draft: Draft, movements: int) -> Weighed:
    during = diary.during(draft)
    events, clock = diary.events[during], diary.clock(draft.from_midnight)[during]
    starts, at = events[events.kind == RELEASE], clock[events.kind == RELEASE]
    cycle, middle = draft.cycle_s, len(starts) // 2
    # The cycle is the slope of a line through the starts.
    cycle_sd = cycle * SHARP_S / np.sqrt(diary.leads[during].sum()) / max(at.std(), cycle)
    if cycle % 1:
        near = cycle + cycle**2 / max(np.ptp(at), cycle) / FINENESS * np.array([-1, 1])
        tolerance = {"xatol": cycle_sd / 10}
        found = minimize_scalar(
            lambda c: -_sharpness(starts, at, c), bounds=near, options=tolerance
        )
        cycle = float(found.x)
    weights = softmax(
        np.array([_sharpness(starts, at - starts.lag_s(wave), cycle) for wave in WAVES_MPS])
        - 0.5 * (np.log(WAVES_MPS / WAVE_MPS) / WAVE_LOG_SD) ** 2
    )
    slowness = weights @ (1 / WAVES_MPS)
    clock = clock - events.lag_s(1 / slowness)
    back_m = np.bincount(starts.movement, starts.back_m, movements) / np.maximum(
        np.bincount(starts.movement, minlength=movements), 1
    )
    probes = np.bincount(events.movement[events.kind == CROSSING], minlength=movements)
    zero = float(starts.time[middle] - at[middle] % cycle)
    owns = [events.movement == each for each in range(movements)]
    return Weighed(
        Plan(draft, cycle, float(cycle_sd), zero, [], probes, False),
        [fixed_tables(events[own], clock[own], cycle) for own in owns],
        [varying_table(events[own], clock[own], cycle) for own in owns],
        back_m * np.sqrt(weights @ (1 / WAVES_MPS - slowness) ** 2),
    )


def _settle(weighed: Weighed, relation: np.ndarray, actuated: bool) -> Plan:
    tables, scatter_s = list(weighed.fixed), np.zeros((len(relation), 2))
    for index in np.flatnonzero(weighed.gains > 0).tolist():
        varying = weighed.varying[index]
        if actuated:
            tables[index], scatter_s[index] = [varying.table], varying.scatter_s
        elif varying.scatter_s[0]:
            tables[index] = [begun_earlier(tables[index][0])]
    scatter_s[:, 0] = np.hypot(scatter_s[:, 0], weighed.wave_error_s)
    sds, rng = np.hypot(scatter_s, [REACTION_SD_S, YELLOW_USE_SD_S]), np.random.default_rng(0)
    greens = [
        [Green(*np.array([g.start_s, g.end_s]) + rng.normal(0, sd, (DRAWS, 2)).T) for g in own]
        for own, sd in zip(
            draw_greens(tables, relation, weighed.plan.cycle_s, rng), sds, strict=True
        )
    ]
    return replace(weighed.plan, greens=greens, actuated=actuated)
