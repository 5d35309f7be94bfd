"""The paper's model against the NumPy reference and its finite differences."""

from dataclasses import replace

import jax
import numpy as np
import pytest

import ptsjax
from ptsjax.fitting.prepare import pose_problem
from ptsjax.inference.calls import call
from ptsjax.inference.climbing import descend
from ptsjax.inference.driver import run
from ptsjax.inference.target import log_densities
from ptsjax.model.density import chain
from ptsjax.model.filter import log_evidence
from ptsjax.model.paper import point_queues, unseen_rate
from ptsjax.model.stepwise import Steps, stepwise_filter
from ptsjax.passages.facts import measure_movement
from ptsjax.passages.paper import compress_steps
from ptsjax.reference import algorithm_1, stop_likelihood, transition
from ptsjax.settings import Settings
from tests import helpers

STATES, WARM, DAY = 32, 30, 220
likelihood = jax.jit(ptsjax.log_likelihood)


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64(True):
        yield


def random_steps(seed, bins):
    """Two days, each behind a warm-up, with greens of random length."""
    rng = np.random.default_rng(seed)
    count = 2 * DAY
    green = np.repeat(np.arange(count) % 2 == 1, rng.integers(1, 45, count))[:count]
    warm_up = np.arange(count) % DAY < WARM
    probe = (rng.random(count) < 0.05) & ~warm_up
    emission = [np.ones(STATES)] + [
        stop_likelihood(rng.integers(8), STATES, 1.3, 0.02) for _ in range(probe.sum())
    ]
    steps = Steps(
        green,
        probe,
        np.arange(count) // 7 % bins,
        warm_up,
        np.arange(count) % DAY == 0,
        np.cumsum(probe) * probe,
        np.array(emission),
    )
    return steps, rng.uniform(0.05, 0.3, bins), rng.uniform(0.03, 0.6)


def by_reference(steps, arrival, penetration):
    share = np.array(
        [steps.probe[~steps.warm_up & (steps.bin == index)].mean() for index in range(len(arrival))]
    )
    warm_rate = share + (1 - share) * arrival * (1 - penetration) / (1 - arrival * penetration)
    total, filtered = 0.0, []
    for start in (0, DAY):
        queue = np.eye(STATES)[0]
        for step in range(start, start + WARM):
            queue = transition(queue, warm_rate[steps.bin[step]], steps.green[step])
        day = slice(start + WARM, start + DAY)
        stops = {
            step: steps.emission[index]
            for step, index in enumerate(steps.observation[day])
            if index
        }
        value, queues = algorithm_1(
            arrival[steps.bin[day]], penetration, steps.green[day], steps.probe[day], stops, queue
        )
        total, filtered = total + value, [*filtered, *queues]
    return total, np.array(filtered)


def as_events(steps, bins, every_step=False):
    return compress_steps(steps, bins, 1.0, np.full(len(steps.green), every_step))[0]


@pytest.mark.parametrize("bins", [1, 4])
@pytest.mark.parametrize("seed", range(6))
def test_both_scans_equal_the_reference(seed, bins):
    steps, arrival, penetration = random_steps(seed, bins)
    expected, queues = by_reference(steps, arrival, penetration)
    assert likelihood(as_events(steps, bins), 3600 * arrival, penetration) == pytest.approx(
        expected, rel=1e-9
    )
    value, filtered = jax.jit(stepwise_filter)(steps, arrival, penetration)
    assert value == pytest.approx(expected, rel=1e-9)
    np.testing.assert_allclose(filtered[~steps.warm_up], queues, atol=1e-12)


def test_the_event_filter_gives_the_queue_at_every_step_and_keeps_mass_at_the_cap():
    steps, _, penetration = random_steps(0, 1)
    arrival = np.array([0.9])
    events = as_events(steps, 1, every_step=True)
    filtered = np.asarray(jax.jit(point_queues)(events, unseen_rate(arrival, penetration), False))[
        : 2 * DAY
    ]
    np.testing.assert_allclose(
        filtered[~steps.warm_up], by_reference(steps, arrival, penetration)[1], atol=1e-12
    )
    assert filtered[:, -1].max() > 0.1
    np.testing.assert_allclose(filtered.sum(axis=1), 1)


