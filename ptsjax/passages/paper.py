"""The paper's encoding: steps that hold at most one vehicle, and one observed queue per probe."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ptsjax.errors import NoEstimateError
from ptsjax.model.paper import Events
from ptsjax.model.parameters import Constants
from ptsjax.model.queue import TAPS
from ptsjax.model.rows import pad, padded_length
from ptsjax.model.stepwise import Steps
from ptsjax.movement import Flags, Floats, Ints, Movement
from ptsjax.passages.facts import Passages
from ptsjax.passages.layout import WARM_UP_CYCLES, split_points

STRAY_RANGE = 50
"""A stray stop is uniform over this many queue lengths, whatever the number of states."""


@dataclass(frozen=True)
class PaperEncoding:
    events: Events
    steps: Steps
    time: Floats
    """When each live event ends. The columns below are for the same events."""
    discharged: Floats
    """Vehicles that the cycle's green could have served so far."""
    green_start: Flags
    green_end: Flags
    query: Flags
    green_starts: Floats
    """The displayed start of the green for each `green_start`."""

    def answers(self, times: Floats) -> Ints:
        """The event that was added for each of the times asked about."""
        asked = np.flatnonzero(self.query)
        return asked[np.minimum(np.searchsorted(self.time[asked], times), len(asked) - 1)]


@dataclass(frozen=True)
class _Day:
    time: Floats
    """The end of each step."""
    green: Flags
    warm_up: Flags
    bin: Ints
    probe_step: Ints
    probe_queue: Floats
    residual_step: Ints
    residual_queue: Floats
    start_step: Ints
    green_starts: Floats


def step_length(lanes: int, constants: Constants) -> float:
    return constants.headway_s / lanes


def encode_paper(
    movement: Movement,
    probes: Passages,
    constants: Constants,
    edges: Floats,
    states: int,
    queries: Floats | None = None,
) -> PaperEncoding:
    days = [_encode_day(movement, window, probes, constants, edges) for window in movement.windows]
    offsets = np.cumsum([0] + [len(day.time) for day in days])

    def column(name: str) -> np.ndarray:
        moves = name.endswith("_step")
        return np.concatenate(
            [
                getattr(day, name) + offset if moves else getattr(day, name)
                for day, offset in zip(days, offsets, strict=False)
            ]
        )

    time, green, warm_up = column("time"), column("green"), column("warm_up")
    sigma = max(constants.stop_noise_m / constants.jam_spacing_m * movement.lanes, 0.1)
    seen = _kernel(column("probe_queue"), states, sigma)
    at_least = np.cumsum(_kernel(column("residual_queue"), states, sigma), axis=1)
    at_least += 1 - at_least[:, -1:]
    stray = constants.stray_share
    factors = np.concatenate(
        [(1 - stray) * seen + stray / STRAY_RANGE, (1 - stray) * at_least + stray]
    )
    observed_steps, row = np.unique(
        np.append(column("probe_step"), column("residual_step")), return_inverse=True
    )
    emission = np.ones((len(observed_steps) + 1, states))
    emission[row[: len(seen)] + 1] = factors[: len(seen)]
    np.multiply.at(emission, row[len(seen) :] + 1, factors[len(seen) :])

    def flags(index: np.ndarray) -> Flags:
        marked = np.zeros(len(time), bool)
        marked[index] = True
        return marked

    observation = np.zeros(len(time), np.int32)
    observation[observed_steps] = np.arange(len(observed_steps)) + 1
    columns: list[Any] = [
        green,
        flags(column("probe_step")),
        column("bin"),
        warm_up,
        flags(offsets[:-1]),
        observation,
        emission,
    ]
    steps = Steps(*columns)
    asked = flags(np.empty(0, int) if queries is None else _steps_at(time, warm_up, queries))
    starts = flags(column("start_step"))
    events, last = compress_steps(
        steps, len(edges) - 1, step_length(movement.lanes, constants), starts | asked
    )
    served = np.cumsum(green)
    return PaperEncoding(
        events,
        steps,
        time=time[last],
        discharged=(served - np.maximum.accumulate(np.where(green, 0, served)))[last].astype(float),
        green_start=starts[last],
        green_end=(green & ~np.roll(green, -1))[last],
        query=asked[last],
        green_starts=column("green_starts"),
    )


