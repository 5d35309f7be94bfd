"""Passages as the model's rows: in order of time, among the ends of greens and of windows."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ptsjax.model.arrivals import SLOT_S, SLOTS
from ptsjax.model.queues import Moments
from ptsjax.model.rows import FAR_S, Rows, pack_rows, pad
from ptsjax.movement import Cycles, Floats, Ints, Movement, inside, wall_clock
from ptsjax.passages.facts import Passages

WARM_UP_CYCLES = 5
SETTLED_S = 3.0
"""A shorter stop is made while the queue is still closing up, so its position is off its row."""
CAUGHT_S = 8.0
"""A probe that arrives this near the end of a green may fall on either side of the red."""
MOST_PER_STRETCH, MOST_CLOSING = 10.0, 15.0
"""Mean arrivals, at which the filter's taps hold a heavy cycle too. A cycle's last are centred."""


def slot_of(time: Floats, zone: str | None) -> Ints:
    return (wall_clock(time, zone) // SLOT_S % SLOTS).astype(np.int64)


def split_points(edges: np.ndarray, pieces: np.ndarray) -> np.ndarray:
    """The inner points that cut each interval between `edges` into its number of equal pieces."""
    interval = np.repeat(np.arange(len(pieces)), np.maximum(pieces - 1, 0))
    rank = np.arange(len(interval)) - np.searchsorted(interval, interval) + 1
    return edges[interval] + np.diff(edges)[interval] * rank / pieces[interval]


def seconds_observed(movement: Movement, edges: Floats) -> Floats:
    """By quarter-hour of the local day and bin of the cycle."""
    seconds = np.zeros((SLOTS, len(edges) - 1))
    for start, end in movement.windows:
        cuts = np.clip(np.arange(start // SLOT_S, end // SLOT_S + 2) * SLOT_S, start, end)
        spent = np.diff(movement.cycles.around(start, end, 1).exposure(edges, cuts), axis=0)
        np.add.at(seconds, slot_of(cuts[:-1], movement.zone), np.maximum(spent, 0))
    return seconds


def seconds_by_slot(movement: Movement) -> Floats:
    return seconds_observed(movement, np.array([0.0, 1.0]))[:, 0]


def probes_by_slot(movement: Movement, arrival: Floats) -> Floats:
    return np.bincount(slot_of(arrival, movement.zone), minlength=SLOTS).astype(float)


def probes_by_bin(movement: Movement, arrival: Floats, edges: Floats) -> Floats:
    return np.histogram(movement.cycles.phase(arrival), edges)[0].astype(float)


def cycle_joined(passages: Passages, cycles: Cycles) -> Ints:
    """The cycle whose queue each probe joins. Near the red's onset, what it did decides."""
    shown = cycles.at(passages.arrival)
    known = passages.cycle >= 0
    slipped = (
        known & (passages.cycle == shown - 1) & (passages.arrival < cycles.red[shown] + CAUGHT_S)
    )
    caught = (passages.cycle > shown) & (passages.arrival > cycles.end[shown] - CAUGHT_S)
    # One that stood in the earlier queue was held by that queue, and not by its timing.
    caught &= (passages.first_stop_cycle > shown) | (passages.first_stop_cycle < 0)
    adjoins = np.append(cycles.red[1:] - cycles.end[:-1] < 1e-3, False)
    return shown - (slipped & adjoins[shown - 1]) + (caught & adjoins[shown])


def row_facts(passages: Passages, cycles: Cycles, joins: Ints) -> dict[str, np.ndarray]:
    """`passages` are in the order of their rows."""
    leaves, known = np.maximum(passages.cycle, joins), passages.cycle >= joins
    green_s = cycles.end - cycles.green
    total_green_s = np.append(0, np.cumsum(green_s))
    departed = known & np.isfinite(passages.departure)
    stopped = known & np.isfinite(passages.stop_m) & ((passages.stood_s >= SETTLED_S) | ~departed)
    moved_up = stopped & np.isfinite(passages.previous_stop_m)
    departure_s = passages.departure - cycles.green[leaves]
    both = np.flatnonzero(stopped & departed)
    before, paired = np.zeros(len(joins), int), np.zeros(len(joins), bool)
    before[both[1:]], paired[both[1:]] = both[:-1], np.diff(leaves[both]) == 0
    paired &= passages.arrival < cycles.green[leaves]
    return {
        "timed": known & ~passages.censored,
        "censored": passages.censored,
        "waited": (leaves - joins).astype(float),
        "waited_green_s": total_green_s[leaves] - total_green_s[joins],
        "left_green_s": green_s[leaves],
        "stopped": stopped,
        "stop_m": np.where(stopped, passages.stop_m, 0),
        "departed": departed,
        "departure_s": np.where(departed, departure_s, 0),
        "delay_s": np.where(departed, passages.departure - passages.arrival, 0),
        "moved_up": moved_up,
        "moved_up_m": np.where(moved_up, passages.previous_stop_m - passages.stop_m, 0),
        "moved_up_green_s": green_s[leaves - 1] * moved_up,
        "paired": paired,
        "pair_m": np.where(paired, passages.stop_m - passages.stop_m[before], 0),
        "pair_s": np.where(paired, departure_s - departure_s[before], 0),
    }


