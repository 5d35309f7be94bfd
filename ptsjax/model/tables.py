"""The filter's pass for fitting, in which each distinct move is computed once.

Most rows hold no probe, and under a fixed plan most stretches are alike. So a table of arrivals and
one of emissions are filled first, and the pass looks its moves up. Loops run over the blocks in use
only. Autodiff cannot reverse such a loop, so each has its slope written out, a block at a time.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ptsjax.model.filter import BLOCK, Moves, State, step_back
from ptsjax.model.queue import correlate, reversible_correlate
from ptsjax.model.rows import STRETCH_COLUMNS, Rows, pad


class Lookups(eqx.Module):
    """For each live row, in order."""

    live: Bool[Array, " rows"]
    opens: Bool[Array, " rows"]
    reset: Bool[Array, " rows"]
    probe: Bool[Array, " rows"]
    stretch_at: Int[Array, " rows"]
    probe_at: Int[Array, " rows"]


class Tables(eqx.Module):
    stretches: Rows
    probes: Rows
    lookups: Lookups

    @staticmethod
    def of(rows: Rows, by_slot: bool) -> "Tables":
        """Unless demand goes `by_slot`, the time of day sets no two stretches apart."""
        length, rows = len(rows.live), rows.take(np.asarray(rows.live))
        names = [name for name in STRETCH_COLUMNS if by_slot or name != "slot"]
        keys = np.array([getattr(rows, name) for name in names], float).round(6)
        _, first, stretch_at = np.unique(keys, return_index=True, return_inverse=True, axis=1)
        probe_at = np.maximum(np.cumsum(rows.probe) - 1, 0)
        places = (each.ravel().astype(np.int32) for each in (stretch_at, probe_at))
        lookups = Lookups(rows.live, rows.opens, rows.reset, rows.probe, *places)  # type: ignore[arg-type]
        tables = Tables(rows.take(first), rows.take(rows.probe), lookups)
        return jax.tree.map(lambda column: pad(column, length), tables)


def _blocks_in_use(rows: Any) -> Array:
    used = rows.live.reshape(-1, BLOCK).any(axis=1)
    return jnp.max(used * jnp.arange(1, len(used) + 1, dtype=jnp.int32))


def _block(tree: Any, index: Array | int) -> Any:
    return jax.tree.map(lambda leaf: lax.dynamic_slice_in_dim(leaf, index * BLOCK, BLOCK), tree)


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def fill(entries: Callable[[Any, Any], tuple[Array, Any]], shared: Any, rows: Any) -> Any:
    """`entries(shared, block)` gives a table, and a tree without slopes, for a block of `rows`,
    which is any tree of columns with one called `live`.
    """

    def write(index: Array, tables: Any) -> Any:
        put = partial(lax.dynamic_update_slice_in_dim, start_index=index * BLOCK, axis=0)
        return jax.tree.map(put, tables, entries(shared, _block(rows, index)))

    empty = jax.tree.map(
        lambda leaf: jnp.zeros((len(rows.live), *leaf.shape[1:]), leaf.dtype),
        jax.eval_shape(entries, shared, _block(rows, 0)),
    )
    return lax.fori_loop(0, _blocks_in_use(rows), write, empty)


def _fill_slope(entries: Callable[..., Any], kept: tuple[Any, Rows], slopes: Any) -> Any:
    (varied, fixed), rows = eqx.partition(kept[0], eqx.is_inexact_array), kept[1]

    def add(index: Array, total: Any) -> Any:
        block = _block(rows, index)
        pull = jax.vjp(lambda each: entries(eqx.combine(each, fixed), block)[0], varied)[1]
        return jax.tree.map(jnp.add, total, *pull(_block(slopes[0], index)))

    return lax.fori_loop(0, _blocks_in_use(rows), add, jax.tree.map(jnp.zeros_like, varied)), None


fill.defvjp(
    lambda entries, shared, rows: (fill.fun(entries, shared, rows), (shared, rows)), _fill_slope
)


def _pass_block(
    initial: State,
    block: Lookups,
    served: Array,
    future: State,
    arrivals: Array,
    emission: Array,
    correlate: Callable[..., Array] = correlate,
) -> tuple[State, Array]:
    moves = Moves(
        jnp.where(
            block.live[:, None, None], arrivals, jnp.eye(1, arrivals.shape[2], dtype=bool)[None]
        ),
        jnp.where(block.live, served[block.stretch_at], 0),
        jnp.where(block.probe[:, None], emission, 1),
        block.opens,
        block.reset,
    )
    return lax.scan(partial(step_back, initial, correlate=correlate), future, moves, reverse=True)


def _pass(arrivals: Array, emission: Array, served: Array, initial: State, lookups: Lookups) -> Any:
    count = _blocks_in_use(lookups)

    def earlier(done: Array, carry: Any) -> Any:
        (future, futures, logs), index = carry, count - 1 - done
        block = _block(lookups, index)
        looked_up = arrivals[block.stretch_at], emission[block.probe_at]
        before, scales = _pass_block(initial, block, served, future, *looked_up)
        return before, futures.at[index].set(future), logs + jnp.log(scales).sum(dtype=float)

    futures = jnp.zeros((len(lookups.live) // BLOCK, *initial.shape), initial.dtype)
    start = jnp.ones_like(initial), futures, jnp.zeros(())
    first, futures, logs = lax.fori_loop(0, count, earlier, start)
    kept = arrivals, emission, served, initial, lookups, futures, first[0, 0]
    return logs + jnp.log(first[0, 0]), kept


def _pass_slope(kept: Any, slope: Array) -> Any:
    arrivals, emission, served, initial, lookups, futures, first = kept

    def later(index: Array, carry: Any) -> Any:
        block = _block(lookups, index)
        looked_up = arrivals[block.stretch_at], emission[block.probe_at]
        run = partial(_pass_block, initial, block, served, correlate=reversible_correlate)
        past, *pulled = jax.vjp(run, futures[index], *looked_up, has_aux=True)[1](carry[0])
        places = block.stretch_at, block.probe_at
        return past, *(t.at[at].add(p) for t, at, p in zip(carry[1:], places, pulled, strict=True))

    past = jnp.zeros_like(initial).at[0, 0].set(slope.astype(first.dtype) / first)
    start = past, jnp.zeros_like(arrivals), jnp.zeros_like(emission)
    return *lax.fori_loop(0, _blocks_in_use(lookups), later, start)[1:], None, None, None


@jax.custom_vjp
def log_evidence(
    arrivals: Float[Array, "stretches kinds taps"],
    emission: Float[Array, "probes states"],
    served: Int[Array, " stretches"],
    initial: State,
    lookups: Lookups,
) -> Float[Array, ""]:
    """log P(all observations), as `filter.log_evidence` gives it from a chain."""
    return _pass(arrivals, emission, served, initial, lookups)[0]


log_evidence.defvjp(_pass, _pass_slope)
