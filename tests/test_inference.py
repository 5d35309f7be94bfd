"""The methods against each other and the direct filter, and intervals against their rates."""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import stats

import ptsjax
from ptsjax.fitting.estimate import Estimate
from ptsjax.fitting.heatmap import draw_heatmap
from ptsjax.fitting.job import solve_movement
from ptsjax.inference import importance, nuts
from ptsjax.inference.climbing import differenced_information, exact_information
from ptsjax.inference.curve import fit_curve
from ptsjax.inference.driver import run
from ptsjax.inference.executor import shared_executor
from ptsjax.inference.grid import Surface, grid_posterior
from ptsjax.inference.laplace import find_modes
from ptsjax.inference.posterior import Marginal
from ptsjax.inference.target import Target
from ptsjax.model.stepwise import Steps
from ptsjax.passages.paper import compress_steps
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
        posterior = grid_posterior(Surface(events, curve, 0.0), rng)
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
    problem, solution, _ = run(
        solve_movement(movement, Settings(model="paper", arrivals="uniform"), Estimate("a", "all"))
    )
    heatmap = run(draw_heatmap(run(problem.surface(solution)), problem.most_vps, 300))
    rows, columns = np.nonzero(heatmap.log_likelihood > heatmap.log_likelihood.max() - 10)
    chosen = np.random.default_rng(0).choice(len(rows), 24)
    rows, columns = rows[chosen], columns[chosen]
    with jax.enable_x64(True):
        direct = jax.jit(jax.vmap(ptsjax.log_likelihood, (None, 0, 0)))(
            problem.encoding.events, heatmap.volume_vph[rows], heatmap.penetration[columns]
        )
    np.testing.assert_allclose(heatmap.log_likelihood[rows, columns], direct, atol=0.01, rtol=0)
    spread = np.sqrt(heatmap.posterior.sum(axis=1) @ (heatmap.volume_vph - heatmap.mode[0]) ** 2)
    assert np.sqrt(heatmap.covariance[0, 0]) == pytest.approx(spread, rel=0.1)


@pytest.mark.parametrize("method", ["laplace", "importance", "nuts"])
def test_every_method_agrees_with_the_grid(method, tmp_path):
    expected = helpers.base_results("paper").estimates.row(0, named=True)
    results = ptsjax.estimate(helpers.study(), model="paper", method=method, draws=400)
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


def test_the_calibrated_grid_agrees_with_importance_sampling():
    # One sample's interval ends are only good to a twentieth of its width.
    samples = [helpers.row(helpers.study(), seed=seed) for seed in range(4)]
    expected = {name: np.mean([each[name] for each in samples]) for name in NUMBERS}
    found = helpers.row(helpers.study(), method="grid")
    assert (samples[0]["method"], found["method"], found["status"]) == ("importance", "grid", "ok")
    for name in NUMBERS:
        family = name.split("_")[0]
        assert abs(found[name] - expected[name]) < 0.1 * (
            expected[f"{family}_high"] - expected[f"{family}_low"]
        )


def test_auto_moves_on_when_the_diagnostics_fail(monkeypatch):
    monkeypatch.setattr("ptsjax.fitting.paper.TOLERANCE_NATS", -1.0)
    assert helpers.row(helpers.study(), model="paper")["method"] == "importance"
    monkeypatch.setattr(importance, "LEAST_ESS", 10_000)
    assert helpers.row(helpers.study(), model="paper")["method"] == "nuts"
    forced = ptsjax.estimate(helpers.study(), model="paper", method="importance")
    assert forced.run["movements"][0]["causes"] == ["inference"]
    assert "Pareto k" in forced.estimates["message"].item()