def test_hessian_equals_finite_differences_of_the_reference_under_vmap():
    steps, arrival, penetration = random_steps(3, 1)
    events, point, step = as_events(steps, 1), np.array([arrival[0], penetration]), 1e-4 * np.eye(2)

    def oracle(x):
        return by_reference(steps, x[:1], x[1])[0]

    expected = [
        [
            (
                oracle(point + a + b)
                - oracle(point + a - b)
                - oracle(point - a + b)
                + oracle(point - a - b)
            )
            / 4e-8
            for a in step
        ]
        for b in step
    ]
    plain = jax.jit(
        jax.vmap(jax.hessian(lambda x: ptsjax.log_likelihood(events, 3600 * x[0], x[1])))
    )
    np.testing.assert_allclose(plain(np.stack([point, point]))[1], expected, rtol=1e-4)


def test_forward_backward_gradient_equals_finite_differences_of_the_reference():
    steps, arrival, penetration = random_steps(4, 4)
    events = as_events(steps, 4)
    slope = jax.jit(jax.grad(lambda rates: events.log_likelihood(rates, penetration, 1.0, False)))(
        arrival
    )
    expected = [
        (
            by_reference(steps, arrival + h, penetration)[0]
            - by_reference(steps, arrival - h, penetration)[0]
        )
        / 2e-6
        for h in 1e-6 * np.eye(4)
    ]
    np.testing.assert_allclose(slope, expected, rtol=1e-6)


def test_impossible_data_and_parameters_give_minus_infinity():
    events = as_events(random_steps(0, 1)[0], 1)
    assert likelihood(events, np.array([4000.0]), 0.1) == -np.inf
    assert likelihood(events, np.array([700.0]), 1.5) == -np.inf
    emission = events.emission.copy()
    emission[2] = 0
    assert likelihood(events.changed(emission=emission), np.array([700.0]), 0.1) == -np.inf


@pytest.mark.parametrize("model", ["paper", "calibrated"])
def test_float32_keeps_differences_within_a_hundredth_of_a_nat(model):
    events = helpers.base_results(model).fit().events
    points = (np.linspace(690, 750, 9), np.linspace(0.105, 0.095, 9))
    both = jax.jit(jax.vmap(ptsjax.log_likelihood, (None, 0, 0)))
    exact = np.asarray(both(events, *points))
    with jax.enable_x64(False):
        single = np.asarray(both(events, *points))
    assert single.dtype == np.float32
    assert np.abs((single - single[4]) - (exact - exact[4])).max() < 0.01


@pytest.mark.parametrize("by_slot", [False, True])
def test_looking_moves_up_in_tables_equals_computing_each(by_slot):
    surging = replace(helpers.BASE, volume_vph=400, demand=(0.4, 1.6, 0.4))
    [movement] = helpers.study(scenario=surging if by_slot else helpers.BASE).load(0)
    density = run(pose_problem(movement, measure_movement(movement), Settings())).density
    prior, tables = density.tally.prior, density.tables
    assert prior.demand_basis.any() == by_slot
    assert tables.stretches.live.sum() < density.rows.live.sum()
    point, step = np.random.default_rng(0).normal(0, 0.2, (2, len(prior.even)))
    found = run(call(log_densities, density, np.tile(point, (32, 1))))[0]
    slope = run(
        call(descend, density, np.tile(point, (len(point) + 1, 1)), np.int32(1), np.diag(0 * point))
    )[2][0]
    expected = [float(plain_density(density, point + size * step)) for size in (0, 1e-5, -1e-5)]
    assert found == pytest.approx(expected[0], abs=2e-3)
    assert -slope @ step == pytest.approx((expected[1] - expected[2]) / 2e-5, rel=1e-3)


@jax.jit
def plain_density(density, point):
    parameters = density.tally.prior.parameters(point)
    return density.tally(point) + log_evidence(chain(parameters, density.site, density.rows))
