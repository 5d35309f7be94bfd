"""What a probe does, given the row that it joins: where it stands, and when it leaves.

It leaves at the later of its turn in the queue and its free arrival. The delay decides who stops,
and the delay is seen, so which probes show a position is no selection effect.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ptsjax.model.arrivals import LOGISTIC_SD
from ptsjax.model.laws import Cauchy, Law, Logistic, Normal, Student
from ptsjax.model.parameters import Parameters
from ptsjax.model.rows import Rows
from ptsjax.model.service import lane_capacity

LEAST_NOISE_M, LEAST_NOISE_S = 0.3, 0.15
"""What points a second apart can resolve. Without them, exact data would have no maximum."""
LEAST_STRAY_SHARE = 1e-3
HEAVY_LENGTH_SD_M, SLOW_LAG_SD_S = 2.0, 1.0
"""Heavy vehicles, and slow ones, differ among themselves."""
STRAY_PLACE_M = Cauchy(20.0, 20.0)
STRAY_TURN_S = 3.0
NEAR_ROWS = 12
"""The rows that are tried around the one that a probe shows."""
LEAVING_MPS = 10.0
"""The speed at which an error of position becomes one of departure time."""
PAIR_GAPS = np.arange(-1.0, 7.0)
IN_ONE_LANE = (PAIR_GAPS >= 1) & (PAIR_GAPS <= 4)
"""Rows between two probes. Further apart, their gap in time shows no more than each alone."""


class Case(NamedTuple):
    """One way that a row may come about."""

    weight: Array
    place: Law
    turn: Law


def _on_the_wave(parameters: Parameters, place_m: Array | float) -> Array:
    """When the start-up wave frees a car that stands there."""
    row = (place_m - parameters.stop_bar_offset_m) / parameters.jam_spacing_m
    return parameters.start_lost_time_s + (row + 0.5) * parameters.headway_s


def _variances(p: Parameters) -> list[tuple[Array, Array]]:
    """Of a stop's position and of a departure: in the first row, and what each further row adds."""
    return [
        (least**2 + noise**2 * (1 - growth), noise**2 * growth / 2)
        for least, noise, growth in (
            (LEAST_NOISE_M, p.stop_noise_m, p.stop_noise_growth),
            (LEAST_NOISE_S, p.departure_noise_s, p.departure_noise_growth),
        )
    ]


def queue_cases(parameters: Parameters, rows: Rows, joined: Array) -> tuple[Case, Case]:
    """Behind brisk cars only, or in or behind a slow vehicle, which may be a heavy one.

    `rows` broadcast against `joined`."""
    p = parameters
    row = joined - lane_capacity(p, rows.waited_green_s, rows.waited)
    ahead = jnp.maximum(row, 0)
    share, mixed = p.heavy_share, -jnp.expm1((ahead + 1) * jnp.log1p(-p.slow_share - 1e-9))
    heavies = ahead * share / mixed
    heavies_variance = heavies * (1 - share + ahead * share - heavies)
    # The rows served while it waited are uncertain, which moves its place and its turn together.
    carried_variance = rows.waited * (p.capacity_noise * p.jam_spacing_m) ** 2
    scatter, timing = (first + ahead * each_row for first, each_row in _variances(p))
    lag = jnp.where(rows.stopped, 0, p.rolling_lag_s)

    def case(weight: Array, extra_m: Array, variance: Array, lag: Array, timing: Array) -> Case:
        centre = p.stop_bar_offset_m + row * p.jam_spacing_m + extra_m
        shown = rows.stopped * variance / (variance + scatter)
        turn = _on_the_wave(p, centre + shown * (rows.stop_m - centre)) + lag
        timing = timing + (1 - shown) * variance * (p.headway_s / p.jam_spacing_m) ** 2
        return Case(weight, Normal(centre, variance + scatter), Logistic(turn, timing))

    lengths = heavies_variance * p.heavy_extra_m**2 + heavies * HEAVY_LENGTH_SD_M**2
    return (
        case(1 - mixed, 0 * lag, carried_variance, lag, timing),
        case(
            mixed,
            heavies * p.heavy_extra_m,
            carried_variance + lengths,
            lag + p.slow_lag_s,
            timing + SLOW_LAG_SD_S**2,
        ),
    )


def stray_case(parameters: Parameters, rows: Rows) -> Case:
    """Anywhere, and leaving about when the wave gets there."""
    place_m = jnp.where(rows.stopped, rows.stop_m, STRAY_PLACE_M.centre)
    unknown_s = (
        ~rows.stopped * STRAY_PLACE_M.scale * parameters.headway_s / parameters.jam_spacing_m
    )
    turn = Cauchy(_on_the_wave(parameters, place_m), STRAY_TURN_S + unknown_s)
    share = LEAST_STRAY_SHARE + (1 - LEAST_STRAY_SHARE) * parameters.stray_share
    return Case(share, STRAY_PLACE_M, turn)


