"""The methods against each other and the direct filter, and intervals against their rates."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from scipy import stats

import ptsjax
from ptsjax.passages.paper import compress_steps
from ptsjax.fitting.estimate import Estimate
from ptsjax.fitting.heatmap import draw_heatmap
from ptsjax.fitting.job import settle_movement
from ptsjax.inference import importance
from ptsjax.inference.curve import fit_curve
from ptsjax.inference.driver import run
from ptsjax.inference.executor import Executor
from ptsjax.inference.grid import Surface, grid_posterior
from ptsjax.inference.posterior import Marginal
from ptsjax.model.stepwise import Steps
from ptsjax.reference import stop_likelihood
from ptsjax.settings import Settings
from tests import helpers

NUMBERS = (
    "volume_vph",
    "volume_low",
    "volume_high",
    "penetration",
    "penetration_low",
    "penetration_high",
)


def draw_from_the_model(rng, arrival=0.2, penetration=0.1, count=7200, warm=450):
    green, arrives = np.arange(count + warm) % 90 >= 54, rng.random(count + warm) < arrival
    walk = np.cumsum(arrives.astype(int) - green)
    queue = walk - np.minimum(np.minimum.accumulate(walk), 0)
    warm_up = np.arange(len(green)) < warm
    probe = arrives & (rng.random(len(green)) < penetration) & ~warm_up
    noise = stop_likelihood(3, 7, 1.0, 0)
    seen = queue[probe] + rng.choice(7, probe.sum(), p=noise) - 3
    emission = np.array([np.ones(32)] + [stop_likelihood(value, 32, 1.0, 1e-9) for value in seen])
    steps = Steps(
        green,
        probe,
        np.zeros(len(green), int),
        warm_up,
        np.arange(len(green)) == 0,
        np.cumsum(probe) * probe,
        emission,
    )
    return compress_steps(steps, 1, 1.0, np.zeros(len(green), bool))[0]


def test_intervals_cover_at_their_nominal_rates_on_the_models_own_data():
    rng, runs = np.random.default_rng(0), 300
    covered = {level: np.zeros(2, int) for level in (0.75, 0.85, 0.95)}
    for _ in range(runs):
        events = draw_from_the_model(rng)
        curve = run(fit_curve(events, np.ones(1), (-2.3, -1.2), 0.999))
        posterior = grid_posterior(Surface(events, curve, 0.0), np.ones(1), rng)
        for level, hits in covered.items():
            for index, (marginal, truth) in enumerate(
                ((posterior.volume_vph, 720), (posterior.penetration, 0.1))
            ):
                low, high = marginal.interval(level)
                hits[index] += low <= truth <= high
    for level, hits in covered.items():
        low, high = stats.binom.interval(0.997, runs, level)
        assert low <= hits.min() and hits.max() <= high


def test_the_curve_finds_a_posterior_far_from_where_it_starts():
    events = draw_from_the_model(np.random.default_rng(1))
    near, far = (
        run(fit_curve(events, np.ones(1), start, 0.999)) for start in ((-2.3, -1.2), (-9, -8))
    )
    assert far.mean == pytest.approx(near.mean, abs=1e-3)
    assert far.sd == pytest.approx(near.sd, rel=1e-2)


@pytest.mark.parametrize("volume", [720, 1380])
def test_heatmap_equals_the_direct_filter_where_there_is_mass(volume):
    scenario = replace(helpers.BASE, volume_vph=volume, length_m=700)
    [movement] = helpers.study(helpers.probes(scenario, binary=True), scenario).load(0)
    solved, _, _ = run(
        settle_movement(movement, Settings(model="paper", arrivals="uniform"), Estimate("a", "all"))
    )
    heatmap = run(draw_heatmap(solved, 300))
    rows, columns = np.nonzero(heatmap.log_likelihood > heatmap.log_likelihood.max() - 10)
    chosen = np.random.default_rng(0).choice(len(rows), 24)
    rows, columns = rows[chosen], columns[chosen]
    with jax.enable_x64(True):
        direct = jax.jit(jax.vmap(ptsjax.log_likelihood, (None, 0, 0)))(
            solved.encoding.events, heatmap.volume_vph[rows], heatmap.penetration[columns]
        )
    np.testing.assert_allclose(heatmap.log_likelihood[rows, columns], direct, atol=0.01, rtol=0)
    spread = np.sqrt(heatmap.posterior.sum(axis=1) @ (heatmap.volume_vph - heatmap.mode[0]) ** 2)
    assert np.sqrt(heatmap.covariance[0, 0]) == pytest.approx(spread, rel=0.1)


@pytest.mark.parametrize("method", ["laplace", "importance", "nuts"])
def test_every_method_agrees_with_the_grid(method, tmp_path):
    expected = helpers.base_results().estimates.row(0, named=True)
    results = ptsjax.estimate(helpers.study(), method=method, draws=400)
    found = results.estimates.row(0, named=True)
    assert (found["method"], found["status"], expected["method"]) == (method, "ok", "grid")
    for name in NUMBERS:
        family = name.split("_")[0]
        assert abs(found[name] - expected[name]) < 0.07 * (
            expected[f"{family}_high"] - expected[f"{family}_low"]
        )
    if method == "nuts":
        import arviz

        results.write(tmp_path, report=False)
        draws = arviz.from_netcdf(tmp_path / "draws" / "a.nc")
        assert draws.posterior["volume_vph"].shape[0] == 4
        assert float(arviz.rhat(draws)["volume_vph"]) < 1.02
        assert not draws.sample_stats["diverging"].any()


def test_auto_moves_on_when_the_diagnostics_fail(monkeypatch):
    monkeypatch.setattr("ptsjax.fitting.solve.TOLERANCE_NATS", -1.0)
    assert helpers.row(helpers.study())["method"] == "importance"
    monkeypatch.setattr(importance, "DRAW_COUNTS", (32,))
    assert helpers.row(helpers.study())["method"] == "nuts"
    forced = helpers.row(helpers.study(), method="importance")
    assert forced["status"] == "warning" and "Pareto k" in forced["message"]


@pytest.mark.parametrize("shape", [0.2, 0.9])
def test_pareto_k_recovers_a_known_tail(shape):
    weights = stats.genpareto.rvs(shape, size=40_000, random_state=0)
    assert importance.smoothed_weights(np.log(weights))[1] == pytest.approx(shape, abs=0.15)


def test_interval_is_the_shortest():
    edges, gamma = np.linspace(0, 30, 3001), stats.gamma(3)
    low, high = Marginal(edges, np.diff(gamma.cdf(edges)), 2.0).interval(0.9)
    assert gamma.cdf(high) - gamma.cdf(low) == pytest.approx(0.9, abs=1e-3)
    assert gamma.pdf(low) == pytest.approx(gamma.pdf(high), rel=0.03)


def test_a_new_length_of_data_reuses_the_compiled_programs():
    from ptsjax.batch.fleet import run_fleet

    executor = Executor("cpu")
    counts = []
    for end in (14400, 13000, 12000):
        run_fleet(helpers.study(end=end), Settings(), executor)
        counts.append(executor.statistics["programs"])
    assert counts[0] == counts[-1] <= 3


def test_the_numpyro_example_in_the_docs_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "ptsjax-demo").symlink_to(helpers.ROOT / "ptsjax" / "sample")
    scope = {}
    for block in (helpers.ROOT / "docs" / "api.md").read_text().split("```python\n")[1:]:
        exec(block.split("```")[0], scope)
    fit, draws = scope["fit"], scope["sampler"].get_samples()
    assert np.std(draws["penetration"]) < 0.8 * fit.draws["penetration"].std()
    assert np.mean(draws["volume_vph"]) == pytest.approx(720, rel=0.08)
    assert np.isfinite(scope["information"]).all() and scope["information"][0, 0] > 0
