"""Does the forecast come true? Forecast from a short sample, then collect the hours that it asks
for.
"""

import numpy as np

import ptsjax
from benchmarks.harness import Row, arguments, run_pieces, show
from benchmarks.runs import study_of
from benchmarks.scenarios import GPS, paper_scenario
from benchmarks.traffic import traffic
from ptsjax.simulate.probes import sample_probes

CASES = ((720, 2, 4.0), (180, 3, 24.0))
"""Volume, the hours to forecast from, and the target in percent."""


def forecast_runs(volume: int, hours: float, target: float, stretch: int) -> list[Row]:
    scenario = paper_scenario(volume)
    probes = sample_probes(traffic(scenario, stretch), GPS, np.random.default_rng(stretch))
    needed = ptsjax.sufficiency(study_of(probes, scenario, hours), target)[1]["hours_needed"].item()
    row = {"case": f"{volume} veh/h, from {hours} h, target ±{target:g}%", "needed": needed}
    if needed and needed <= scenario.hours:
        found = ptsjax.estimate(study_of(probes, scenario, needed)).estimates.row(0, named=True)
        row |= {
            "reached": 50 * (found["volume_high"] - found["volume_low"]) / found["volume_vph"],
            "within": 100.0 * (abs(found["volume_vph"] / volume - 1) <= target / 100),
        }
    return [row]


if __name__ == "__main__":
    options = arguments(__doc__)
    pieces = (
        [(180, 3, 30.0, 0)]
        if options.small
        else [(*case, stretch) for case in CASES for stretch in range(25)]
    )
    lines = [
        [
            name,
            f"{part['reached'].count()} of {len(part)}",
            f"{part['needed'].median():.1f}",
            f"{part['reached'].mean():.1f}",
            f"{part['reached'].min():.1f}-{part['reached'].max():.1f}",
            f"{part['within'].mean():.0f}",
        ]
        for (name,), part in run_pieces(forecast_runs, pieces, options.workers).group_by(
            "case", maintain_order=True
        )
    ]
    show(
        "The forecast",
        [
            "case",
            "runs that fit in the traffic simulated",
            "median hours asked",
            "mean half-width reached %",
            "range",
            "errors within target %",
        ],
        lines,
    )