@dataclass(frozen=True)
class Layout:
    rows: Rows
    red: Floats
    """For each live row, when its cycle's red starts."""
    windows: Floats

    def moments(self, time: Floats, end_lost_time_s: float) -> tuple[Ints, Floats]:
        """The row whose stretch holds each time, and that time on the row's clock."""
        rows = self.rows.take(slice(len(self.red)))
        window = np.searchsorted(self.windows[:, 0], time, "right") - 1
        bounds = np.append(np.flatnonzero(rows.reset), len(self.red))
        onset = self.red + rows.cycle_s - end_lost_time_s
        ends = np.clip(self.red + rows.end_s, self.red - end_lost_time_s, onset)
        row = np.zeros(len(time), np.int64)
        for index in np.unique(window):
            low, high, asked = bounds[index], bounds[index + 1], window == index
            row[asked] = low + np.searchsorted(ends[low : high - 1], time[asked], "right")
        return row, time - self.red[row]

    def packed(self, row: Ints, time_s: Floats) -> list[Moments]:
        """In parts as long as the rows, so that no further program is needed."""
        length = len(self.rows.live)
        columns = (np.ones(len(row), bool), row.astype(np.int32), time_s)
        return [
            Moments(*(pad(column[start : start + length], length) for column in columns))  # type: ignore[arg-type]
            for start in range(0, max(len(row), 1), length)
        ]


def lay_out(
    movement: Movement, passages: Passages, joins: Ints, edges: Floats, due_vps: Floats, day: Floats
) -> Layout:
    """The rough rates, by bin and as factors by slot, only say where to cut stretches."""

    def due(cycles: Cycles, cuts: Floats) -> Floats:
        return (
            np.diff(cycles.exposure(edges, cuts) @ due_vps) * day[slot_of(cuts[1:], movement.zone)]
        )

    window_of = np.searchsorted(movement.windows[:, 0], passages.arrival, side="right") - 1
    order = np.lexsort((passages.arrival, joins, window_of))
    passages, joins = passages[order], joins[order]
    bounds = np.searchsorted(window_of[order], np.arange(len(movement.windows) + 1))
    parts = [
        _window_rows(movement, window, passages.arrival[low:high], joins[low:high], due)
        for window, low, high in zip(movement.windows, bounds, bounds[1:], strict=False)
    ]
    columns = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    for name, values in row_facts(passages, movement.cycles, joins).items():
        columns[name] = np.zeros(len(columns["probe"]), values.dtype)
        columns[name][columns["probe"]] = values
    red = columns.pop("red")
    return Layout(pack_rows(columns), red, movement.windows)


def _window_rows(
    movement: Movement,
    window: Floats,
    arrival: Floats,
    joins: Ints,
    due: Callable[[Cycles, Floats], Floats],
) -> dict[str, np.ndarray]:
    start, end = window
    cycles = movement.cycles.around(start, end, WARM_UP_CYCLES)
    joins = joins - movement.cycles.at(np.array(start)) + WARM_UP_CYCLES
    cuts = np.sort(np.concatenate([cycles.red, arrival, window]))
    means = due(cycles, cuts)
    whole = np.isin(cuts[1:], cycles.red) & (means < MOST_CLOSING)
    pieces = np.where(whole, 1, np.ceil(means / MOST_PER_STRETCH)).astype(int)
    marks = np.append(window, split_points(cuts, pieces))
    cycle = np.concatenate(
        [cycles.at(marks), np.minimum(joins, len(cycles) - 1), np.arange(len(cycles))]
    )
    kind = np.repeat([0, 1, 2], [len(marks), len(arrival), len(cycles)])
    cycle_s = cycles.end - cycles.red
    end_s = np.concatenate([marks, arrival, cycles.end + FAR_S]) - cycles.red[cycle]
    order = np.lexsort((kind, end_s, cycle))
    cycle, kind, end_s = cycle[order], kind[order], end_s[order]
    opens, red = np.roll(kind == 2, 1), cycles.red[cycle]
    start_s = np.where(opens, -FAR_S, np.roll(end_s, 1))
    middle = red + np.clip([start_s, end_s], -CAUGHT_S, cycle_s[cycle] + CAUGHT_S).mean(axis=0)
    return {
        "red": red,
        "reset": np.arange(len(kind)) == 0,
        "opens": opens,
        "closes": kind == 2,
        "observed": inside(window[None], middle),
        "start_s": start_s,
        "end_s": end_s,
        "cycle_s": cycle_s[cycle],
        "green_s": (cycles.end - cycles.green)[cycle],
        "slot": slot_of(np.clip(middle, start, end - 1e-3), movement.zone).astype(np.int32),
        "after_probe": np.roll(kind == 1, 1),
        "probe": kind == 1,
    }
