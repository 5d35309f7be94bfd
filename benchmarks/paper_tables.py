"""The paper's Tables 1 and 2 in SUMO: published, --model paper and --model calibrated."""

from dataclasses import replace

import numpy as np
import polars as pl

from benchmarks.harness import Row, arguments, run_pieces, show
from benchmarks.published import PUBLISHED, TABLE_1, TABLE_2
from benchmarks.runs import LEVELS, MODELS, movement_of, score
from benchmarks.scenarios import GPS, paper_scenario
from benchmarks.traffic import traffic
from ptsjax.simulate.probes import sample_probes

STRETCHES, SAMPLES = 100, 5
Cell = tuple[int, int, int]
"""Volume in veh/h, penetration in percent, and hours."""


def table_runs(cells: tuple[Cell, ...], stretch: int, samples: int) -> list[Row]:
    """All the cells of one volume, on one stretch of traffic."""
    scenario, rows = paper_scenario(cells[0][0]), []
    vehicles = traffic(scenario, stretch)
    for volume, percent, hours in cells:
        part = vehicles.filter(pl.col("time") < 3600 * hours + 300)
        for sample in range(samples):
            probes = sample_probes(
                part,
                replace(GPS, penetration=percent / 100),
                np.random.default_rng([volume, percent, hours, stretch, sample]),
            )
            movement = movement_of(probes, scenario, hours)
            labels = {"volume": volume, "percent": percent, "hours": hours, "stretch": stretch}
            rows += [labels | row for row in score(movement, volume, percent / 100)]
    return rows


def _mean(runs: pl.DataFrame, value: pl.Expr) -> tuple[float, float]:
    """With its Monte Carlo error. Runs that share a stretch are not independent, so stretches
    count.
    """
    means = runs.group_by("stretch").agg(mean=value.mean())["mean"]
    return means.mean(), (means.std() or 0) / np.sqrt(len(means))


def _cell(runs: pl.DataFrame, cell: Cell, model: str) -> pl.DataFrame:
    return runs.filter(volume=cell[0], percent=cell[1], hours=cell[2], model=model)


def _figures(runs: pl.DataFrame, name: str) -> list[tuple[float, float]]:
    """MAPE, width and coverage, in the paper's units. A run without an estimate does not cover."""
    width = pl.col(f"{name}_width_95") * (100 if name == "penetration" else 1)
    return [
        _mean(runs, value)
        for value in (
            pl.col(f"{name}_error").abs(),
            width,
            pl.col(f"{name}_covered_95").fill_null(0),
        )
    ]


def report(runs: pl.DataFrame, cells: list[Cell]) -> None:
    ratios = []
    for name in ("volume", "penetration"):
        lines = []
        for cell in cells:
            published = PUBLISHED[cell][name]
            paper, ours = (_figures(_cell(runs, cell, model), name) for model in MODELS)
            ratios.append([ours[0][0] / published[0], ours[1][0] / published[1], ours[2][0]])
            digits = (1, 0 if name == "volume" else 1, 1)
            lines.append(
                [
                    *cell,
                    *(
                        f"{theirs:.{digit}f} / {first[0]:.{digit}f} / **{second[0]:.{digit}f}** "
                        f"±{second[1]:.1f}"
                        for theirs, first, second, digit in zip(
                            published, paper, ours, digits, strict=True
                        )
                    ),
                ]
            )
        unit = "veh/h" if name == "volume" else "points"
        show(
            f"{name.capitalize()}: published / paper / **calibrated** ± Monte Carlo error",
            ["veh/h", "% probes", "h", "MAPE %", f"95% width, {unit}", "95% coverage %"],
            lines,
        )
    mape, width, coverage = np.array(ratios).T
    ours = runs.filter(model="calibrated")
    lines = [
        ["95% coverage, lowest and highest cell", f"{coverage.min():.1f}, {coverage.max():.1f}"],
        ["MAPE over the published, mean and worst cell", f"{mape.mean():.2f}, {mape.max():.2f}"],
        ["width over the published, mean and worst cell", f"{width.mean():.2f}, {width.max():.2f}"],
        *(
            [
                f"{level}% coverage, mean for volume and penetration",
                f"{ours[f'volume_covered_{level}'].mean():.1f}, "
                f"{ours[f'penetration_covered_{level}'].mean():.1f}",
            ]
            for level in LEVELS
        ),
        [
            "runs in each cell; runs without an estimate",
            f"{len(ours) // len(cells)}; {ours['failed'].sum()}",
        ],
    ]
    show("Summary of the calibrated model", ["measure", "value"], lines)
    levels = [
        [
            cell[2],
            *(
                " / ".join(
                    f"{_cell(runs, cell, model)[f'{name}_covered_{level}'].mean():.0f}"
                    for model in MODELS
                )
                for name in ("volume", "penetration")
                for level in LEVELS[:2]
            ),
            *(
                " / ".join(
                    f"{_cell(runs, cell, model)[f'volume_width_{level}'].mean():.0f}"
                    for model in MODELS
                )
                for level in LEVELS[:2]
            ),
        ]
        for cell in cells
        if cell in TABLE_1
    ]
    show(
        "Table 1 at 75% and 85%: paper / calibrated",
        [
            "h",
            "volume 75",
            "volume 85",
            "penetration 75",
            "penetration 85",
            "width 75, veh/h",
            "width 85, veh/h",
        ],
        levels,
    )
    methods = {
        "calibrated": (ours, "volume"),
        "paper": (runs.filter(model="paper"), "volume"),
        "stop regression": (ours, "regression"),
        "count over 9%": (ours, "count"),
    }
    lines = [
        [
            label,
            *(
                f"{part[f'{name}_error'].abs().mean():.1f}"
                for _, part in sorted(table.group_by("percent"), key=lambda group: group[0])
            ),
        ]
        for label, (table, name) in methods.items()
    ]
    show(
        "Volume MAPE % on the same runs, by penetration",
        ["method", *(f"{percent}%" for percent in sorted(set(runs["percent"])))],
        lines,
    )


if __name__ == "__main__":
    options = arguments(__doc__)
    cells = [(180, 25, 8)] if options.small else list(dict.fromkeys([*TABLE_1, *TABLE_2]))
    stretches, samples = (2, 2) if options.small else (STRETCHES, SAMPLES)
    if options.runs:
        stretches, samples = options.runs, 1
    by_volume = [
        tuple(cell for cell in cells if cell[0] == volume)
        for volume in sorted({cell[0] for cell in cells})
    ]
    pieces = [(group, stretch, samples) for stretch in range(stretches) for group in by_volume]
    report(run_pieces(table_runs, pieces, options.workers), cells)
