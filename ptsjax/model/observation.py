"""What a probe does, given the row that it joins: where it stands, and when it leaves.

It leaves at the later of its turn in the queue and its free arrival. The delay decides who stops,
and the delay is seen, so which probes show a position is no selection effect.
"""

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
SLOWED_ROWS = 4.0
"""Those who roll up to about this row all but stop, and keep the headways of a standing queue."""
SLOW_LAG_SD_S = 1.0
"""Slow vehicles differ among themselves."""
STRAY_PLACE_M = Cauchy(20.0, 20.0)
STRAY_TURN_S = 3.0
NEAR_ROWS = 12
"""The rows that are tried around the one that a probe shows."""
LEAVING_MPS = 10.0
"""The speed at which an error of position becomes one of departure time."""
PAIR_GAPS = np.arange(-1.0, 7.0)
IN_ONE_LANE = (PAIR_GAPS >= 1) & (PAIR_GAPS <= 4)
"""Rows between two probes. Further apart, their gap in time shows no more than each alone."""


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


def in_queue(
    parameters: Parameters, rows: Rows, joined: Array
) -> tuple[Normal, Array, Logistic, Logistic]:
    """Its place; the chance that it or a vehicle ahead starts late; and its turn if not, and if so.

    `rows` broadcast against `joined`, which counts the car spaces ahead.
    """
    p = parameters
    row = joined - lane_capacity(p, rows.waited_green_s, rows.waited)
    ahead = jnp.maximum(row, 0)
    scatter, timing = (first + ahead * each_row for first, each_row in _variances(p))
    centre = p.stop_bar_offset_m + row * p.jam_spacing_m
    # The rows served while it waited are uncertain, which moves its place and its turn together.
    carried = rows.waited * (p.capacity_noise * p.jam_spacing_m) ** 2
    shown = rows.stopped * carried / (carried + scatter)
    turn = _on_the_wave(p, centre + shown * (rows.stop_m - centre))
    turn = turn + ~rows.stopped * (
        p.rolling_lag_s + ahead**2 / (ahead + SLOWED_ROWS) * p.rolling_headway_s
    )
    timing = timing + (1 - shown) * carried * (p.headway_s / p.jam_spacing_m) ** 2
    return (
        Normal(centre, carried + scatter),
        -jnp.expm1((ahead + 1) * jnp.log1p(-p.slow_share)),
        Logistic(turn, timing),
        Logistic(turn + p.slow_lag_s, timing + SLOW_LAG_SD_S**2),
    )


def astray(parameters: Parameters, rows: Rows) -> tuple[Array, Law]:
    """The chance of standing anywhere, and the turn then: about when the wave gets there."""
    place_m = jnp.where(rows.stopped, rows.stop_m, STRAY_PLACE_M.centre)
    unknown_s = (
        ~rows.stopped * STRAY_PLACE_M.scale * parameters.headway_s / parameters.jam_spacing_m
    )
    turn = Cauchy(_on_the_wave(parameters, place_m), STRAY_TURN_S + unknown_s)
    share = LEAST_STRAY_SHARE + (1 - LEAST_STRAY_SHARE) * parameters.stray_share
    return share, turn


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
    space_m = parameters.jam_spacing_m
    served = lane_capacity(parameters, rows.moved_up_green_s)
    return Student(served * space_m, parameters.capacity_noise * space_m)


def row_likelihood(
    parameters: Parameters, rows: Rows, count: int
) -> tuple[Float[Array, "count rows"], Float[Array, "1 rows"]]:
    """The density of what each probe did: in each row that it may have joined, and as a stray."""
    p = parameters
    by_place = (rows.stop_m - p.stop_bar_offset_m) / p.jam_spacing_m
    by_time = (rows.departure_s - p.start_lost_time_s) / p.headway_s
    seen = jnp.where(rows.stopped, by_place, by_time)
    seen = seen + lane_capacity(p, rows.waited_green_s, rows.waited)
    first = jnp.floor(jax.lax.stop_gradient(seen)).astype(jnp.int32) + 1 - NEAR_ROWS // 2
    # Each keeps its place modulo their number, so tiling them lays them out with no gather.
    joined = (
        first[None] + (jnp.arange(NEAR_ROWS, dtype=jnp.int32)[:, None] - first[None]) % NEAR_ROWS
    ).astype(seen.dtype)
    near, unhindered, stray = _near_likelihood(p, rows.take(None), joined)
    # Further out it is level. It is eased to that level, so that moving the window makes no jump.
    ahead = jnp.where(rows.stopped[None], 0, unhindered)
    behind = jnp.where(rows.stopped | rows.departed, 0, ahead[0])[None]
    far = jnp.where(joined < seen[None], ahead, behind)
    inward = jnp.clip((NEAR_ROWS / 2 - jnp.abs(joined - seen[None])) / 2, 0, 1)
    eased = far + (near - far) * inward**2 * (3 - 2 * inward)
    tiled = jnp.tile(eased, (-(-count // NEAR_ROWS), 1))[:count]
    past = jnp.arange(count, dtype=jnp.int32)[:, None] - first[None]
    return jnp.where(past < 0, ahead, jnp.where(past < NEAR_ROWS, tiled, behind)), stray


def _near_likelihood(parameters: Parameters, rows: Rows, joined: Array) -> tuple[Array, ...]:
    """In those rows; in a row whose turn has long passed; and as a stray."""
    free = free_delay(parameters)
    is_free = jnp.where(rows.censored, 0, free.pdf(rows.delay_s))
    is_held = jnp.where(rows.censored, 1, free.cdf(rows.delay_s))

    def leaving(turn: Law, time: Array) -> Array:
        return jnp.where(rows.departed, turn.pdf(time) * is_held + turn.cdf(time) * is_free, 1)

    def standing(place: Law) -> Array:
        return jnp.where(rows.stopped, place.pdf(rows.stop_m), 1)

    chance, gap = following(parameters, rows)
    follows = jnp.sum(chance * leaving(gap, rows.pair_s), axis=0, keepdims=True)
    alone = 1 - chance.sum(axis=0, keepdims=True)
    place, late, *turns = in_queue(parameters, rows, joined)
    brisk, slow = (leaving(turn, rows.departure_s) for turn in turns)
    queued = standing(place) * (alone * (brisk + late * (slow - brisk)) + follows)
    reached = jnp.where(rows.stopped | rows.departed, leaves_in_green(parameters, rows, joined), 1)
    stray, stray_turn = astray(parameters, rows)
    return (
        (1 - stray) * queued * reached,
        (1 - stray) * jnp.where(rows.departed, is_free, 1),
        stray * standing(STRAY_PLACE_M) * leaving(stray_turn, rows.departure_s),
    )
