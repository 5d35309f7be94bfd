"""The calibrated model's events: Poisson arrivals in continuous time.

The hidden state is the paper's spatial queue: the residual queue plus the arrivals since the
effective start of red. A green takes its capacity off at its end.
"""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr

from ptsjax.encoding.bunching import Bunching
from ptsjax.encoding.constants import Calibration, Constants
from ptsjax.encoding.lanes import row_count
from ptsjax.encoding.observation import CAPACITY_VARIANCE, Sightings, green_capacity
from ptsjax.encoding.padding import pack_events, split_points
from ptsjax.encoding.probes import Probes
from ptsjax.encoding.timeline import WARM_UP_CYCLES, Encoding, Timeline
from ptsjax.model.events import Events
from ptsjax.movement import Cycles, Floats, Ints, Movement

MOST_PER_STRETCH = 12.0
"""Mean arrivals. At this mean the chance of overrunning the taps is about 1e-6."""
UNKNOWN_START_SHARE = 0.05
"""The chance that a day starts with a queue of any length, as it may past capacity."""
MARK, QUERY, PROBE, GREEN_START, GREEN_END = range(5)


def place_probes(probes: Probes, cycles: Cycles, constants: Constants) -> tuple[Ints, Floats]:
    """The cycle that each probe joins, and its arrival time given which side of the red it fell."""
    onset = cycles.end - constants.end_lost_time_s
    blur = constants.red_onset_noise_s
    ending = np.minimum(np.searchsorted(onset, probes.arrival - 4 * blur), len(cycles) - 1)
    lag = (probes.arrival - onset[ending]) / blur
    caught = np.where(probes.cycle >= 0, probes.cycle > ending, lag > 0)
    # A probe that stood in the earlier queue was caught by that queue, not by its timing.
    near = (np.abs(lag) < 4) & ~((probes.first_stop_cycle == ending) & caught & (lag < 0))
    side = np.where(caught, 1, -1)
    signed = np.clip(side * lag, -4, 4)
    # The mean of the arrival time, truncated at the onset.
    margin = signed + np.exp(-0.5 * signed**2 - log_ndtr(signed)) / np.sqrt(2 * np.pi)
    time = np.where(near, onset[ending] + side * blur * margin, probes.arrival)
    return np.minimum(np.searchsorted(onset, time), len(cycles) - 1), time


@dataclass(frozen=True)
class CalibratedEncoding(Encoding):
    sightings: Sightings
    calibration: Calibration
    built_with: Constants
    green_length: Floats
    """Displayed green and yellow at each `green_end` event, warm-up included."""
    green_ends: Ints

    def revised(self, constants: Constants, row_likelihood: Floats | None = None) -> Events:
        """The same sequence of events under slightly different constants."""
        events, lanes = self.events, self.sightings.lanes
        if row_likelihood is None:
            row_likelihood = self.row_likelihood(constants)
        emission = np.zeros(events.emission.shape)
        emission[0] = 1
        emission[1 : len(row_likelihood) + 1] = self.sightings.emission(
            row_likelihood, constants, events.states
        )
        zero = np.zeros_like(self.green_length)
        capacity = lanes * green_capacity(Cycles(zero, zero, zero, self.green_length), constants)
        served = np.where(capacity > 0, np.ceil(capacity + lanes * CAPACITY_VARIANCE - 0.5), 0)
        held = np.asarray(events.served)[self.green_ends]
        # The whole number stays put for small changes, which keeps the likelihood smooth in them.
        served = np.where((held > capacity) & (np.abs(held - served) <= lanes), held, served)
        slack, all_served = np.zeros(len(events.live)), np.array(events.served)
        slack[self.green_ends], all_served[self.green_ends] = served - capacity, served
        exposure = np.asarray(events.exposure)
        if earlier := constants.end_lost_time_s - self.built_with.end_lost_time_s:
            exposure = exposure.copy()
            ending = exposure[self.green_ends[:-1]]
            moved = np.zeros_like(ending)
            moved[:, -1] = earlier
            exposure[self.green_ends[:-1]] = np.maximum(ending - moved, 0)
            exposure[self.green_ends[:-1] + 1] += moved
        return events.changed(emission=emission, slack=slack, served=all_served, exposure=exposure)

    def row_likelihood(self, constants: Constants) -> Floats:
        rows = row_count(self.sightings.lanes, self.events.states)
        return self.sightings.row_likelihood(self.calibration, constants, rows)


