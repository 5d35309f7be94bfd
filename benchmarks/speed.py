"""One movement: the tuned path beside its peers, on 8 h of the paper's scenario."""

from dataclasses import replace
from functools import partial

import jax
import numpy as np
import polars as pl

import ptsjax
from benchmarks import peers
from benchmarks.harness import arguments, show
from benchmarks.runs import study_of
from benchmarks.scenarios import GPS, paper_scenario
from benchmarks.timing import cold_and_warm, seconds
from benchmarks.traffic import traffic
from ptsjax.fitting.heatmap import draw_heatmap
from ptsjax.fitting.paper import PaperProblem
from ptsjax.fitting.prepare import pose_problem
from ptsjax.inference.calls import Job
from ptsjax.inference.driver import run
from ptsjax.inference.executor import shared_executor
from ptsjax.model.stepwise import stepwise_filter
from ptsjax.passages.facts import measure_movement
from ptsjax.settings import Settings
from ptsjax.simulate.probes import sample_probes
from ptsjax.simulate.scenario import Scenario

SETTINGS = Settings(model="paper", arrivals="uniform")


def probes_for(hours: int, scenario: Scenario) -> pl.DataFrame:
    """Stretches end to end. Each is a whole number of cycles."""
    length, rng = scenario.duration_s, np.random.default_rng(0)
    parts = [
        sample_probes(traffic(scenario, stretch), GPS, rng)
        .filter((pl.min("time").over("vehicle_id") + 18).is_between(0, length))
        .with_columns(pl.col("time") + stretch * length, pl.col("vehicle_id") + stretch * 100_000)
        for stretch in range(int(np.ceil(hours * 3600 / length)))
    ]
    return pl.concat(parts).filter(pl.col("time") < 3600 * hours + 300)


def posed(hours: int, scenario: Scenario) -> PaperProblem:
    [movement] = study_of(probes_for(hours, scenario), scenario, hours).load(0)
    return run(pose_problem(movement, measure_movement(movement), SETTINGS))


def posterior(problem: PaperProblem) -> Job[object]:
    """On a copy, so that the time includes the encoding."""
    return (yield from replace(problem).solve(SETTINGS, np.random.default_rng(0), False))


def heatmap(problem: PaperProblem, size: int) -> Job[object]:
    return (
        yield from draw_heatmap((yield from replace(problem).surface()), problem.most_vps, size)
    )


def compare_peers(problem: PaperProblem, small: bool) -> float:
    """Prints each way's time for one likelihood, and returns the Numba loop's."""
    encoding = problem.encode()
    steps, arrival, share = (
        encoding.steps,
        np.linspace(0.18, 0.22, 16 if small else 1000),
        np.full(16 if small else 1000, 0.1),
    )
    plain = jax.jit(jax.vmap(lambda a, p: stepwise_filter(steps, a[None], p)[0]))
    dense, events = (
        jax.jit(jax.vmap(peers.dynamax_filter(steps))),
        jax.jit(jax.vmap(partial(ptsjax.log_likelihood, encoding.events))),
    )
    ways = {
        "NumPy reference": (1, lambda: np.array([peers.numpy_reference(steps, arrival[0], 0.1)])),
        "dynamax `hmm_filter`, vmapped": (8, lambda: dense(arrival[:8], share[:8])),
        "plain `vmap(scan)`": (len(arrival[:64]), lambda: plain(arrival[:64], share[:64])),
        "threaded Numba loop": (len(arrival), lambda: peers.numba_loop(steps, arrival, share)),
        "ptsjax event scan, one core": (16, lambda: events(3600 * arrival[:16], share[:16])),
    }
    lines, each = [], {}
    for name, (count, function) in ways.items():
        cold, warm = cold_and_warm(function, 3)
        each[name] = warm / count
        lines.append([name, count, f"{cold:.2f}", f"{1e3 * each[name]:.3g}"])
    np.testing.assert_allclose(
        [float(function()[0]) for _, function in ways.values()],
        peers.numpy_reference(steps, arrival[0], 0.1),
        rtol=1e-8,
    )
    show(
        f"One likelihood, {problem.states} queue states, {jax.default_backend()}",
        ["way", "points timed", "cold call, s", "warm, ms a point"],
        lines,
    )
    return each["threaded Numba loop"]


if __name__ == "__main__":
    options = arguments(__doc__)
    jax.config.update("jax_enable_x64", True)
    scenario = replace(paper_scenario(720), hours=1) if options.small else paper_scenario(720)
    hours, size = (1, 50) if options.small else (8, 1000)
    problem = posed(hours, scenario)
    whole = cold_and_warm(lambda: run(posterior(problem)), 15)[1]
    numba = compare_peers(problem, options.small)
    drawn = seconds(lambda: run(heatmap(problem, size)), 5)
    grid = run(heatmap(problem, size))
    rows, columns = np.nonzero(grid.log_likelihood > grid.log_likelihood.max() - 12)
    chosen = np.random.default_rng(0).choice(len(rows), 1000)
    direct = peers.numba_loop(
        problem.encode().steps,
        grid.volume_vph[rows[chosen]] / 3600,
        grid.penetration[columns[chosen]],
    )
    error = np.abs(direct - grid.log_likelihood[rows[chosen], columns[chosen]]).max()
    lines = [
        [
            "whole posterior, warm",
            f"{1e3 * whole:.0f} ms",
            f"{1000 * numba / whole:.1f} x 1,000 Numba passes",
        ],
        [
            f"{size} x {size} heatmap, warm",
            f"{1e3 * drawn:.0f} ms",
            f"{size**2 * numba / drawn:,.0f} x the Numba loop, within {error:.1g} nats",
        ],
    ]
    if not options.small:
        longer = posed(10 * hours, scenario)
        lines.append(
            [
                "ten times the hours, warm",
                f"{1e3 * (long := cold_and_warm(lambda: run(posterior(longer)))[1]):.0f} ms",
                f"{long / whole:.1f} x the time",
            ]
        )
        before = shared_executor().statistics["programs"]
        for other in range(4, 12):
            run(posterior(posed(other, scenario)))
        lines.append(
            [
                "eight other lengths, 4 to 11 h",
                "",
                f"{shared_executor().statistics['programs'] - before:.0f} new programs",
            ]
        )
    show(
        "The tuned path. The Numba loop is extrapolated from the points timed.",
        ["job", "time", "ratio"],
        lines,
    )