def following(parameters: Parameters, rows: Rows) -> tuple[Array, Law]:
    """The chance of standing so many rows behind the probe before, in its lane, and the gap in time
    then. Whole headways show through any error of position, and so give the queue its scale.
    """
    p, gaps = parameters, jnp.asarray(PAIR_GAPS, rows.pair_m.dtype)[:, None]
    (scatter, each_row), (_, each_headway) = _variances(p)
    places = Normal(gaps * p.jam_spacing_m, 2 * scatter + each_row * jnp.abs(gaps))
    near = jax.nn.softmax(places.log_pdf(rows.pair_m), axis=0)
    timing = 2 * (LEAST_NOISE_S**2 + scatter / LEAVING_MPS**2)
    gap = Logistic(gaps * p.headway_s, timing + each_headway * jnp.abs(gaps))
    return near * (rows.paired & IN_ONE_LANE[:, None]) * p.same_lane_share, gap


def free_delay(parameters: Parameters) -> Law:
    return Student(parameters.free_delay_s, parameters.free_delay_noise_s + LEAST_NOISE_S)


def leaves_in_green(parameters: Parameters, rows: Rows, joined: Array) -> Array:
    """The chance that the green it left in reaches that row."""
    capacity = lane_capacity(parameters, rows.waited_green_s + rows.left_green_s, rows.waited + 1)
    sharpness = LOGISTIC_SD / (parameters.capacity_noise * jnp.sqrt(rows.waited + 1))
    return jax.nn.sigmoid((capacity - joined - 0.5) * sharpness)


def moving_up(parameters: Parameters, rows: Rows) -> Law:
    """Between two stops a probe moves up by what its lane served."""
    space_m = parameters.jam_spacing_m * parameters.car_equivalents
    served = lane_capacity(parameters, rows.moved_up_green_s)
    return Student(served * space_m, parameters.capacity_noise * space_m)


def row_likelihood(
    parameters: Parameters, rows: Rows, count: int
) -> tuple[Float[Array, "rows count"], Float[Array, "rows 1"]]:
    """The density of what each probe did: in each row that it may have joined, and as a stray."""
    p = parameters
    by_place = (rows.stop_m - p.stop_bar_offset_m) / p.jam_spacing_m
    by_time = (rows.departure_s - p.start_lost_time_s) / p.headway_s
    seen = jnp.where(rows.stopped, by_place, by_time) / p.car_equivalents
    seen = seen + lane_capacity(p, rows.waited_green_s, rows.waited)
    first = jnp.floor(jax.lax.stop_gradient(seen)).astype(jnp.int32) + 1 - NEAR_ROWS // 2
    joined = (first[None] + jnp.arange(NEAR_ROWS)[:, None]).astype(seen.dtype)
    near, unhindered, stray = _near_likelihood(p, rows.take(None), joined)
    # Further out it is level. It is eased to that level, so that moving the window makes no jump.
    ahead = jnp.where(rows.stopped[None], 0, unhindered)
    behind = jnp.where(rows.stopped | rows.departed, 0, ahead[0])[None]
    far = jnp.where(joined < seen[None], ahead, behind)
    inward = jnp.clip((NEAR_ROWS / 2 - jnp.abs(joined - seen[None])) / 2, 0, 1)
    table = jnp.concatenate([ahead, far + (near - far) * inward**2 * (3 - 2 * inward), behind])
    index = jnp.clip(jnp.arange(count)[None] + 1 - first[:, None], 0, NEAR_ROWS + 1)
    return jnp.take_along_axis(table.T, index, axis=1, mode="promise_in_bounds"), stray.T


def _near_likelihood(parameters: Parameters, rows: Rows, joined: Array) -> tuple[Array, ...]:
    """In those rows; in a row whose turn has long passed; and as a stray."""
    free = free_delay(parameters)
    is_free = jnp.where(rows.censored, 0, free.pdf(rows.delay_s))
    is_held = jnp.where(rows.censored, 1, free.cdf(rows.delay_s))

    def leaving(turn: Law, time: Array) -> Array:
        return jnp.where(rows.departed, turn.pdf(time) * is_held + turn.cdf(time) * is_free, 1)

    def standing(case: Case) -> Array:
        return case.weight * jnp.where(rows.stopped, case.place.pdf(rows.stop_m), 1)

    chance, gap = following(parameters, rows)
    follows = jnp.sum(chance * leaving(gap, rows.pair_s), axis=0, keepdims=True)
    alone = 1 - chance.sum(axis=0, keepdims=True)
    queued = sum(
        standing(case) * (alone * leaving(case.turn, rows.departure_s) + follows)
        for case in queue_cases(parameters, rows, joined)
    )
    reached = jnp.where(rows.stopped | rows.departed, leaves_in_green(parameters, rows, joined), 1)
    stray = stray_case(parameters, rows)
    return (
        (1 - stray.weight) * queued * reached,
        (1 - stray.weight) * jnp.where(rows.departed, is_free, 1),
        standing(stray) * leaving(stray.turn, rows.departure_s),
    )
