"""Gradients and NUTS at the size of the paper's case study: 25 h, 18 bins and penetration."""

import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS

import ptsjax
from benchmarks import peers
from benchmarks.harness import arguments, show
from benchmarks.runs import study_of
from benchmarks.speed import probes_for
from benchmarks.timing import cold_and_warm, seconds, time_python
from ptsjax.inputs.study import Study
from ptsjax.model.stepwise import Steps, stepwise_filter
from ptsjax.simulate.scenario import Scenario

PEER_DRAWS = 1000
"""numpyro's usual warm-up, and its usual number of draws."""


def case_study(hours: int) -> Study:
    scenario = Scenario(hours=16) if hours > 1 else Scenario(hours=1)
    return study_of(probes_for(hours, scenario), scenario, hours)


def tuned_gradient(hours: int) -> tuple[Steps, object]:
    encoding = peers.paper_encoding(case_study(hours).load(0)[0], "piecewise")
    gradient = jax.jit(
        jax.value_and_grad(lambda x, events: events.log_likelihood(x[:-1], x[-1], 1.0, False))
    )
    return encoding.steps, lambda x: gradient(x, encoding.events)


def compare_gradients(hours: int) -> tuple[Steps, float]:
    steps, tuned = tuned_gradient(hours)
    point = np.append(np.linspace(0.17, 0.23, 18), 0.1)
    plain = jax.jit(jax.value_and_grad(lambda x, steps: stepwise_filter(steps, x[:-1], x[-1])[0]))
    ways = {
        "autodiff through the plain scan": lambda: plain(point, steps)[1],
        "Numba forward-backward": lambda: peers.numba_gradient(steps, point[:-1], point[-1]),
        "ptsjax": lambda: tuned(point)[1],
    }
    times = {name: cold_and_warm(function) for name, function in ways.items()}
    for function in ways.values():
        np.testing.assert_allclose(function(), ways["ptsjax"](), rtol=1e-6, atol=1e-6)
    slowest = times["autodiff through the plain scan"][1]
    show(
        "Value and gradient",
        ["way", "cold, s", "warm, ms", "times faster"],
        [
            [name, f"{cold:.1f}", f"{1e3 * warm:.1f}", f"{slowest / warm:.1f}"]
            for name, (cold, warm) in times.items()
        ],
    )
    return steps, slowest


def peer_ess_per_second(events: object, gradient_s: float) -> float:
    """numpyro's default NUTS takes the same path whichever code computes the gradient.

    So it runs on the quick gradient, and is charged the plain scan's time for each leapfrog.
    """

    def model() -> None:
        arrival = numpyro.sample("arrival", dist.Uniform(0, 1).expand([18]))
        numpyro.deterministic("volume", arrival.mean())
        share = numpyro.sample("penetration", dist.Uniform(0, 1))
        numpyro.factor("probes", events.log_likelihood(arrival, jnp.asarray(share), 1.0, False))

    sampler = MCMC(NUTS(model), num_warmup=PEER_DRAWS, num_samples=PEER_DRAWS, progress_bar=False)
    sampler.warmup(jax.random.key(0), extra_fields=("num_steps",), collect_warmup=True)
    leapfrogs = sampler.get_extra_fields()["num_steps"].sum()
    sampler.run(jax.random.key(1), extra_fields=("num_steps",))
    leapfrogs += sampler.get_extra_fields()["num_steps"].sum()
    ess = effective_sample_size(np.asarray(sampler.get_samples()["volume"])[None])
    print(f"numpyro: {leapfrogs:,} leapfrogs for an ESS of {ess:.0f}")
    return float(ess / (leapfrogs * gradient_s))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    if sys.argv[1:] == ["memory"]:
        sys.exit(not np.isfinite(tuned_gradient(250)[1](np.append(np.full(18, 0.2), 0.1))[1]).all())
    options = arguments(__doc__)
    _, plain_s = compare_gradients(1 if options.small else 25)
    if not options.small:
        study, began = case_study(25), time.perf_counter()
        results = ptsjax.estimate(study, model="paper", arrivals="piecewise", method="nuts")
        cold, ess = time.perf_counter() - began, results.run["movements"][0]["diagnostics"]["ess"]
        warm = seconds(
            lambda: ptsjax.estimate(study, model="paper", arrivals="piecewise", method="nuts")
        )
        peer = peer_ess_per_second(results.fit().events, plain_s)
        lines = [
            [
                "effective samples of volume a second: numpyro's default on the plain scan",
                f"{peer:.3f}",
            ],
            ["ptsjax, warm", f"{ess / warm:.1f} ({ess / warm / peer:.0f} x)"],
            ["ptsjax, first call", f"{ess / cold:.1f} ({ess / cold / peer:.0f} x)"],
            [
                "peak memory for a gradient at 250 h",
                f"{time_python('-m', 'benchmarks.nuts_speed', 'memory').peak_gib:.2f} GiB",
            ],
        ]
        show("NUTS", ["measure", "value"], lines)
