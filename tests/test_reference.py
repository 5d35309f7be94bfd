"""The NumPy reference against enumeration of every arrival sequence."""

import itertools

import numpy as np
import pytest

from ptsjax.reference import algorithm_1, stop_likelihood


def enumerate_paths(arrival, penetration, green, probe, stops, initial):
    total, last = 0.0, np.zeros(len(initial))
    for first, arrivals in itertools.product(
        range(len(initial)), itertools.product((0, 1), repeat=len(green))
    ):
        chance, queue = initial[first], first
        for step, arrived in enumerate(arrivals):
            chance *= arrival[step] if arrived else 1 - arrival[step]
            chance *= (
                (penetration if probe[step] else 1 - penetration) if arrived else not probe[step]
            )
            queue = min(max(queue + arrived - green[step], 0), len(initial) - 1)
            chance *= stops[step][queue] if step in stops else 1
        total += chance
        last[queue] += chance
    return np.log(total), last / total


@pytest.mark.parametrize("seed", range(10))
def test_reference_equals_enumeration(seed):
    rng = np.random.default_rng(seed)
    probe = rng.random(7) < 0.35
    stops = {step: stop_likelihood(rng.integers(4), 4, 0.8, 0.05) for step in np.flatnonzero(probe)}
    case = (
        rng.uniform(0.05, 0.9, 7),
        rng.uniform(0.05, 0.9),
        rng.random(7) < 0.4,
        probe,
        stops,
        rng.dirichlet(np.ones(4)),
    )
    value, filtered = algorithm_1(*case)
    expected, last = enumerate_paths(*case)
    assert value == pytest.approx(expected, rel=1e-12)
    np.testing.assert_allclose(filtered[-1], last, atol=1e-13)


def test_a_stray_stop_is_unlikely_but_possible():
    kernel = stop_likelihood(20, 40, 1.0, 0.01)
    assert kernel[0] == pytest.approx(0.01 / 50)
    assert kernel[17:24].sum() == pytest.approx(0.99 + 7 * 0.01 / 50)