def compress_steps(steps: Steps, bins: int, step_s: float, keep: Flags) -> tuple[Events, Ints]:
    """Merge steps into events, and return the last step of each.

    With at most one arrival a step, a queue that empties on green stays empty. So any run of
    red steps followed by green ones is exactly clip(X + arrivals - green steps).
    """
    green, probe, warm_up, reset, bin_of, observation = (
        np.asarray(column)
        for column in (
            steps.green,
            steps.probe,
            steps.warm_up,
            steps.reset,
            steps.bin,
            steps.observation,
        )
    )
    ends = keep | probe | (observation > 0) | np.roll(reset, -1)
    ends |= (green & ~np.roll(green, -1)) | (warm_up != np.roll(warm_up, -1))
    last = np.append(-1, np.flatnonzero(ends))
    inner = split_points(last, -(-np.diff(last) // (TAPS - 1)))
    last = np.sort(np.append(last[1:], np.floor(inner + 1e-9).astype(int)))
    first = np.append(0, last[:-1] + 1)
    event_of = np.repeat(np.arange(len(last)), last - first + 1)
    exposure = np.bincount(event_of * bins + bin_of, ~probe, len(last) * bins).reshape(-1, bins)
    emission = np.asarray(steps.emission)
    length = padded_length(max(len(last), 2 * len(emission)))
    served = np.add.reduceat(green.astype(int), first) - probe[last]
    columns: dict[str, Any] = {
        "exposure": exposure,
        "warm_up": warm_up[last],
        "served": served.astype(np.int32),
        "reset": reset[first],
        "live": np.ones(len(last), bool),
        "observation": observation[last].astype(np.int32),
    }
    fields: dict[str, Any] = {name: pad(column, length) for name, column in columns.items()}
    fields |= dict(
        emission=pad(emission, length // 2),
        initial=np.eye(1, emission.shape[1])[0],
        probes=np.bincount(bin_of[probe], minlength=bins).astype(float),
        observed=np.bincount(bin_of[~warm_up], minlength=bins).astype(float),
        unit_s=np.array(step_s),
    )
    return Events(**fields), last


def _steps_at(time: Floats, warm_up: Flags, queries: Floats) -> Ints:
    observed = np.flatnonzero(~warm_up)
    return observed[np.minimum(np.searchsorted(time[observed], queries), len(observed) - 1)]


def _kernel(observed: Floats, states: int, sigma: float) -> Floats:
    half_width = np.ceil(3 * sigma)
    total = np.exp(-0.5 * (np.arange(-half_width, half_width + 1) / sigma) ** 2).sum()
    gap = np.arange(states)[None] - observed[:, None]
    return (
        np.exp(-0.5 * (np.clip(gap, -half_width, half_width) / sigma) ** 2)
        * (np.abs(gap) <= half_width)
        / total
    )


def _encode_day(
    movement: Movement, window: Floats, probes: Passages, constants: Constants, edges: Floats
) -> _Day:
    start, end = window
    step_s = step_length(movement.lanes, constants)
    cycles = movement.cycles.around(start, end, WARM_UP_CYCLES)
    lead = int(np.ceil((start - cycles.red[0]) / step_s))
    count = lead + max(round((end - start) / step_s), 1)
    middle = start + (np.arange(count) - lead + 0.5) * step_s

    def step_from(time: Floats) -> Ints:
        """The first step whose middle is at or after each time."""
        return np.ceil((time - start) / step_s - 0.5).astype(int) + lead

    opens = step_from(cycles.green + constants.start_lost_time_s)
    closes = np.maximum(step_from(cycles.end - constants.end_lost_time_s), opens)
    changes = [np.bincount(np.clip(at, 0, count), minlength=count + 1) for at in (opens, closes)]
    green = np.cumsum(changes[0] - changes[1])[:count] > 0

    probes = probes[(probes.arrival >= start) & (probes.arrival < end)]
    probes = probes[np.argsort(probes.arrival, kind="stable")]
    if len(probes) > count - lead:
        raise NoEstimateError("There are more probes than these lanes can carry. Check lanes.")
    # Probes that share a step take the next free ones: dropping one would bias the penetration.
    rank = np.arange(len(probes))
    step = ((probes.arrival - start) / step_s).astype(int) + lead
    step = np.minimum(np.maximum.accumulate(step - rank), count - len(probes)) + rank

    def vehicles(stop_m: Floats) -> Floats:
        row = np.maximum((stop_m - constants.stop_bar_offset_m) / constants.jam_spacing_m, 0)
        return np.floor(movement.lanes * row + (movement.lanes + 1) / 2 + 0.5)

    # A stop lies as far back as the vehicles served since the start of the green that frees it.
    served = np.append(0, np.cumsum(green))
    freed = np.clip(step_from(movement.cycles.green[probes.first_stop_cycle]), 0, count)
    queue = np.maximum(vehicles(probes.first_stop_m) - (served[step + 1] - served[freed]), 0)
    again = np.isfinite(probes.stop_m) & (probes.cycle > probes.first_stop_cycle)
    left = step_from(movement.cycles.red[probes.cycle] - constants.end_lost_time_s) - 1
    again &= (left >= step) & (left < count)

    shown = cycles.turn_green(start, end)
    start_step, unique = np.unique(
        np.minimum(step_from(cycles.green[shown]), count) - 1, return_index=True
    )
    bins = (
        np.searchsorted(edges, cycles.phase(middle), side="right") - 1
        if len(edges) > 2
        else np.zeros(count, int)
    )
    return _Day(
        time=middle + step_s / 2,
        green=green,
        warm_up=np.arange(count) < lead,
        bin=bins,
        probe_step=step,
        probe_queue=np.nan_to_num(queue),
        residual_step=left[again],
        residual_queue=vehicles(probes.stop_m[again]),
        start_step=start_step,
        green_starts=cycles.green[shown][unique],
    )
