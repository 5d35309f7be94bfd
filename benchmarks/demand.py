"""Hourly volumes on five SUMO days with two peaks: `--demand`, against each hour alone."""

from dataclasses import replace

import numpy as np
import polars as pl

import ptsjax
from benchmarks.harness import Row, arguments, run_pieces, show
from benchmarks.runs import study_of
from benchmarks.scenarios import GPS, two_peak_day
from benchmarks.traffic import traffic
from ptsjax.simulate.probes import sample_probes
from ptsjax.simulate.scenario import Scenario

DAYS, WEEKS, SAMPLES = 5, 3, 5


def demand_runs(scenario: Scenario, days: int, week: int, sample: int) -> list[Row]:
    rng, hours = np.random.default_rng([week, sample]), int(scenario.hours)
    probes = pl.concat(
        sample_probes(traffic(scenario, days * week + day), GPS, rng).with_columns(
            pl.col("time") + 86400 * day
        )
        for day in range(days)
    )
    whole, hourly = (
        [{"name": "day", "end": f"{hours}:00"}],
        [
            {"name": str(hour), "start": f"{hour}:00", "end": f"{hour + 1}:00"}
            for hour in range(hours)
        ],
    )
    smooth = ptsjax.estimate(
        study_of(probes, scenario, 24 * days, period=whole), demand=True
    ).volumes
    alone = ptsjax.estimate(study_of(probes, scenario, 24 * days, period=hourly)).estimates
    tables = {
        "each hour alone": alone,
        "--demand, hours": smooth.filter(minutes=60),
        "--demand, quarter-hours": smooth.filter(minutes=15),
    }
    rows = []
    for name, table in tables.items():
        truth = scenario.demand_vph(np.arange(3600.0 * hours)).reshape(len(table), -1).mean(axis=1)
        estimate, low, high = (
            table[column].to_numpy() for column in ("volume_vph", "volume_low", "volume_high")
        )
        rows.append(
            {
                "method": name,
                "mape": 100 * np.nanmean(np.abs(estimate / truth - 1)),
                "covered": 100 * np.mean((low <= truth) & (truth <= high)),
                "half_width": 50 * np.nanmean((high - low) / truth),
            }
        )
    return rows


if __name__ == "__main__":
    options = arguments(__doc__)
    day = two_peak_day()
    pieces = (
        [(replace(day, volume_vph=480, hours=2, demand=(0.5, 1)), 2, 0, 0)]
        if options.small
        else [(day, DAYS, week, sample) for week in range(WEEKS) for sample in range(SAMPLES)]
    )
    means = (
        run_pieces(demand_runs, pieces, options.workers)
        .group_by("method", maintain_order=True)
        .mean()
    )
    show(
        "Volume over the day",
        ["method", "MAPE %", "coverage %", "half-width %"],
        [[name, *(f"{value:.1f}" for value in values)] for name, *values in means.rows()],
    )
