"""One arrival process: a rate that follows the cycle, the day and each cycle's surge, and gaps that
are gamma distributed on the clock of that rate.

Probes pick heavy cycles, and in even traffic they leave a gap before themselves. Both change what a
probe finds ahead of it, and both follow from this process with no correction.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln, xlogy
from jaxtyping import Array, Float

from ptsjax.model.parameters import Parameters, spaces_taken
from ptsjax.model.queue import TAPS
from ptsjax.model.rows import Rows

SLOTS, SLOT_S = 96, 900.0
KIND_SHARES = np.array([1, 4, 1]) / 6
_KIND_SCORES = np.array([-1, 0, 1]) * np.sqrt(3)
"""Cycles are light, usual or heavy: the three-point Gauss-Hermite rule."""
BIN_RAMP_S = 0.5
"""The rate passes from one bin's to the next over twice this, so the density has no kinks."""
LOGISTIC_SD = np.pi / 3**0.5
ODD_CATCH_SHARE = 0.01
"""Drivers who run the red, or stop on green."""


def surge_factors(parameters: Parameters) -> Float[Array, "kinds bins"]:
    """On the rate in each kind of cycle. They average one in every bin.

    Wilson and Hilferty's cube gives the factor a gamma's skew. A platoon from upstream is as dense
    as it can be at its head, so in a heavy cycle it grows longer instead: the odds of a bin being
    full shift, and the fullest bins hardly change.
    """
    cv, profile = parameters.surge_cv, parameters.profile
    scores, shares = (jnp.asarray(each, cv.dtype) for each in (_KIND_SCORES, KIND_SHARES))
    # A smooth maximum, a little above the true one.
    fill = profile / (jnp.sum((profile / profile.max()) ** 16) ** (1 / 16) * profile.max())
    odds = jnp.exp(parameters.platoon_surge * scores)[:, None]
    factors = (1 - cv**2 / 9 + scores * cv / 3)[:, None] ** 3 * odds / (1 + (odds - 1) * fill[None])
    return factors / (shares @ factors)[None]


def onset_scores(parameters: Parameters, time_s: Array, cycle_s: Array) -> tuple[Array, Array]:
    """The log odds that an arrival is caught by its cycle's red, and by the next one."""
    sharpness = LOGISTIC_SD / parameters.red_onset_noise_s
    since = time_s + parameters.end_lost_time_s
    return since * sharpness, (since - cycle_s) * sharpness


def catch_term(parameters: Parameters, rows: Rows) -> Array:
    """log P(each probe joined the cycle that it did | its arrival time)."""
    caught, missed = onset_scores(parameters, rows.end_s, rows.cycle_s)
    chance = jax.nn.sigmoid(caught) * jax.nn.sigmoid(-missed)
    return jnp.where(rows.timed, jnp.log(ODD_CATCH_SHARE + (1 - 2 * ODD_CATCH_SHARE) * chance), 0)


def _edge_times(edges: Float[Array, "2 edges"], rows: Rows) -> Float[Array, "edges rows"]:
    return edges.T @ jnp.stack([rows.cycle_s - rows.green_s, rows.green_s])


def _running_total(parameters: Parameters, edges: Array, rows: Rows, time_s: Array) -> Array:
    """The profile's integral, over the arrivals up to each time that join this cycle."""
    caught, missed = onset_scores(parameters, time_s, rows.cycle_s)
    joined = (jax.nn.softplus(caught) - jax.nn.softplus(missed)) / LOGISTIC_SD
    seconds = joined * parameters.red_onset_noise_s - parameters.end_lost_time_s
    past = seconds[None] - _edge_times(edges, rows)
    ramp = (jnp.clip(past, -BIN_RAMP_S, BIN_RAMP_S) + BIN_RAMP_S) ** 2 / (4 * BIN_RAMP_S)
    rates = parameters.profile[None] * surge_factors(parameters)
    # A line at the last bin's rate, and a change of slope at each edge.
    weights = jnp.column_stack(
        [rates[:, -1], jnp.diff(rates, prepend=rates[:, -1:], append=rates[:, :1])]
    )
    return (weights @ jnp.vstack([seconds, ramp + jnp.maximum(past - BIN_RAMP_S, 0)])).T


