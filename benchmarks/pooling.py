"""`--pool` on a district of SUMO movements whose penetrations vary around 10%."""

from dataclasses import replace

import numpy as np
import polars as pl

import ptsjax
from benchmarks.harness import Row, arguments, run_pieces, show
from benchmarks.scenarios import GPS, district
from benchmarks.traffic import traffic
from ptsjax.fitting.pooling import pool
from ptsjax.report.tables import estimates_table
from ptsjax.settings import Settings
from ptsjax.simulate.probes import sample_probes

LIGHT_VPH = 300
SAMPLES = 6


def pooling_runs(spread: int, sample: int, count: int) -> list[Row]:
    rng, scenarios = np.random.default_rng([spread, sample]), district()[:count]
    shares = 0.1 * np.exp(np.sqrt(np.log1p((spread / 100) ** 2)) * rng.standard_normal(count))
    probes = pl.concat(
        sample_probes(traffic(scenario, 0), replace(GPS, penetration=share), rng).with_columns(
            movement=pl.lit(str(index))
        )
        for index, (scenario, share) in enumerate(zip(scenarios, shares, strict=True))
    )
    movements = [
        {"id": str(index), "lanes": 2, "signal": scenario.plan}
        for index, scenario in enumerate(scenarios)
    ]
    alone = ptsjax.estimate(ptsjax.make_study(probes, movements, start=0, end=8 * 3600))._estimates
    together = pool(
        alone, dict.fromkeys((movement["id"] for movement in movements), ""), Settings()
    )
    return [
        {
            "spread": spread,
            "pooled": pooled,
            "light": (truth := scenario.volume_vph) <= LIGHT_VPH,
            "error": 100 * abs(row["volume_vph"] / truth - 1),
            "covered": 100.0 * (row["volume_low"] <= truth <= row["volume_high"]),
            "odd": estimate.details.get("group", {}).get("at_odds", 0) > 0.5,
        }
        for pooled, estimates in ((False, alone), (True, together))
        for scenario, estimate, row in zip(
            scenarios, estimates, estimates_table(estimates).iter_rows(named=True), strict=True
        )
    ]


if __name__ == "__main__":
    options = arguments(__doc__)
    pieces = (
        [(0, 0, 3)]
        if options.small
        else [(spread, sample, 40) for spread in (0, 10, 30) for sample in range(SAMPLES)]
    )
    lines = []
    for (spread,), part in run_pieces(pooling_runs, pieces, options.workers).group_by(
        "spread", maintain_order=True
    ):
        alone, pooled = part.filter(pooled=False), part.filter(pooled=True)
        light = [each.filter("light")["error"].mean() for each in (alone, pooled)]
        lines.append(
            [
                spread,
                f"{light[0]:.1f} / {light[1]:.1f}",
                f"{light[1] / light[0]:.2f}",
                f"{alone['error'].mean():.2f} / {pooled['error'].mean():.2f}",
                f"{alone['covered'].mean():.1f} / {pooled['covered'].mean():.1f}",
                f"{pooled['odd'].sum()} of {len(pooled)}",
            ]
        )
    show(
        "Alone / pooled",
        ["spread %", "light MAPE %", "ratio", "all MAPE %", "coverage %", "flagged"],
        lines,
    )
