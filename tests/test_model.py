"""The calibrated model's pieces against dense matrices, plain simulation and integration."""

from dataclasses import fields, replace

import jax
import numpy as np
import pytest
from scipy import stats

from ptsjax.fitting.calibrated import make_site
from ptsjax.model import arrivals, density, filter, lanes, observation
from ptsjax.model.parameters import Parameters
from ptsjax.model.priors import BELIEFS, NAMES, make_prior
from ptsjax.model.queue import TAPS
from ptsjax.model.rows import Rows
from ptsjax.movement import Cycles

EDGES, STATES = np.linspace(0, 1, 19), 48
CYCLES = Cycles(*np.array([[0.0], [50], [87], [90]]))


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64(True):
        yield


def parameters(**changes):
    values = {name: BELIEFS[name].centre for name in NAMES[2:]} | {
        "volume_vph": 720,
        "penetration": 0.2,
        "profile": np.ones(18),
        "demand": np.ones(96),
        "heavy_share": 0,
        "lane_shunning": 0,
        "jam_spacing_m": 7.5,
    }
    return Parameters(**{name: np.array(v, float) for name, v in (values | changes).items()})


def rows(count=1, **columns):
    usual = {"live": True, "observed": True, "cycle_s": 90, "green_s": 40, "left_green_s": 400}
    kinds = {"Bool": bool, "Int": int, "Float": float}
    return Rows(
        **{
            field.name: np.full(count, (usual | columns).get(field.name, 0)).astype(
                kinds[field.type.dtype.__name__]
            )
            for field in fields(Rows)
        }
    )


def taps(model, row):
    moves = jax.jit(density.stretches)(model, make_site(2, CYCLES, EDGES, STATES), row)
    return np.asarray(moves.arrivals[0])


def test_evidence_filter_smoother_and_slope_equal_dense_matrices():
    rng, count, length, kinds = np.random.default_rng(0), 300, 4 * filter.BLOCK, 3
    step = np.arange(length)
    live = step < count
    pmf = stats.poisson.pmf(np.arange(TAPS), rng.uniform(0, 5, (length, kinds, 1)))
    moves = filter.Moves(
        np.where(live[:, None, None], pmf, np.eye(1, TAPS)),
        rng.choice([-1, 0, 9, 200], length) * live,
        np.where(live[:, None], rng.uniform(0.3, 1, (length, STATES)), 1),
        (step % 5 == 0) & live,
        (step % 125 == 0) & live,
    )
    initial = np.tile(rng.dirichlet(np.ones(STATES)), (kinds, 1))

    def matrix(index, tilt=1.0):
        dense = np.zeros((kinds, STATES, kinds, STATES))
        for kind, queue in np.ndindex(kinds, STATES):
            after = np.clip(queue + np.arange(TAPS) - moves.served[index], 0, STATES - 1)
            weights = moves.arrivals[index, kind] * tilt ** np.arange(TAPS)
            np.add.at(dense[kind, queue, kind], after, weights)
        dense = dense.sum(axis=0, keepdims=True) + 0 * dense if moves.opens[index] else dense
        if moves.reset[index]:
            dense = np.tensordot(initial[0], dense[0], 1) + 0 * dense
        return (dense * moves.emission[index]).reshape(kinds * STATES, -1)

    past, future = np.eye(1, kinds * STATES)[0], np.ones(kinds * STATES)
    for index in range(260):
        past = past @ matrix(index)
    for index in range(count - 1, 260, -1):
        future = matrix(index) @ future
    total = [np.log(past @ matrix(260, tilt) @ future) for tilt in (1, 1 + 1e-6, 1 - 1e-6)]
    joint = past * (matrix(260) @ future)

    @jax.jit
    def passes(moves):
        def chain(tilt):
            weights = (1 + (tilt - 1) * (step == 260))[:, None, None] ** np.arange(TAPS)[None, None]
            data = moves._replace(arrivals=moves.arrivals * weights)
            return filter.Chain(initial, live, data, lambda block: block)

        value = jax.value_and_grad(lambda tilt: filter.log_evidence(chain(tilt)))(1.0)
        return *value, filter.filtered(chain(1.0))[259], filter.futures(chain(1.0))[259]

    value, slope, filtered, later = passes(moves)
    assert value == pytest.approx(total[0], rel=1e-9)
    assert slope == pytest.approx((total[1] - total[2]) / 2e-6, rel=1e-5)
    np.testing.assert_allclose(filtered.ravel(), past / past.sum(), atol=1e-11)
    smoothed = np.asarray(filtered * later).ravel()
    np.testing.assert_allclose(smoothed / smoothed.sum(), joint / joint.sum(), atol=1e-11)