def expected_arrivals(
    parameters: Parameters, edges: Array, rows: Rows
) -> Float[Array, "rows kinds"]:
    """Of all vehicles in each stretch."""
    twice = jax.tree.map(lambda column: jnp.tile(column, 2), rows)
    ends = jnp.concatenate([rows.start_s, rows.end_s])
    start, end = jnp.split(_running_total(parameters, edges, twice, ends), 2)
    rate = parameters.volume_vph / 3600 * parameters.demand[rows.slot]
    return jnp.maximum(end - start, 0) * rate[:, None]


def kind_weights(
    parameters: Parameters, edges: Array, rows: Rows, expected: Array
) -> Float[Array, "rows kinds"]:
    """The log weight of each kind of cycle: its share, and how well it explains the probes."""
    shares = jnp.asarray(KIND_SHARES, expected.dtype)
    bins = len(parameters.profile)
    passed = jnp.sum(_edge_times(edges, rows) <= rows.end_s[None], axis=0)
    in_bin = rows.probe[:, None] & ((passed[:, None] - 1) % bins == jnp.arange(bins)[None])
    excess = (expected - (expected @ shares)[:, None]) * (parameters.penetration * rows.observed)[
        :, None
    ]
    seen = in_bin.astype(expected.dtype) @ jnp.log(surge_factors(parameters)).T
    return rows.opens[:, None] * jnp.log(shares)[None] + seen - excess


def unseen_scale(parameters: Parameters, rows: Rows, expected: Array) -> Float[Array, "rows kinds"]:
    """The mean number of car spaces that fill unseen in a long stretch."""
    # Thinning gamma gaps takes this power.
    unseen = jnp.where(rows.observed, (1 - parameters.penetration) ** parameters.dispersion, 1)
    tiny = jnp.finfo(expected.dtype).tiny ** 0.25  # keeps second derivatives of the log finite
    probe, spaces = spaces_taken(vars(parameters))
    return expected * (unseen * spaces)[:, None] + (rows.after_probe * (probe - 1))[:, None] + tiny


def unseen_counts(parameters: Parameters) -> Float[Array, "3 taps"]:
    """The log odds of each unseen count at a scale of `dispersion`, by the probes at the ends.

    Between two probes, k vehicles make k + 1 gamma gaps. An end that is no arrival cuts a gap,
    and takes off half of the difference from Poisson.
    """
    dispersion = parameters.dispersion
    count = jnp.arange(TAPS, dtype=dispersion.dtype)
    return -gammaln(
        (count[None] + dispersion + (1 - dispersion) * count[:3, None] / 2) / dispersion
    )


def unseen_tilt(
    parameters: Parameters, scale: Array, probes: Array
) -> Float[Array, "2 rows kinds"]:
    """What the scale adds to those, in `POWERS`. The largest log odds are then near zero."""
    dispersion, likeliest = parameters.dispersion, jnp.minimum(scale, TAPS)
    slope = jnp.log(scale / dispersion) / dispersion * (TAPS / 2)
    ends = probes[:, None].astype(scale.dtype) * (1 / dispersion - 1) / 2
    top = likeliest / dispersion * (1 + jnp.log(scale / likeliest))
    top -= ends * jnp.log1p(likeliest / dispersion + ends / 2)
    return jnp.stack([slope - jax.lax.stop_gradient(top), slope])


def unseen_moments(parameters: Parameters, rows: Rows, scale: Array) -> tuple[Array, Array]:
    """The mean and variance of those counts, where the stretch ends with no probe."""
    shift = rows.after_probe[:, None] * (parameters.dispersion - 1) / 2
    return scale - shift * jnp.expm1(-2 * scale), scale * parameters.dispersion


def count_term(
    parameters: Parameters, by_bin: Array, by_slot: Array, seconds: Float[Array, "slots bins"]
) -> Float[Array, ""]:
    """log P(the probes' arrival times) without surges, which `kind_weights` adds."""
    rate = parameters.volume_vph * parameters.penetration / 3600
    expected = rate * parameters.demand @ seconds @ parameters.profile
    shapes = xlogy(by_bin, parameters.profile).sum() + xlogy(by_slot, parameters.demand).sum()
    return by_bin.sum() * jnp.log(rate) + shapes - expected
