"""The default estimate on SUMO scenarios beyond the paper's, and on the real Birmingham probes."""

import tomllib

import numpy as np
import polars as pl

import ptsjax
from benchmarks.harness import Row, arguments, run_pieces, show
from benchmarks.runs import baselines, study_of
from benchmarks.scenarios import ONE_LANE, Case, beyond_the_paper
from benchmarks.traffic import SHARED, traffic
from ptsjax.simulate.probes import sample_probes
from ptsjax.simulate.truth import true_state


def beyond_runs(case: Case, stretch: int, samples: int) -> list[Row]:
    hours = case.hours or case.scenario.hours
    vehicles = traffic(case.scenario, stretch).filter(pl.col("time") < 3600 * hours + 1500)
    arrivals, rows = true_state(vehicles, case.scenario, hours).arrival, []
    for sample in range(samples):
        study = study_of(
            sample_probes(vehicles, case.receiver, np.random.default_rng([stretch, sample])),
            case.scenario,
            hours,
            **dict(case.stated),
        )
        results = ptsjax.estimate(study)
        found, [movement] = results.estimates.row(0, named=True), study.load(0)
        # Replayed arrivals have no rate but their count.
        truth = (
            np.diff(np.searchsorted(np.sort(arrivals), movement.windows)).sum() / movement.hours
            if case.scenario.entries
            else case.scenario.volume_vph
        )
        row = {"case": case.name, "stretch": stretch, "status": found["status"], "covered": 0.0}
        if found["volume_vph"]:
            row |= baselines(movement, results.fit().problem.measured.passages, truth) | {
                "error": 100 * (found["volume_vph"] / truth - 1),
                "covered": 100.0 * (found["volume_low"] <= truth <= found["volume_high"]),
                "half_width": 50 * (found["volume_high"] - found["volume_low"]) / truth,
            }
        rows.append(row)
    return rows


def report(runs: pl.DataFrame) -> None:
    lines = []
    for (name,), part in runs.group_by("case", maintain_order=True):
        error, by_stretch = part["error"], part.group_by("stretch").agg(pl.mean("error"))["error"]
        lines.append(
            [
                name,
                len(part),
                f"{error.mean():+.1f} ±{(by_stretch.std() or 0) / np.sqrt(len(by_stretch)):.1f}",
                f"{part['covered'].mean():.0f}",
                f"{part['half_width'].mean():.1f}",
                f"{error.abs().quantile(0.95, 'linear'):.1f}",
                (part["status"] != "ok").sum(),
                *(
                    f"{part[column].abs().mean():.1f}"
                    for column in ("error", "regression_error", "count_error")
                ),
            ]
        )
    header = [
        "scenario",
        "runs",
        "bias %",
        "coverage %",
        "half-width %",
        "needed %",
        "warned",
        "MAPE %",
        "regression MAPE %",
        "count MAPE %",
    ]
    show("Volume with default settings", header, lines)


def birmingham() -> None:
    path = SHARED / "gm-birmingham" / "study.toml"
    if not path.exists():
        print("Birmingham is skipped: ../shared is absent.")
        return
    keys = tomllib.loads(path.read_text()) | {"trajectories": path.with_name("probes.csv")}
    variants = {
        "defaults": ({}, "calibrated"),
        "`--model paper`": ({}, "paper"),
    }
    columns = ["probes", "volume_vph", "volume_low", "volume_high", "penetration", "status"]
    lines = [
        [
            name,
            *ptsjax.estimate(ptsjax.make_study(**keys | stated), model=model)
            .estimates[columns]
            .row(0),
        ]
        for name, (stated, model) in variants.items()
    ]
    show("Birmingham", ["", *columns], lines)


if __name__ == "__main__":
    options = arguments(__doc__)
    cases = (
        [ONE_LANE]
        if options.small
        else [case for case in beyond_the_paper() if options.only in case.name]
    )
    pieces = []
    for case in cases:
        runs = 2 if options.small else options.runs or case.stretches * case.samples
        stretches = 1 if options.small else min(-(-runs // case.samples), case.stretches)
        pieces += [(case, stretch, -(-runs // stretches)) for stretch in range(stretches)]
    if pieces:
        report(run_pieces(beyond_runs, pieces, options.workers))
    if not options.small and options.only in "birmingham":
        birmingham()
