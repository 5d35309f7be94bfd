"""A study: its files read once, and each movement and period made ready on demand."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from ptsjax import limits
from ptsjax.errors import InputError, NoEstimateError, explain, suggestion
from ptsjax.inputs import windows
from ptsjax.inputs.clock import Clock
from ptsjax.inputs.findings import describe_feed, describe_trips, explain_absence
from ptsjax.inputs.paths import lay_approaches
from ptsjax.inputs.points import MARGIN_S, read_feed
from ptsjax.inputs.schema import MovementKeys
from ptsjax.inputs.signal_evidence import known_time
from ptsjax.inputs.signals import Signals
from ptsjax.inputs.study_file import check_keys, find_files, read_toml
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
            self._check_window(start, end, "")
        self.approaches, projections = lay_approaches(self.keys, self.movements, folder, source)
        ids = [movement.id for movement in self.movements]
        self._indices = {name: index for index, name in enumerate(ids)}
        self._surveys: dict[int, Survey] = {}
        began = time.perf_counter()
        self.feed = read_feed(
            self._sources(),
            self.keys,
            ids,
            self.approaches,
            projections,
            self.clock,
            (start, end),
            on_rows,
        )
        self.loading_s: list[float] = []
        self.reading_s = time.perf_counter() - began
        self.start, self.end = self._close_window(start, end)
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
        given = self.feed.store.get(index), self.approaches.get(index), self.feed.units.get("speed")
        if index not in self._surveys:
            trips = make_trips(*given)
            self._surveys[index] = self._take_survey(self.movements[index], trips)
            if not self._surveys[index].stop_bar_m:
                return trips
        return make_trips(*given, self._surveys[index].stop_bar_m)

    def _take_survey(self, keys: MovementKeys, trips: Trips) -> Survey:
        return take_survey(self._signals, keys, trips.from_bar(0), self.periods, self.excluded)

    def _survey(self, keys: MovementKeys, trips: Trips) -> Survey:
        """From the movement's own trips where it has them, so that all who ask get one answer."""
        index = self._indices.get(keys.id)
        own = None if index is None else self.movements[index]
        if (
            index is None
            or not own
            or (own.signal, own.period_signals) != (keys.signal, keys.period_signals)
        ):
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
            raise NoEstimateError("The period has no time between the study's start and end.")
        survey, signal = self._survey(keys, trips), signal_in(keys, period)[1]
        reading, table = survey.reading(self._signals, keys, period), self._signals.table(signal)
        cycles, known = reading.cycles, known_time(reading.cycles)
        repeated = self.feed.repeated_hours | (table.repeated_hours if table else set())
        observed, left_out = period.windows, {}
        for reason, spans in (
            ("an hour that daylight saving repeats", windows.union(sorted(repeated))),
            ("a feed outage", self.outages),
            ("a signal in flash", reading.flash),
            ("no signal data", windows.complement(known)),
        ):
            remaining = windows.intersect(observed, windows.complement(spans))
            left_out[reason], observed = (
                windows.hours(observed) - windows.hours(remaining),
                remaining,
            )
        observed = observed[np.diff(observed)[:, 0] >= 1]
        if not len(observed):
            raise NoEstimateError(
                "No time is left to observe. The signal data runs from "
                f"{self.clock.show(known[0, 0])} to {self.clock.show(known[-1, 1])}, "
                f"the period from {self.clock.show(period.windows[0, 0])} to "
                f"{self.clock.show(period.windows[-1, 1])}. Check the time zones."
            )
        if windows.hours(observed) > limits.PERIOD_HOURS:
            raise NoEstimateError(
                f"{windows.hours(observed):,.0f} h is past the limit of {limits.PERIOD_HOURS:,} "
                "h. Split the window into periods."
            )
        tracks = trips.from_bar(survey.stop_bar_m)
        around = windows.union(observed + np.array([-MARGIN_S, MARGIN_S]) / 2)
        near = windows.union(observed + np.array([-MARGIN_S / 6, MARGIN_S / 6]))
        kept = inside(near, tracks.time[tracks.first])
        approach = self.approaches.get(index := self._indices.get(keys.id, -1))
        inputs = describe_trips(trips, kept, self.feed) | {
            "signal_rows_dropped": dict(table.dropped if table else {}),
            "signal_reading": reading.about,
            "signal_lost_hours": windows.hours(windows.intersect(period.windows, reading.dropouts)),
            "hours_left_out": {
                reason: round(hours, 4) for reason, hours in left_out.items() if hours > 1e-4
            },
            "silent_hours": windows.hours(windows.intersect(observed, self.silences)),
            "stop_bar_error_m": survey.bar_error_m,
            "stop_bar_moved_m": survey.stop_bar_m,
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
        )

    def _sources(self) -> list[Any]:
        given = self.keys.trajectories
        sources: list[Any] = []
        for entry in given if isinstance(given, list | tuple) else [given]:
            is_path = isinstance(entry, str | PathLike)
            sources += (
                find_files(str(entry), self.folder, f"{self.source}, trajectories")
                if is_path
                else [entry]
            )
        if not sources:
            raise InputError(f"{self.source}: trajectories lists no file.")
        return list(
            {
                source if isinstance(source, Path) else id(source): source for source in sources
            }.values()
        )

    def _close_window(self, start: float, end: float) -> tuple[float, float]:
        """An end that the study leaves open is the first or last point."""
        if np.isfinite(end - start):
            return start, end
        (first, first_place), (last, last_place) = self.feed.earliest, self.feed.latest
        if not np.isfinite(first):
            raise InputError(
                f"{self.source}: the trajectories hold no usable point, and start and end are "
                f"not both set. {self.feed.main_loss()}"
            )
        start, end = start if np.isfinite(start) else first, end if np.isfinite(end) else last
        self._check_window(
            start,
            end,
            f" The earliest point is at {first_place} and the latest at {last_place}. Set start "
            "and end.",
        )
        return start, end

    def _check_window(self, start: float, end: float, hint: str) -> None:
        span = f"the window from {self.clock.show(start)} to {self.clock.show(end)}"
        if end <= start:
            raise InputError(f"{self.source}: {span} is empty: end must come after start.{hint}")
        if end - start > limits.WINDOW_DAYS * 86400 or max(abs(start), abs(end)) > 1e11:
            raise InputError(
                f"{self.source}: {span} is past the limit of {limits.WINDOW_DAYS} days.{hint}"
            )


def load_study(path: str | PathLike[str]) -> Study:
    """Read a study file and the files that it names."""
    return open_study(Path(path))


def open_study(path: Path, on_rows: Callable[[int], None] = lambda _: None) -> Study:
    return Study(read_toml(path), path.parent, path.name, on_rows)


def make_study(
    trajectories: Any, movement: dict[str, Any] | list[dict[str, Any]], **keys: Any
) -> Study:
    """A study from a pandas or polars frame, or from paths. Arguments are the study file's keys."""
    movements = [movement] if isinstance(movement, dict) else list(movement)
    return Study({"trajectories": trajectories, "movement": movements, **keys}, Path(), "the study")
