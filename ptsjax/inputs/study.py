"""A study: its files read once, and each movement and period made ready on demand."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from operator import attrgetter
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from ptsjax.errors import InputError, NoEstimateError, explain, suggestion
from ptsjax.inputs import windows
from ptsjax.inputs.clock import Clock
from ptsjax.inputs.counts import read_counts
from ptsjax.inputs.findings import describe_feed, describe_trips, describe_zone, explain_absence
from ptsjax.inputs.inferred import Inferred, InferredSignals
from ptsjax.inputs.observed import check_window, close_window, time_observed
from ptsjax.inputs.paths import lay_approaches
from ptsjax.inputs.plans import Reading
from ptsjax.inputs.points import MARGIN_S, FeedReader, FeedRequest, read_feed
from ptsjax.inputs.schema import MovementKeys
from ptsjax.inputs.signal_evidence import known_time
from ptsjax.inputs.signals import Signals
from ptsjax.inputs.study_file import check_keys, find_files, find_sources, read_toml
from ptsjax.inputs.survey import Survey, signal_in, take_survey
from ptsjax.inputs.trips import Trips, make_trips
from ptsjax.movement import Movement, inside


@dataclass(frozen=True)
class Unready:
    """A movement and period whose input gives no estimate."""

    id: str
    period: str
    message: str


class Study:
    """Make one with `load_study` or `make_study`."""

    def __init__(
        self,
        given: dict[str, Any],
        folder: Path,
        source: str,
        on_rows: Callable[[int], None] = lambda _: None,
        read: FeedReader = read_feed,
    ) -> None:
        self.source, self.folder = source, folder
        self.keys, self.movements = check_keys(given, folder, source)
        self.clock = Clock(self.keys.timezone)
        start, end = (
            default if instant is None else self.clock.seconds(instant, f"{source}: {key}")
            for key, instant, default in (
                ("start", self.keys.start, -np.inf),
                ("end", self.keys.end, np.inf),
            )
        )
        if np.isfinite(end - start):
            check_window(start, end, self.clock, source)
        self.approaches, projections = lay_approaches(self.keys, self.movements, folder, source)
        ids = [movement.id for movement in self.movements]
        self._indices = {name: index for index, name in enumerate(ids)}
        self._surveys: dict[int, Survey] = {}
        began = time.perf_counter()
        sources = find_sources(self.keys.trajectories, folder, source)
        request = FeedRequest(
            self.keys, ids, self.approaches, projections, self.clock, (start, end)
        )
        self.feed = read(sources, request, on_rows)
        self.loading_s: list[float] = []
        self.reading_s = time.perf_counter() - began
        self.start, self.end = close_window(start, end, self.feed, self.clock, source)
        self.outages, self.silences = windows.find_silences(self.feed.minutes, self.start, self.end)
        if not self.keys.find_outages:
            self.outages = self.silences = windows.union([])
        excluded = [
            tuple(self.clock.seconds(at, f"{source}: exclude") for at in span)
            for span in self.keys.exclude
        ]
        if any(last <= first for first, last in excluded):
            raise InputError(
                f"{source}: a span of exclude is empty: its end must come after its start."
            )
        self.excluded = windows.union(np.array(excluded))
        self.window = windows.intersect(
            np.array([[self.start, self.end]]), windows.complement(self.excluded)
        )
        if not len(self.window):
            raise InputError(f"{source}: exclude leaves no time between start and end.")
        if not self.clock.dated and any(period.days for period in self.keys.period):
            raise InputError(
                f"{source}: a period names days of the week, but the times are plain seconds "
                "with no date."
            )
        self.periods = windows.cut_periods(
            self.keys.period, self.keys.each_day, self.window, self.clock
        )
        self._signals = Signals(self.keys, folder, source, self.clock)
        self._signals.check(self.movements)
        self.signal_files = self._signals.files
        observed = windows.intersect(self.window, windows.complement(self.outages))
        self.timings = InferredSignals(self.movements, self.approaches, self.clock, observed)
        files = self.keys.counts and find_files(self.keys.counts, folder, f"{source}, counts")
        self.counts = read_counts(files, self.keys, ids, self.clock) if files else {}

    def find(self, movement: str | None, period: str | None) -> tuple[int, int]:
        """The indices of a movement and a period. A name may be None where there is only one."""
        indices = []
        for kind, name, names in (
            ("movement", movement, [keys.id for keys in self.movements]),
            ("period", period, [each.label for each in self.periods]),
        ):
            if name not in names and (name is not None or len(names) > 1):
                cause = (
                    f"it has several {kind}s, so name one"
                    if name is None
                    else f'it has no {kind} "{name}"'
                )
                raise InputError(f"{self.source}: {cause}. {suggestion(name or '', names)}")
            indices.append(0 if name is None else names.index(name))
        return indices[0], indices[1]

    def trips(self, index: int) -> Trips:
        """Measured from where the queues begin, if that is far from the drawn stop bar."""
        given, trips = (self.approaches.get(index), self.feed.units.get("speed")), None
        if index not in self._surveys or not self._surveys[index].stop_bar_m:
            trips = self._as_drawn(index)
            if index not in self._surveys:
                self._surveys[index] = self._take_survey(self.movements[index], trips)
        if trips and not self._surveys[index].stop_bar_m:
            return trips
        return make_trips(self.feed.store.get(index), *given, self._surveys[index].stop_bar_m)

    def _as_drawn(self, index: int) -> Trips:
        points, others = self.feed.store.arriving(index)
        trips = make_trips(points, self.approaches.get(index), self.feed.units.get("speed"))
        return replace(trips, dropped_trips=trips.dropped_trips + others)

    def inferred(self, index: int) -> Inferred:
        """This movement's timing, from the probes of its whole junction."""
        return self.timings.of(index, lambda each: self._as_drawn(each).tracks)

    def _take_survey(self, keys: MovementKeys, trips: Trips) -> Survey:
        inferred = self.inferred(self._indices[keys.id]) if keys.infers else None
        tracks = trips.from_bar(0)
        return take_survey(self._signals, keys, tracks, self.periods, self.excluded, inferred)

    def _survey(self, keys: MovementKeys, trips: Trips) -> Survey:
        """From the movement's own trips where it has them, so that all who ask get one answer."""
        index, signals = self._indices.get(keys.id), attrgetter("signal", "period_signals")
        if index is None or signals(self.movements[index]) != signals(keys):
            return self._take_survey(keys, trips)
        if index not in self._surveys:
            self.trips(index)
        return self._surveys[index]

    def load(self, index: int) -> list[Movement | Unready]:
        """One entry for each period of the movement at this index."""
        keys, began = self.movements[index], time.thread_time()
        try:
            trips = self.trips(index)
        except Exception as error:
            return [Unready(keys.id, period.label, explain(error).text) for period in self.periods]
        loaded: list[Movement | Unready] = []
        for period in self.periods:
            try:
                loaded.append(self.observe(keys, trips, period))
            except Exception as error:
                loaded.append(Unready(keys.id, period.label, explain(error).text))
        self.loading_s.append(time.thread_time() - began)
        return loaded

    def observe(self, keys: MovementKeys, trips: Trips, period: windows.Period) -> Movement:
        """These trips, under the signal of `keys`, in the time that the period observed."""
        if not len(period.windows):
            raise NoEstimateError(
                "The period has no time between the study's start and end, which are "
                f"{self.clock.span(self.start, self.end)}."
                + " Set timezone if its hours are local."
                * self.clock.assumes_utc
            )
        survey, signal = self._survey(keys, trips), signal_in(keys, period)[1]
        table, doubt, timing = self._signals.table(signal), None, {}
        if signal.infer:
            cycles, doubt, summary = self.inferred(self._indices[keys.id]).within(period.windows)
            reading, timing = Reading(cycles), {"timing": {"summary": summary}}
        else:
            reading = survey.reading(self._signals, keys, period)
        cycles, known = reading.cycles, known_time(reading.cycles)
        repeated = self.feed.repeated_hours | (table.repeated_hours if table else set())
        gaps = {
            "an hour that daylight saving repeats": windows.union(sorted(repeated)),
            "a feed outage": self.outages,
            "a signal in flash": reading.flash,
            "want of a fixed plan": windows.complement(known) if doubt else known[:0],
        }
        observed, left_out = time_observed(period.windows, gaps, known, self.clock)
        tracks = trips.from_bar(survey.stop_bar_m)
        around = windows.union(observed + np.array([-MARGIN_S, MARGIN_S]) / 2)
        near = windows.union(observed + np.array([-MARGIN_S / 6, MARGIN_S / 6]))
        kept = inside(near, tracks.time[tracks.first])
        approach = self.approaches.get(index := self._indices.get(keys.id, -1))
        inputs = describe_trips(trips, kept, self.feed) | {
            "signal_rows_dropped": dict(table.dropped if table else {}),
            "signal_reading": reading.about,
            "signal_lost_hours": windows.hours(windows.intersect(period.windows, reading.dropouts)),
            "hours_left_out": left_out,
            "silent_hours": windows.hours(windows.intersect(observed, self.silences)),
            "stop_bar_error_m": survey.bar_error_m,
            "stop_bar_moved_m": survey.stop_bar_m,
            **timing,
            **describe_zone(self.clock, self.keys.period, period),
            **describe_feed(self.feed, self.clock, approach, self.keys.units, period),
        }
        if not len(tracks.first):
            inputs |= explain_absence(self.feed, index, approach)
        plan = (
            (signal.cycle, signal.green_start)
            if signal.cycle and isinstance(signal.green_start, float)
            else None
        )
        return Movement(
            keys.id,
            period.label,
            keys.lanes,
            tracks.select(kept[tracks.trip]),
            cycles[inside(around, cycles.end) | inside(around, cycles.red) | (len(cycles) < 50)],
            observed,
            self.keys.stated() | keys.stated(),
            plan,
            self.clock.zone if self.clock.dated else None,
            inputs,
            cycles if table else None,
            trips.vehicle[kept],
            doubt=doubt,
            lanes_guessed=keys.lanes_guessed,
        )


def load_study(path: str | PathLike[str]) -> Study:
    """Read a study file and the files that it names."""
    return open_study(Path(path))


def open_study(
    path: Path, on_rows: Callable[[int], None] = lambda _: None, read: FeedReader = read_feed
) -> Study:
    return Study(read_toml(path), path.parent, path.name, on_rows, read)


def make_study(
    trajectories: Any, movement: dict[str, Any] | list[dict[str, Any]], **keys: Any
) -> Study:
    """A study from a pandas or polars frame, or from paths. Arguments are the study file's keys."""
    movements = [movement] if isinstance(movement, dict) else list(movement)
    return Study({"trajectories": trajectories, "movement": movements, **keys}, Path(), "the study")
