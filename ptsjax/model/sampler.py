"""Draw rows from the pieces that `density` scores them with."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from ptsjax.model import arrivals, observation
from ptsjax.model.density import Site, place_table, stretches
from ptsjax.model.parameters import Parameters
from ptsjax.model.rows import Rows
from ptsjax.model.service import lane_capacity
from ptsjax.movement import Floats, Ints

STOPPING_DELAY_S = 8.0
"""A probe that arrives on green stands only if it is held up for longer than this."""


def draw_arrivals(
    parameters: Parameters, edges: Floats, cycle_s: float, cycles: int, rng: np.random.Generator
) -> tuple[Floats, Ints, Ints]:
    """Under a fixed plan whose first red starts at 0: the probes' arrival times, the cycle that
    each joins, and the kind of each cycle and of one more at either end.
    """
    kinds = rng.choice(len(arrivals.KIND_SHARES), cycles + 2, p=arrivals.KIND_SHARES)
    surges = np.asarray(arrivals.surge_factors(parameters))[kinds]
    profile, demand = np.asarray(parameters.profile), np.asarray(parameters.demand)
    peak = (profile * surges).max() * demand.max()
    probe_vps = float(parameters.volume_vph * parameters.penetration) / 3600
    time = np.sort(
        rng.uniform(0, cycles * cycle_s, rng.poisson(probe_vps * peak * cycles * cycle_s))
    )
    blur = rng.logistic(0, float(parameters.red_onset_noise_s) / arrivals.LOGISTIC_SD, len(time))
    joins = ((time + float(parameters.end_lost_time_s) + blur) // cycle_s).astype(np.int64)
    rate = (profile * surges)[joins + 1, np.searchsorted(edges, time / cycle_s % 1, "right") - 1]
    rate = rate * demand[(time // arrivals.SLOT_S % arrivals.SLOTS).astype(int)]
    kept = rng.uniform(0, peak, len(time)) < rate
    return time[kept], joins[kept], kinds


def draw_queues(
    key: Array, parameters: Parameters, site: Site, rows: Rows, kinds: Int[Array, " rows"]
) -> Int[Array, " rows"]:
    """The hidden queue after each row."""
    moves, (first, rest) = stretches(parameters, site, rows), jax.random.split(key)
    weights = moves.arrivals[jnp.arange(len(kinds)), kinds]
    gains = jax.random.categorical(rest, jnp.log(weights)) - moves.served
    fresh = jax.random.categorical(first, jnp.log(site.initial), shape=kinds.shape)

    def step(queue: Array, move: tuple[Array, ...]) -> tuple[Array, Array]:
        gain, reset, anew = move
        queue = jnp.clip(jnp.where(reset, anew, queue) + gain, 0, len(site.initial) - 1)
        return queue, queue

    return lax.scan(step, fresh[0], (gains, rows.reset, fresh))[1]


def draw_facts(key: Array, parameters: Parameters, site: Site, rows: Rows, queue: Array) -> Rows:
    """What each probe of `rows` does. Greens are as long as that of the cycle it joins."""
    places = place_table(parameters, site)[0]

    def step(before: tuple[Array, ...], each: tuple[Array, Rows, Array]) -> tuple[tuple, Rows]:
        key, row, queue = each
        cycle, last_green, last_m, last_s = before
        cycle = cycle + row.opens
        row = _draw_probe(key, parameters, row, places[queue], last_green - cycle, last_m, last_s)
        own = (cycle + row.waited, row.stop_m, row.departure_s)
        kept = (jnp.where(row.stopped, new, old) for new, old in zip(own, before[1:], strict=True))
        return (cycle, *kept), row

    start = tuple(jnp.array([0.0, -1.0, 0.0, 0.0]))
    return lax.scan(step, start, (jax.random.split(key, len(queue)), rows, queue))[1]


def _draw_probe(
    key: Array,
    parameters: Parameters,
    row: Rows,
    places: Array,
    last_waited: Array,
    last_m: Array,
    last_s: Array,
) -> Rows:
    keys = iter(jax.random.split(key, 16))
    joined = jax.random.categorical(next(keys), jnp.log(places)).astype(places.dtype)
    stray = jax.random.bernoulli(next(keys), observation.astray(parameters, row)[0])
    greens = jnp.arange(1.0, 9.0)
    luck = parameters.capacity_noise * jax.random.logistic(next(keys)) / arrivals.LOGISTIC_SD
    reach = lane_capacity(parameters, greens * row.green_s, greens) + luck * jnp.sqrt(greens)
    waited = jnp.sum(joined + 0.5 > reach) * ~stray * jnp.ones_like(joined)
    row = row.changed(
        waited=waited,
        waited_green_s=waited * row.green_s,
        left_green_s=row.green_s,
        stopped=row.probe,
        departed=row.probe,
    )
    place = observation.in_queue(parameters, row, joined)[0]
    anywhere_m = observation.STRAY_PLACE_M.draw(next(keys), ())
    stop_m = jnp.where(stray, anywhere_m, place.draw(next(keys), ()))
    # How long its green had shown when it arrived. Before the green, it is sure to stand.
    shown_s = row.end_s - (waited + 1) * row.cycle_s + row.green_s
    row = row.changed(stop_m=stop_m, pair_m=stop_m - last_m)
    row = row.changed(paired=row.probe & (shown_s < 0) & (last_waited == waited))
    _, late, brisk, slow = observation.in_queue(parameters, row, joined)
    case = jnp.where(stray, 2, jax.random.bernoulli(next(keys), late))
    laws = (brisk, slow, observation.astray(parameters, row)[1])
    turn = jnp.stack([law.draw(next(keys), ()) for law in laws])[case]
    chance, gap = observation.following(parameters, row.take((None, None)))
    gaps = last_s + gap.draw(next(keys), chance.shape)[:, 0]
    choice = jax.random.categorical(next(keys), jnp.log(jnp.append(chance, 1 - chance.sum())))
    turn = jnp.where(stray, turn, jnp.append(gaps, turn)[choice])
    stopped = row.probe & ((shown_s < 0) | (turn - shown_s > STOPPING_DELAY_S))
    rolling = observation.in_queue(parameters, row.changed(stopped=jnp.array(False)), joined)[2]
    turn = turn + jnp.where(stopped | stray, 0, rolling.centre - brisk.centre)
    departure = jnp.maximum(turn, shown_s + observation.free_delay(parameters).draw(next(keys), ()))
    row = row.changed(moved_up=stopped & (waited > 0), moved_up_green_s=row.green_s)
    return row.changed(
        stopped=stopped,
        stop_m=stop_m * stopped,
        departure_s=departure,
        delay_s=departure - shown_s,
        pair_s=departure - last_s,
        moved_up_m=observation.moving_up(parameters, row).draw(next(keys), ()),
    )