def encode_calibrated(
    movement: Movement,
    probes: Probes,
    calibration: Calibration,
    edges: Floats,
    peak_rates: Floats,
    level: Callable[[Floats], Floats],
    bunching: Bunching,
    states: int,
    queries: Floats | None = None,
) -> CalibratedEncoding:
    """`peak_rates`, in vehicles a second for each bin, decides only how stretches are split.

    `level` is the demand at each time over its mean.
    """
    constants = calibration.constants
    joins, placed = place_probes(probes, movement.cycles, constants)
    window_of = np.searchsorted(movement.windows[:, 0], probes.arrival, side="right") - 1
    order = np.lexsort((placed, window_of))
    probes, joins, placed, window_of = probes[order], joins[order], placed[order], window_of[order]
    bounds = np.searchsorted(window_of, np.arange(len(movement.windows) + 1))
    days = [
        _encode_window(
            movement, window, placed[low:high], constants, edges, peak_rates, level, queries
        )
        for window, low, high in zip(movement.windows, bounds, bounds[1:], strict=False)
    ]
    timeline = Timeline.join([day[0] for day in days])
    exposure, kind, reset, green_length = (
        np.concatenate([day[i] for day in days]) for i in range(1, 5)
    )
    exposure *= movement.hours * 3600 / exposure[timeline.observed].sum()
    is_probe = kind == PROBE
    bin_of = np.searchsorted(edges, movement.cycles.phase(probes.arrival), side="right") - 1
    initial = np.full(states, UNKNOWN_START_SHARE / states)
    initial[0] += 1 - UNKNOWN_START_SHARE
    events = pack_events(
        {
            "exposure": exposure * bunching.weights,
            "warm_up": ~timeline.observed,
            "slack": np.zeros(len(kind)),
            "served": -is_probe.astype(int),
            "reset": reset,
            "observation": np.cumsum(is_probe) * is_probe,
        },
        np.ones((len(probes) + 1, states)),
        binary=False,
        initial=initial,
        probes=np.bincount(bin_of, minlength=len(edges) - 1).astype(float),
        censored=np.bincount(bin_of, probes.censored, minlength=len(edges) - 1).astype(float),
        observed=exposure[timeline.observed].sum(axis=0),
        unit_s=np.array(1.0),
    )
    bare = CalibratedEncoding(
        events,
        timeline,
        timeline.time[timeline.green_start],
        Sightings(probes, joins, movement.cycles, movement.lanes, bunching.heeded_s),
        calibration,
        constants,
        green_length,
        np.flatnonzero(kind == GREEN_END),
    )
    return dataclasses.replace(bare, events=bare.revised(constants))


def _encode_window(
    movement: Movement,
    window: Floats,
    probe_times: Floats,
    constants: Constants,
    edges: Floats,
    peak_rates: Floats,
    level: Callable[[Floats], Floats],
    queries: Floats | None,
) -> tuple[Timeline, Floats, Ints, np.ndarray, Floats]:
    start, end = window
    cycles = movement.cycles.around(start, end, WARM_UP_CYCLES)
    onset = np.maximum(cycles.end - constants.end_lost_time_s, cycles.green)
    asked = np.empty(0) if queries is None else queries[(queries >= start) & (queries < end)]
    greens = cycles.green[cycles.turn_green(start, end)]
    served = onset <= end
    groups = {
        MARK: window,
        QUERY: asked,
        PROBE: np.clip(probe_times, start, end),
        GREEN_START: greens,
        GREEN_END: onset[served],
    }
    marks = np.sort(np.concatenate([cycles.red[:1], *groups.values()]))
    means = np.diff(cycles.exposure(edges, marks) @ peak_rates) * level(marks[1:])
    groups[MARK] = np.append(
        window, split_points(marks, np.ceil(means / MOST_PER_STRETCH).astype(int))
    )
    time = np.concatenate(list(groups.values()))
    kind = np.repeat(list(groups), [len(group) for group in groups.values()])
    order = np.lexsort((kind, time))
    time, kind = time[order], kind[order]
    exposure = np.diff(cycles.exposure(edges, np.append(cycles.red[0], time)), axis=0)
    cycle = np.minimum(np.searchsorted(onset, time), len(cycles) - 1)
    effective = np.maximum(time - cycles.green[cycle] - constants.start_lost_time_s, 0)
    timeline = Timeline(
        time=time,
        observed=(time > start) | (np.arange(len(time)) > np.searchsorted(time, start)),
        discharged=np.where(kind == GREEN_END, 0, movement.lanes * effective / constants.headway_s),
        green_start=kind == GREEN_START,
        green_end=kind == GREEN_END,
        query=kind == QUERY,
    )
    reset = np.arange(len(time)) == 0
    return (
        timeline,
        np.maximum(exposure, 0) * level(time)[:, None],
        kind,
        reset,
        (cycles.end - cycles.green)[served],
    )
