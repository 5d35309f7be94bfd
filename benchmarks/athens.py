"""Real vehicles with true counts: probes thinned from the pNEUMA drone tracks of Athens."""

from dataclasses import replace

import numpy as np
import polars as pl

import ptsjax
from benchmarks.harness import Row, arguments, run_pieces, show
from benchmarks.scenarios import GPS
from benchmarks.traffic import SHARED
from ptsjax.inputs.study import Study
from ptsjax.simulate.probes import sample_probes

FOLDER = SHARED / "athens"
RECEIVER = replace(GPS, penetration=0.2)
DRAWS = 4


def athens_study(names: list[str], draw: int) -> Study:
    lanes = dict(pl.read_csv(FOLDER / "truth.csv").select("movement", "lanes").rows())
    vehicles = (
        pl.read_parquet(FOLDER / "vehicles.parquet")
        .filter(pl.col("movement").is_in(names))
        .sort("vehicle_id", "time")
        .select("movement", pl.col("vehicle_id").rle_id(), "time", "distance", "speed")
    )
    signal = {"file": str(FOLDER / "signal.csv")}
    return ptsjax.make_study(
        sample_probes(vehicles, RECEIVER, np.random.default_rng(draw)),
        [{"id": name, "lanes": lanes[name], "signal": signal} for name in names],
        start=0,
        end=4 * 3600,
    )


def athens_runs(name: str, draw: int) -> list[Row]:
    """An approach without a volume counts as 100% wrong, and as a miss."""
    truth = pl.read_csv(FOLDER / "truth.csv").filter(movement=name)["true_vph"].item()
    found = ptsjax.estimate(athens_study([name], draw)).estimates.row(0, named=True)
    volume, low, high = (found[f"volume_{part}"] or 0 for part in ("vph", "low", "high"))
    return [
        found
        | {
            "truth": truth,
            "error": 100 * (volume / truth - 1),
            "covered": 100.0 * (low <= truth <= high),
            "half_width": 50 * (high - low) / truth,
        }
    ]


if __name__ == "__main__":
    options = arguments(__doc__)
    if not FOLDER.exists():
        raise SystemExit("Athens is skipped: ../shared is absent.")
    names = pl.read_csv(FOLDER / "truth.csv")["movement"].to_list()[: 1 if options.small else None]
    pieces = [
        (name, draw)
        for draw in range(1 if options.small else options.runs or DRAWS)
        for name in names
    ]
    runs = run_pieces(athens_runs, pieces, options.workers)
    parts = {"all": runs, "`ok`": runs.filter(status="ok")}
    parts |= {name: runs.filter(movement=name) for name in names}
    show(
        "Volume with default settings",
        ["rows", "runs", "`ok`", "bias %", "MAPE %", "coverage %", "half-width %"],
        [
            [
                label,
                len(part),
                (part["status"] == "ok").sum(),
                f"{part['error'].mean():+.0f}",
                *(f"{part[name].abs().mean():.0f}" for name in ("error", "covered", "half_width")),
            ]
            for label, part in parts.items()
            if len(part)
        ],
    )