class Known(eqx.Module):
    """Two modes, of masses 0.7 and 0.3, a skewed coordinate, and one whose sign is lost."""

    @property
    def tally(self):
        return self

    def skewed_part(self, point):
        return 3 * point[1] - jnp.exp(point[1])

    def named(self, point):
        return {"volume_vph": jnp.exp(point[0]), "penetration": jax.nn.sigmoid(point[1])}

    def __call__(self, point):
        modes = norm.pdf(point[0], jnp.array([0, 2]), jnp.array([0.2, 0.3])) @ jnp.array([0.7, 0.3])
        mirrored = norm.pdf(point[2], jnp.array([-0.8, 0.8]), 0.5).sum()
        return jnp.log(modes * mirrored) + self.skewed_part(point) - point[3] ** 2


def test_importance_sampling_weighs_modes_skew_and_mirror_images():
    target, rng = Target(Known(), 4, np.array([False, False, True])), np.random.default_rng(0)
    modes = run(find_modes(target, np.array([[0.1, 0, 1], [-0.1, 2, 1], [2.2, 0, 1]])))
    np.testing.assert_allclose(modes.shares, [0.7, 0.3], atol=0.02)
    posteriors = [run(importance.importance_posterior(target, modes, rng)) for _ in range(8)]
    points = np.concatenate([posterior.draws["point"] for posterior in posteriors])
    assert np.mean(points[:, 0] > 1) == pytest.approx(0.3, abs=0.03)
    assert np.exp(points[:, 1]).mean() == pytest.approx(3, rel=0.06)
    assert np.abs(points[:, 2]).mean() == pytest.approx(
        stats.foldnorm(1.6, scale=0.5).mean(), rel=0.06
    )


def test_differences_of_slopes_give_the_information_that_autodiff_does():
    target, point = Target(Known(), 4, np.zeros(3, bool)), np.array([0.0, np.log(3), 1.5])
    exact, differenced = (
        run(measure(target, target.density, point, np.diag([0.2, 0.5, 0.5])))[1]
        for measure in (exact_information, differenced_information)
    )
    np.testing.assert_allclose(np.diag(exact), [25, 3, 4], rtol=0.01)
    np.testing.assert_allclose(differenced, exact, rtol=0.04, atol=1e-6)


def test_r_hat_sees_a_chain_that_is_stuck_at_a_tenth_of_the_spread():
    draws = np.random.default_rng(0).standard_normal((4, 300, 2))
    draws[0, :, 1] *= 0.1
    healthy, stuck = jax.jit(nuts.diagnose)(draws)[0]
    assert healthy < 1.01 and stuck > 1.1


def test_interval_is_the_shortest():
    edges, gamma = np.linspace(0, 30, 3001), stats.gamma(3)
    low, high = Marginal(edges, np.diff(gamma.cdf(edges)), 2.0).interval(0.9)
    assert gamma.cdf(high) - gamma.cdf(low) == pytest.approx(0.9, abs=1e-3)
    assert gamma.pdf(low) == pytest.approx(gamma.pdf(high), rel=0.03)


def test_a_new_length_of_data_reuses_the_compiled_programs():
    from ptsjax.batch.fleet import run_fleet

    executor, counts = shared_executor("auto"), []
    for end, stated in ((14400, {}), (9000, {}), (12000, {"jam_spacing_m": 7.5})):
        run_fleet(helpers.study(end=end, **stated), Settings(), executor)
        counts.append(sum(key[0].__name__ == "descend" for key, _ in executor.programs))
    assert counts[0] == counts[-1] > 0


def test_the_numpyro_example_in_the_docs_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "ptsjax-demo").symlink_to(helpers.ROOT / "ptsjax" / "sample")
    scope = {}
    for block in (helpers.ROOT / "docs" / "api.md").read_text().split("```python\n")[1:]:
        if block.startswith("import jax"):  # the same calls compile far sooner for this model
            scope["fit"] = ptsjax.estimate(scope["study"], model="paper").fit("nb-through")
        exec(block.split("```")[0], scope)
    fit, draws = scope["fit"], scope["sampler"].get_samples()
    assert np.std(draws["penetration"]) < 0.8 * fit.draws["penetration"].std()
    assert np.mean(draws["volume_vph"]) == pytest.approx(720, rel=0.08)
    assert np.isfinite(scope["information"]).all() and scope["information"][0, 0] > 0
