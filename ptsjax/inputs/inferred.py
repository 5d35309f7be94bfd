"""Signals that the study leaves to the probes: each junction's timing, found once."""

import datetime as dt
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ptsjax.errors import InputError, NoEstimateError
from ptsjax.inputs import windows
from ptsjax.inputs.clock import Clock
from ptsjax.inputs.geometry import Approach
from ptsjax.inputs.junctions import clear_reach_m, find_junctions, relations
from ptsjax.inputs.plans import GREEN, RED, UNKNOWN, YELLOW, cycles_from_changes
from ptsjax.inputs.schema import MovementKeys
from ptsjax.inputs.stop_bar import front_without_times
from ptsjax.movement import Cycles, Floats, SignalDoubt, Tracks, inside
from ptsjax.timing.describe import in_words
from ptsjax.timing.diary import MINUTES
from ptsjax.timing.infer import YELLOW_S, Plan, Timing, infer_timing
from ptsjax.timing.junction import Green

LEAST_FIXED = 0.5
"""With fixed plans for less of a period, their hours cannot stand for it."""
FEWEST_STARTS = 30
"""Among so many starts, a fixed plan all but surely shows."""
RUN_ON_S = 3600.0
"""A plan is laid out this far past the time observed, for probes that are still waiting."""


@dataclass(frozen=True)
class Stretch:
    """Part of one day in which one plan runs."""

    plan: Plan
    day: dt.date
    minutes: tuple[int, int]
    span: tuple[float, float]
    zero: float
    """When its count of cycles began."""


