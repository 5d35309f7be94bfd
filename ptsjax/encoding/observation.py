"""The calibrated model's observation: how likely what a probe did is, given the queue."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ptsjax.encoding.constants import Calibration, Constants
from ptsjax.encoding.lanes import row_table
from ptsjax.encoding.probes import Probes
from ptsjax.movement import Cycles, Flags, Floats, Ints

SETTLED_S = 3.0
"""A shorter stop is made while the queue is still closing up, so its position is off its row."""
CAPACITY_VARIANCE = 1.0
"""Of the vehicles that one lane serves in one green."""
OVERTAKING_SHARE = 0.03
"""The chance, in each direction, that timing error swaps a probe with its neighbour."""
_LOGISTIC = np.pi / np.sqrt(3)


def has_position(probes: Probes) -> Flags:
    return np.isfinite(probes.stop_m) & ((probes.stood_s >= SETTLED_S) | np.isnan(probes.departure))


def green_capacity(cycles: Cycles, constants: Constants) -> Floats:
    """The mean number of vehicles that one lane can serve in each green."""
    effective = cycles.end - cycles.green - constants.start_lost_time_s - constants.end_lost_time_s
    capacity = np.maximum(effective / constants.headway_s + constants.capacity_offset, 0.5)
    return np.where(cycles.end > cycles.green, capacity, 0)


def _position_variance(row: Floats, calibration: Calibration, constants: Constants) -> Floats:
    """In rows squared. It includes what is unknown about the lattice, so no row is ruled out."""
    unknown = (row * calibration.sd.get("jam_spacing_m", 0)) ** 2 * 0.25
    unknown += calibration.sd.get("stop_bar_offset_m", 0) ** 2
    scatter = constants.stop_noise_m**2 + np.maximum(row, 0) * constants.row_noise_m**2
    return (scatter + np.minimum(unknown, 4)) / constants.jam_spacing_m**2 + 0.12**2


def expected_row(stop_m: Floats, calibration: Calibration) -> Floats:
    constants = calibration.constants
    row = np.maximum((stop_m - constants.stop_bar_offset_m) / constants.jam_spacing_m, -0.5)
    near = np.maximum(np.round(row) - 2, 0)[:, None] + np.arange(5)
    variance = _position_variance(row, calibration, constants)
    weight = np.exp(-0.5 * (near - row[:, None]) ** 2 / variance[:, None])
    return (weight * near).sum(axis=1) / weight.sum(axis=1)


def _logistic(value: Floats) -> Floats:
    return 1 / (1 + np.exp(np.minimum(-value, 40)))


@lru_cache(maxsize=32)
def _rows_by_place(lanes: int, disorder: float, states: int) -> tuple[Floats, Floats]:
    """P(row | queue with the probe in it), and the same summed over shorter queues, as [row,
    queue].
    """
    table = row_table(lanes, disorder, states)
    swap = OVERTAKING_SHARE * np.diff(table, axis=0)
    table[1:-1] += swap[1:]  # from 1: a vehicle that is alone has nobody to swap with
    table[2:] -= swap[1:]
    reached = np.concatenate([np.zeros_like(table[:2]), np.cumsum(table, axis=0)[:-2]])
    return np.concatenate([table[:1], table[:-1]]).T, reached.T


@dataclass(frozen=True)
class Sightings:
    """Probes, each placed in the cycle whose queue it joins."""

    probes: Probes
    joins: Ints
    cycles: Cycles
    lanes: int
    heeded_s: float = np.inf

    def carried_rows(self, constants: Constants) -> Floats:
        """The rows served while each probe waited over from the cycle it joined."""
        total = np.append(0, np.cumsum(green_capacity(self.cycles, constants)))
        return total[np.maximum(self.probes.cycle, self.joins)] - total[self.joins]

    def rough_rows(self, constants: Constants) -> Floats:
        """The row that each probe joined, by its stop; NaN for the others."""
        row = (self.probes.stop_m - constants.stop_bar_offset_m) / constants.jam_spacing_m
        return np.maximum(row, 0) + self.carried_rows(constants)

    def row_likelihood(self, calibration: Calibration, constants: Constants, rows: int) -> Floats:
        """P(what each probe did | the row it joined), up to a factor for each probe."""
        probes = self.probes
        waited = np.maximum(probes.cycle - self.joins, 0)
        row = np.arange(rows)[None] - self.carried_rows(constants)[:, None]
        carry_variance = (waited * CAPACITY_VARIANCE)[:, None]
        likelihood = np.ones((len(probes), rows))

        stops = has_position(probes) & (probes.cycle >= self.joins)
        seen = (probes.stop_m[stops, None] - constants.stop_bar_offset_m) / constants.jam_spacing_m
        seen = np.maximum(seen, -0.5)
        variance = _position_variance(seen, calibration, constants) + carry_variance[stops]
        likelihood[stops] = np.exp(-np.minimum(0.5 * (seen - row[stops]) ** 2 / variance, 40))

        # Whether a probe stops depends on its delay, which is seen, so the choice between the two
        # kinds of evidence is no selection effect. It leaves when both queue and road allow.
        rolls = ~has_position(probes) & np.isfinite(probes.departure) & (probes.cycle >= self.joins)
        elapsed = (probes.departure - self.cycles.green[probes.cycle])[rolls, None]
        turn = constants.start_lost_time_s + (row[rolls] + 0.5) * constants.headway_s
        spread = constants.departure_noise_s**2 * (1 + np.maximum(row[rolls], 0) / 3)
        slope = _LOGISTIC / np.sqrt(spread + carry_variance[rolls] * constants.headway_s**2)
        queue_gone = _logistic((elapsed - turn) * slope)
        free_slope = _LOGISTIC / constants.free_delay_noise_s
        delay = (probes.departure - probes.arrival - constants.free_delay_s)[rolls, None]
        free_hazard = np.where(
            probes.censored[rolls, None], 0, free_slope * _logistic(-delay * free_slope)
        )
        likelihood[rolls] = queue_gone * ((1 - queue_gone) * slope + free_hazard) + 1e-17
        likelihood[probes.arrival > self.cycles.green[self.joins] + self.heeded_s] = 1
        return likelihood

    def emission(self, row_likelihood: Floats, constants: Constants, states: int) -> Floats:
        """P(what each probe did | the queue with the probe in it)."""
        exact, reached = _rows_by_place(self.lanes, constants.lane_disorder, states)
        censored = self.probes.censored
        scaled = row_likelihood * (
            (1 - constants.stray_share) / row_likelihood.mean(axis=1, keepdims=True)
        )
        emission = scaled @ exact
        emission[censored] = scaled[censored] @ reached * (2 / states)
        emission += constants.stray_share
        return emission