def test_plain_traffic_gives_poisson_counts():
    found = taps(parameters(), rows(start_s=20, end_s=50, probe=True))
    np.testing.assert_allclose(found[1], stats.poisson.pmf(np.arange(TAPS), 4.8), atol=1e-9)


@pytest.mark.parametrize("dispersion", [0.4, 2.0])
@pytest.mark.parametrize("after_probe", [False, True])
def test_what_a_probe_finds_ahead_equals_a_simulated_gamma_process(dispersion, after_probe):
    rng = np.random.default_rng(0)
    time = np.cumsum(rng.gamma(1 / dispersion, 5 * dispersion, 2_000_000))
    seen = np.flatnonzero(rng.random(len(time)) < 0.2)
    gap = np.diff(time[seen])
    if after_probe:
        ahead = (np.diff(seen) - 1)[np.abs(gap - 30) < 1]
    else:
        ahead = (seen[1:] - np.searchsorted(time, time[seen[1:]] - 30))[gap > 30]
    row = rows(start_s=20, end_s=50, probe=True, after_probe=after_probe)
    pmf, count = taps(parameters(dispersion=dispersion), row)[1], np.arange(TAPS)
    assert pmf @ count == pytest.approx(ahead.mean(), abs=0.1)
    assert pmf @ count**2 - (pmf @ count) ** 2 == pytest.approx(ahead.var(), rel=0.05)


def test_nearly_regular_traffic_keeps_its_narrow_counts():
    row = rows(start_s=0, end_s=70, probe=True, after_probe=True)
    pmf, count = taps(parameters(dispersion=0.1, penetration=0.01), row)[1], np.arange(TAPS)
    assert pmf @ count**2 - (pmf @ count) ** 2 == pytest.approx(0.1 * 14, rel=0.05)


def test_surges_give_the_negative_binomial_that_a_probe_finds():
    weights = taps(parameters(surge_cv=0.4), rows(start_s=20, end_s=50, probe=True, opens=True))
    pmf, count = weights.sum(axis=0) / weights.sum(), np.arange(TAPS)
    # One probe in 30 s, where 1.2 were due, updates the gamma's shape and rate.
    exact = stats.nbinom(0.4**-2 + 1, (0.4**-2 + 1.2) / (0.4**-2 + 1.2 + 4.8))
    assert pmf @ count == pytest.approx(exact.mean(), rel=0.01)
    assert pmf @ count**2 == pytest.approx(exact.moment(2), rel=0.02)


@pytest.mark.parametrize("seed", range(3))
def test_profile_surges_and_demand_keep_the_cycles_mean_count(seed):
    rng = np.random.default_rng(seed)
    model = parameters(
        profile=18 * rng.dirichlet(np.ones(18)),
        demand=np.full(96, 1.5),
        surge_cv=rng.uniform(0, 1),
        platoon_surge=rng.uniform(0, 2),
        end_lost_time_s=rng.uniform(-3, 5),
    )
    cuts = np.concatenate([[-1e3], np.sort(rng.uniform(-5, 95, 6)), [1e3]])
    edges = make_site(2, CYCLES, EDGES, STATES).edges
    expected = jax.jit(arrivals.expected_arrivals)(
        model, edges, rows(7, start_s=cuts[:-1], end_s=cuts[1:])
    )
    assert np.sum(expected @ arrivals.KIND_SHARES) == pytest.approx(18 * 1.5, rel=1e-6)