def stretches_of(timing: Timing, clock: Clock) -> list[Stretch]:
    found = []
    for plan in timing.plans:
        minutes = plan.draft.minutes
        opens = (np.diff(minutes, prepend=-np.inf) > 1) | (minutes % MINUTES == 0)
        for first, last in zip(minutes[opens], minutes[np.roll(opens, -1)], strict=True):
            day = dt.date(1970, 1, 1) + dt.timedelta(int(first // MINUTES))
            own = int(first % MINUTES), int(last % MINUTES + 1)
            start, end = (clock.at(day, 60 * minute) for minute in own)
            # Counted back from the end, since clocks change at night.
            zero = end - 60 * own[1] if plan.draft.from_midnight else 0.0
            found.append(Stretch(plan, day, own, (start, end), zero))
    return sorted(found, key=lambda stretch: stretch.span)


@dataclass(frozen=True)
class Inferred:
    """One movement's part of its junction's timing."""

    timing: Timing
    member: int
    stretches: list[Stretch]
    """Those that reach into the time observed."""
    observed: Floats

    def greens(self, plan: Plan) -> list[Green]:
        return plan.greens[self.member]

    @cached_property
    def fixed(self) -> list[Stretch]:
        return [each for each in self.stretches if not each.plan.actuated]

    @cached_property
    def cycles(self) -> Cycles | None:
        """Under its fixed plans. All other time is unknown."""
        times, states = [], []
        for stretch in self.fixed:
            start, end = np.clip(
                stretch.span, self.observed[0, 0] - RUN_ON_S, self.observed[-1, 1] + RUN_ON_S
            )
            cycle = stretch.plan.cycle_s
            count = np.arange(
                (start - stretch.zero) // cycle - 2, (end - stretch.zero) // cycle + 2
            )
            edges = np.median(
                [(g.start_s, g.end_s - YELLOW_S, g.end_s) for g in self.greens(stretch.plan)],
                axis=2,
            )
            edges = edges - edges[:, :1] // cycle * cycle
            time = stretch.zero + cycle * count[:, None] + edges[np.argsort(edges[:, 0])].ravel()
            time = np.maximum(np.maximum.accumulate(time.ravel()), start)
            times += [time[time < end], [end]]
            states += [np.resize([GREEN, YELLOW, RED], len(time))[time < end], [UNKNOWN]]
        return cycles_from_changes(np.concatenate(times), np.concatenate(states)) if times else None

    def within(self, spans: Floats) -> tuple[Cycles, SignalDoubt, str]:
        """The cycles for a period, how well they are known, and a sentence about them."""
        spans, hours = windows.intersect(spans, self.observed), defaultdict[Plan, float](float)
        for each in self.stretches:
            hours[each.plan] += windows.hours(np.clip(spans, *each.span))
        plans = sorted((plan for plan in hours if hours[plan]), key=hours.__getitem__)[::-1]
        fixed = [plan for plan in plans if not plan.actuated]
        if self.cycles and sum(hours[plan] for plan in fixed) > LEAST_FIXED * windows.hours(spans):
            variances = [
                np.mean([(g.start_s.var(), g.end_s.var()) for g in self.greens(plan)], axis=0)
                for plan in fixed
            ]
            sds = np.sqrt(np.average(variances, axis=0, weights=[hours[plan] for plan in fixed]))
            longest = f"{len(fixed)} plans. The longest has " * (len(fixed) > 1)
            summary = f"The probes show {longest}{in_words(fixed[0], self.member)}."
            return self.cycles, SignalDoubt(*sds.round(2).tolist()), summary
        first, last = self.observed[0, :1] - RUN_ON_S, self.observed[-1, 1:] + RUN_ON_S
        has_cycle = sum(hours.values()) > LEAST_FIXED * windows.hours(spans)
        why = self._why_untimed([plan for plan in plans if plan.actuated and has_cycle], spans)
        return Cycles(first, first, last, last), SignalDoubt(untimed=why), why

    def _why_untimed(self, actuated: list[Plan], spans: Floats) -> str:
        if actuated:
            return (
                f"The signal seems actuated: the probes show {in_words(actuated[0], self.member)}, "
                "but the greens differ from cycle to cycle, and are not timed one by one."
            )
        if (starts := int(inside(spans, self.timing.starts).sum())) < FEWEST_STARTS:
            return (
                f"Only {starts} queues at its junction are seen to start, too few to find the "
                "signal's timing."
            )
        return (
            "The probes show no fixed cycle for most of this time, so the signal seems actuated "
            "or free-running, and its greens are not timed one by one."
        )


def _from_front(tracks: Callable[[int], Tracks], index: int, reach_m: float) -> Tracks:
    """A movement whose probes are refused says so itself, and must not stop its neighbours."""
    try:
        own = tracks(index)
    except (InputError, NoEstimateError):
        return Tracks(np.empty(0, np.int64), *np.empty((3, 0)))
    return replace(own, distance=own.distance - front_without_times(own, reach_m))


class InferredSignals:
    def __init__(
        self,
        movements: list[MovementKeys],
        paths: dict[int, Approach],
        clock: Clock,
        observed: Floats,
    ) -> None:
        self._movements, self._paths, self._clock = movements, paths, clock
        self._observed = observed
        self._found: dict[int, Inferred] = {}

    @cached_property
    def _junctions(self) -> dict[int, list[int]]:
        junctions = find_junctions(self._movements, self._paths)
        return {index: members for members in junctions for index in members}

    def needs(self, indices: list[int]) -> list[int]:
        """These movements, and the others whose probes time them."""
        inferred = [index for index in indices if self._movements[index].infers]
        return sorted({*indices, *(each for index in inferred for each in self._junctions[index])})

    def of(self, index: int, tracks: Callable[[int], Tracks]) -> Inferred:
        """Neighbours with a stated signal lend their probes too."""
        if index not in self._found:
            members, clock = self._junctions[index], self._clock
            reach_m = [clear_reach_m(each, self._paths) for each in members]
            timing = infer_timing(
                [_from_front(tracks, *each) for each in zip(members, reach_m, strict=True)],
                reach_m,
                relations(members, self._movements, self._paths),
                self._observed,
                clock.zone if clock.dated else None,
                clock.dated,
            )
            stretches = [
                each
                for each in stretches_of(timing, clock)
                if windows.hours(np.clip(self._observed, *each.span)) > 0
            ]
            self._found |= {
                each: Inferred(timing, member, stretches, self._observed)
                for member, each in enumerate(members)
            }
        return self._found[index]
