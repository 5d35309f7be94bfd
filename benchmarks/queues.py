"""The queue at each start of green against penetration and volume, and the performance measures."""

from dataclasses import replace

import numpy as np
import polars as pl

import ptsjax
from benchmarks.harness import Row, arguments, run_pieces, show
from benchmarks.runs import study_of
from benchmarks.scenarios import GPS, paper_scenario
from benchmarks.traffic import capacity_vph, traffic
from ptsjax.fitting.queues import summarise_queues
from ptsjax.inference.driver import run
from ptsjax.simulate.probes import sample_probes
from ptsjax.simulate.scenario import Scenario
from ptsjax.simulate.truth import true_state

PERCENTS = (5, 10, 25, 50, 100)
STRETCHES = 10
"""Of 8 h: 3,200 cycles for each point, where the paper has 3,000."""


def _errors(pmf: np.ndarray, truth: np.ndarray) -> Row:
    mean, low, high = summarise_queues(pmf, 0.95)
    queued = truth > 0  # a percentage of no queue is undefined
    return {
        "mape": 100 * np.mean(np.abs(mean - truth)[queued] / truth[queued]),
        "covered": 100 * np.mean((low <= truth) & (truth <= high)),
    }


def queue_runs(volume: int, stretch: int, percents: tuple[int, ...], capacity: float) -> list[Row]:
    scenario = paper_scenario(volume)
    vehicles = traffic(scenario, stretch).filter(pl.col("time") < 8 * 3600 + 300)
    truth, rows = true_state(vehicles, scenario, 8), []
    measures = truth.measures | {"volume_to_capacity": len(truth.arrival) / 8 / capacity}
    for percent in percents:
        results = ptsjax.estimate(
            study_of(
                sample_probes(
                    vehicles,
                    replace(GPS, penetration=percent / 100),
                    np.random.default_rng([stretch, percent]),
                ),
                scenario,
                8,
            )
        )
        fit, labels = results.fit(), {"volume": volume, "percent": percent}
        rows += [
            labels
            | {"kind": kind}
            | _errors(fit.queues(truth.greens, kind == "smoother").point, truth.queue)
            for kind in ("filter", "smoother")
        ]
        if percent == 10:
            rows += [
                labels
                | {
                    "measure": name,
                    "estimate": estimate,
                    "truth": measures[name],
                    "covered": 100.0 * (low <= measures[name] <= high),
                    "half_width": (high - low) / 2,
                }
                for name, estimate, low, high in results.measures.drop("movement", "period").rows()
                if name in measures
            ]
            blind = fit.problem.queues(fit.estimate.arrays["nodes"][1:2], truth.greens, False, True)
            prior = run(blind)[0][0]
            rows += [
                {"volume": volume, "percent": 0, "kind": kind} | _errors(prior, truth.queue)
                for kind in ("filter", "smoother")
            ]
    return rows


def report(runs: pl.DataFrame) -> None:
    queues, percents = runs.drop_nulls("kind"), sorted(set(runs["percent"]))
    lines = [
        [
            volume,
            kind,
            *(
                f"{(cell := part.filter(percent=percent))['mape'].mean():.1f} "
                f"({cell['covered'].mean():.0f})"
                for percent in percents
            ),
        ]
        for (volume, kind), part in queues.group_by("volume", "kind", maintain_order=True)
    ]
    show(
        "Queue MAPE % (coverage % of the 95% interval)",
        ["veh/h", "", *(f"{percent}% probes" for percent in percents)],
        lines,
    )
    lines = [
        [
            name,
            len(part),
            f"{part['truth'].mean():.3g}",
            f"{part['estimate'].mean():.3g}",
            f"{part['half_width'].mean():.2g}",
            f"{part['covered'].mean():.0f}",
        ]
        for (name,), part in runs.drop_nulls("measure").group_by("measure", maintain_order=True)
    ]
    show(
        "Measures at 10% probes, over all volumes",
        ["measure", "runs", "mean truth", "mean estimate", "half-width", "coverage %"],
        lines,
    )


if __name__ == "__main__":
    options = arguments(__doc__)
    pieces = (
        [(180, 0, (10,), 1600)]
        if options.small
        else [
            (volume, stretch, PERCENTS, capacity_vph(Scenario(length_m=600)))
            for volume in (180, 360, 540, 720)
            for stretch in range(options.runs or STRETCHES)
        ]
    )
    report(run_pieces(queue_runs, pieces, options.workers))
