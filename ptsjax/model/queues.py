"""The queue's distribution at any moment, from the passes over the rows."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import ndtr
from jaxtyping import Array, Bool, Float, Int

from ptsjax.model.density import Site, chain, stretches
from ptsjax.model.filter import (
    BLOCK,
    advance,
    entering,
    filtered,
    futures,
    queue_distribution,
    retreat,
)
from ptsjax.model.parameters import Parameters
from ptsjax.model.rows import Rows


class Moments(eqx.Module):
    live: Bool[Array, " moments"]
    row: Int[Array, " moments"]
    """The row whose stretch holds the moment."""
    time_s: Float[Array, " moments"]


def queues_at(
    parameters: Parameters, site: Site, rows: Rows, moments: Moments, smooth: Bool[Array, ""]
) -> Float[Array, "moments states"]:
    """Each moment cuts its stretch in two, and leaves the others as they are."""
    whole = chain(parameters, site, rows)
    pasts, laters = filtered(whole), futures(whole)

    def answer(block: Moments) -> Array:
        own, no = rows.take(block.row), jnp.zeros(BLOCK, bool)
        first = stretches(parameters, site, own.changed(end_s=block.time_s, probe=no, closes=no))
        rest = whole.moves(own.changed(start_s=block.time_s, after_probe=no, opens=no))
        start = jax.vmap(lambda *each: entering(whole, *each))(pasts[block.row - 1], first)
        later = jnp.where(smooth, jax.vmap(retreat)(laters[block.row], rest), 1)
        queue = queue_distribution(jax.vmap(advance)(start, first) * later)
        return _with_timing_error(parameters, own, block.time_s, queue, smooth)

    def nothing(_: Moments) -> Array:
        return jnp.zeros((BLOCK, len(site.initial)), site.initial.dtype)

    blocks = jax.tree.map(lambda column: column.reshape(-1, BLOCK), moments)
    answers = lax.map(lambda block: lax.cond(block.live.any(), answer, nothing, block), blocks)
    return answers.reshape(-1, len(site.initial))


def _with_timing_error(
    parameters: Parameters, rows: Rows, time_s: Array, queue: Array, smooth: Array
) -> Array:
    """Arrivals are timed with an error, so a probe near the moment may lie on its other side."""
    noise_s = parameters.free_delay_noise_s
    early = (rows.after_probe * ndtr((rows.start_s - time_s) / noise_s))[:, None]
    probe_vps = parameters.volume_vph * parameters.penetration / 3600
    to_come = -jnp.expm1(-probe_vps * noise_s / jnp.sqrt(2 * jnp.pi)) * ~(rows.opens & (time_s < 0))
    late = jnp.where(smooth, rows.probe * ndtr((time_s - rows.end_s) / noise_s), to_come)[:, None]
    flow = early * (1 - late) * queue[:, 1:] - late * (1 - early) * queue[:, :-1]
    return queue + jnp.pad(flow, ((0, 0), (0, 1))) - jnp.pad(flow, ((0, 0), (1, 0)))
