"""The one log density: the prior, the probes' count, and the queue that the filter follows.

The hidden state is the paper's spatial queue: the residual plus the arrivals since the effective
start of red. It counts car spaces, of which a truck fills more than one.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import xlogy
from jaxtyping import Array, Float, Int

from ptsjax.model import arrivals
from ptsjax.model.filter import Chain, Moves, State
from ptsjax.model.lanes import row_table, rows_by_queue
from ptsjax.model.laws import LEAST_EXPONENT
from ptsjax.model.observation import moving_up, row_likelihood
from ptsjax.model.parameters import Parameters
from ptsjax.model.priors import NAMES, Prior
from ptsjax.model.queue import POWERS, TAPS
from ptsjax.model.rows import Rows
from ptsjax.model.service import net_arrivals
from ptsjax.model.tables import Tables, fill, log_evidence


class Site(eqx.Module):
    """What is known of the approach beforehand."""

    lanes: Int[Array, ""]
    lane_tables: Float[Array, "disorders ahead rows"]
    edges: Float[Array, "2 bins+1"]
    """Of the profile's bins: the shares of the red, and of the green, that have passed."""
    initial: Float[Array, " states"]
    """The queue with which a window's warm-up starts."""


def stretches(parameters: Parameters, site: Site, rows: Rows, counts: Array | None = None) -> Moves:
    """The moves, with nothing observed but the probes' arrival times. `counts` spares computing
    `unseen_counts` for every block.
    """
    counts = arrivals.unseen_counts(parameters) if counts is None else counts
    expected = arrivals.expected_arrivals(parameters, site.edges, rows)
    scale = arrivals.unseen_scale(parameters, rows, expected)
    moments = arrivals.unseen_moments(parameters, rows, scale)
    closing, served = net_arrivals(parameters, site.lanes, rows.green_s, *moments)
    probes = rows.probe.astype(int) + rows.after_probe
    tilt = arrivals.unseen_tilt(parameters, scale, probes)
    tilt = jnp.pad(tilt, ((0, len(POWERS) - 2), (0, 0), (0, 0)))
    probes = jnp.where(rows.closes, -1, probes)
    ends = jnp.broadcast_to(
        jax.nn.one_hot(probes, 3, dtype=scale.dtype, axis=0)[..., None], (3, *scale.shape)
    )
    terms = jnp.concatenate([jnp.where(rows.closes[None, :, None], closing, tilt), ends])
    table = jnp.concatenate([POWERS.astype(scale.dtype), counts])
    odds = jnp.exp(jnp.maximum(terms.reshape(len(table), -1).T @ table, LEAST_EXPONENT))
    total = (odds @ jnp.ones(TAPS, odds.dtype)).reshape(scale.shape)
    weight = jnp.exp(arrivals.kind_weights(parameters, site.edges, rows, expected)) / total
    odds, idle = odds.reshape(*scale.shape, TAPS), jnp.eye(1, TAPS, dtype=odds.dtype)[None]
    return Moves(
        jnp.where(rows.live[:, None, None], odds * weight[..., None], idle),
        jnp.where(rows.closes, served, -rows.probe.astype(jnp.int32)),
        jnp.ones((len(served), len(site.initial)), odds.dtype),
        rows.opens,
        rows.reset,
    )


def place_table(parameters: Parameters, site: Site) -> Float[Array, "2 states rows"]:
    table = row_table(site.lane_tables, site.lanes, parameters.lane_disorder, len(site.initial))
    return rows_by_queue(table)


def emissions(parameters: Parameters, places: Array, rows: Rows) -> Float[Array, "rows states"]:
    queued, stray = row_likelihood(parameters, rows, places.shape[2])
    timed, censored = jnp.split(places.reshape(-1, places.shape[2]) @ queued, 2)
    moved = jnp.where(rows.moved_up, moving_up(parameters, rows).pdf(rows.moved_up_m), 1)
    whatever_the_queue = moved * jnp.exp(arrivals.catch_term(parameters, rows))
    seen = (jnp.where(rows.censored[None], censored, timed) + stray) * whatever_the_queue[None]
    return jnp.where(rows.probe[None], seen, 1).T