@pytest.mark.parametrize("paired", [False, True])
def test_what_a_probe_does_in_a_row_is_a_density_with_the_right_mean(paired):
    x, t = (grid.ravel() for grid in np.meshgrid(np.arange(-20, 80, 0.5), np.arange(-5, 35, 0.2)))
    facts = rows(len(x), stopped=True, departed=True, stop_m=x, departure_s=t, delay_s=t + 30)
    facts = replace(facts, paired=np.full(len(x), paired), pair_m=x - 16, pair_s=t - 7)
    queued, _ = jax.jit(observation.row_likelihood, static_argnums=2)(
        parameters(slow_share=0.15), facts, STATES
    )
    mass = np.asarray(queued[3]) * 0.5 * 0.2
    assert mass.sum() == pytest.approx(1, abs=3e-3)
    assert mass @ x == pytest.approx(1 + 3 * 7.5, rel=0.01)


@pytest.mark.parametrize(("count", "disorder"), [(1, 0.2), (2, 0.2), (3, 0.5), (5, 0.1)])
def test_row_table_equals_simulated_lane_choice(count, disorder):
    rng, lengths = np.random.default_rng(0), np.zeros((20_000, count))
    table = jax.jit(lanes.row_table, static_argnums=3)(
        lanes.lane_tables(count), count, disorder, 64
    )
    for ahead in range(60):
        lane = np.argmax(lengths * np.log(disorder) + rng.gumbel(size=lengths.shape), axis=1)
        joined = lengths[np.arange(len(lane)), lane].astype(int)
        np.testing.assert_allclose(
            table[ahead], np.bincount(joined, None, 64) / len(lane), atol=0.025
        )
        lengths[np.arange(len(lane)), lane] += 1


def test_trucks_lengthen_the_queue_by_their_mean_space():
    pmf = taps(
        parameters(heavy_share=0.1, heavy_extra_m=6), rows(start_s=20, end_s=50, probe=True)
    )[1]
    assert 7.5 * pmf @ np.arange(TAPS) == pytest.approx(4.8 * (7.5 + 0.1 * 6), rel=1e-6)


def test_shunned_lanes_lengthen_the_queue_by_their_empty_room():
    pmf = taps(
        parameters(lane_disorder=0.5, lane_shunning=0.4), rows(start_s=20, end_s=50, probe=True)
    )[1]
    assert pmf @ np.arange(TAPS) == pytest.approx(4.8 * np.exp(0.5 * 0.4), rel=1e-6)


def test_the_prior_is_what_its_table_says_and_follows_what_is_stated():
    def draws(stated):
        bases = (np.zeros((18, 0)), np.zeros((96, 0)))
        prior = make_prior(2, stated, np.ones((96, 18)), bases, 32)
        keys = jax.random.split(jax.random.key(0), 20_000)
        return jax.jit(jax.vmap(lambda key: prior.parameters(prior.draw(key))))(keys)

    free, stated = draws({}), draws({"jam_spacing_m": 6.0})
    for name in ("penetration", "jam_spacing_m", "saturation_flow_vphpl", "dispersion"):
        link, centre, sd, _ = BELIEFS[name]
        values = link.inverse(np.asarray(getattr(free, name)))
        assert stats.kstest(values, stats.norm(link.inverse(centre), sd).cdf).pvalue > 1e-3
    np.testing.assert_allclose(stated.jam_spacing_m, 6)
    np.testing.assert_allclose(stated.heavy_share, 0, atol=1e-11)
    np.testing.assert_allclose(stated.lane_shunning, 0, atol=1e-11)