def _initial(site: Site) -> State:
    return jnp.broadcast_to(site.initial, (len(arrivals.KIND_SHARES), len(site.initial)))


def chain(parameters: Parameters, site: Site, rows: Rows) -> Chain:
    places, counts = place_table(parameters, site), arrivals.unseen_counts(parameters)

    def moves(block: Rows) -> Moves:
        emission = emissions(parameters, places, block)
        return stretches(parameters, site, block, counts)._replace(emission=emission)

    return Chain(_initial(site), rows.live, rows, moves)


class Tally(eqx.Module):
    """The part of the density that needs no filter."""

    prior: Prior
    by_bin: Float[Array, " bins"]
    by_slot: Float[Array, " slots"]
    """Probes."""
    classes: Float[Array, " 2"]
    """Probes known to be heavy, and known not to be."""

    def count_term(self, parameters: Parameters) -> Float[Array, ""]:
        return arrivals.count_term(parameters, self.by_bin, self.by_slot, self.prior.seconds)

    def __call__(self, point: Float[Array, " size"]) -> Float[Array, ""]:
        parameters = self.prior.parameters(point)
        share = parameters.heavy_share + 1e-9
        classes = xlogy(self.classes, jnp.stack([share, 1 - share])).sum()
        return self.prior.log_density(point) + self.count_term(parameters) + classes

    def skewed_part(self, point: Float[Array, " size"]) -> Float[Array, ""]:
        return self.count_term(self.prior.parameters(point))

    def named(self, point: Float[Array, " size"]) -> dict[str, Any]:
        parameters = self.prior.parameters(point)
        volume = parameters.volume_vph
        by_slot = self.prior.seconds @ parameters.profile / (self.prior.seconds.sum(axis=1) + 1e-9)
        return {name: getattr(parameters, name) for name in ("volume_vph", *NAMES[1:])} | {
            "profile_vph": volume * parameters.profile,
            "demand_vph": volume * parameters.demand * by_slot,
        }


class Density(eqx.Module):
    tally: Tally
    site: Site
    rows: Rows
    tables: Tables
    weight: Float[Array, ""]
    """On the filter's term: one, unless a part of the rows stands in for all."""

    @staticmethod
    def of(tally: Tally, site: Site, rows: Rows, weight: float = 1.0) -> "Density":
        tables = Tables.of(rows, by_slot=bool(tally.prior.demand_basis.any()))
        return Density(tally, site, rows, tables, np.array(weight))  # type: ignore[arg-type]

    def __call__(self, point: Float[Array, " size"]) -> Float[Array, ""]:
        # Single precision is a third quicker on a CPU, and the sums are taken in the caller's.
        parameters, site = jax.tree.map(_single, (self.tally.prior.parameters(point), self.site))
        counts, places = arrivals.unseen_counts(parameters), place_table(parameters, site)
        unseen, served = fill(_stretch_entries, (parameters, site, counts), self.tables.stretches)
        emission, _ = fill(_probe_entries, (parameters, places), self.tables.probes)
        evidence = log_evidence(unseen, emission, served, _initial(site), self.tables.lookups)
        return self.tally(point) + self.weight * evidence


@jax.jit  # each is traced several times
def _stretch_entries(shared: tuple[Parameters, Site, Array], rows: Rows) -> tuple[Array, Array]:
    moves = stretches(*shared[:2], jax.tree.map(_single, rows), shared[2])
    return moves.arrivals, moves.served


@jax.jit
def _probe_entries(shared: tuple[Parameters, Array], rows: Rows) -> tuple[Array, None]:
    return emissions(*shared, jax.tree.map(_single, rows)), None


def _single(leaf: Array) -> Array:
    return leaf.astype(jnp.float32) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf
