"""A city's worth of movements: the whole process, from Parquet to tables."""

import json
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl
from threadpoolctl import threadpool_limits

import ptsjax
from benchmarks import peers
from benchmarks.harness import arguments, show
from benchmarks.scenarios import GPS, paper_scenario
from benchmarks.timing import Process, cold_and_warm, seconds, time_python
from benchmarks.traffic import CACHE, traffic
from ptsjax.inference.calls import Call
from ptsjax.inference.curve import WIDTH, queue_terms
from ptsjax.inference.executor import shared_executor
from ptsjax.model.queue import TAPS
from ptsjax.simulate.newell import draw_traffic
from ptsjax.simulate.probes import sample_probes
from ptsjax.simulate.scenario import Scenario

PAPER = ("--model", "paper", "--arrivals", "uniform")


def write_study(folder: Path, rows: list[dict], hours: float) -> Path:
    pl.DataFrame(rows, infer_schema_length=None).write_csv(folder / "movements.csv")
    (folder / "study.toml").write_text(
        'trajectories = "*.parquet"\nmovements = "movements.csv"\nstart = 0\nend = '
        f"{3600 * hours}\n"
    )
    return folder / "study.toml"


def uniform_fleet(count: int, scenario: Scenario, hours: int) -> Path:
    """Fifty draws of probes from each of ten SUMO stretches. Past 500, movements repeat under new
    names.
    """
    folder = CACHE / f"fleet-{count}"
    if not (folder / "study.toml").exists():
        folder.mkdir(parents=True, exist_ok=True)
        for stretch in range(min(-(-count // 50), 10)):
            vehicles, rng = (
                traffic(scenario, stretch).filter(pl.col("time") < 3600 * hours + 120),
                np.random.default_rng(stretch),
            )
            table = pl.concat(
                sample_probes(vehicles, GPS, rng).with_columns(movement=50 * stretch + draw)
                for draw in range(min(count, 50))
            )
            for copy in range(-(-count // 500)):
                table.with_columns((pl.col("movement") + 500 * copy).cast(pl.String)).write_parquet(
                    folder / f"{copy}-{stretch}.parquet"
                )
        write_study(
            folder, [{"id": index, "lanes": 2, **scenario.plan} for index in range(count)], hours
        )
    return folder / "study.toml"


def mixed_fleet(folder: Path, count: int) -> Path:
    """From Newell's model. Each signal table covers only its movement's hours."""
    rng, rows = np.random.default_rng(0), []
    for index in range(count):
        lanes, hours, cycle = (
            int(rng.integers(1, 4)),
            int(rng.integers(1, 26)),
            float(rng.choice([60, 90, 120])),
        )
        wander = 6 * (index % 2) * rng.uniform(-1, 1, (2, int(3600 * hours / cycle) + 40))
        starts = cycle * (np.arange(wander.shape[1]) - 10) + wander[0]
        greens = np.stack(
            [starts, starts + 0.42 * cycle + wander[1], starts + 0.42 * cycle + wander[1] + 3],
            axis=1,
        )
        scenario = Scenario(
            lanes * rng.uniform(120, 420),
            hours,
            lanes,
            warm_up_cycles=3,
            greens=tuple(map(tuple, greens)),
        )
        sample_probes(draw_traffic(scenario, index), GPS, rng).with_columns(
            movement=pl.lit(str(index))
        ).write_parquet(folder / f"{index}.parquet")
        shown = greens[greens[:, 2] < 3600 * hours]
        pl.DataFrame(
            {
                "start": shown[:, :2].ravel(),
                "end": shown[:, 1:].ravel(),
                "state": ["green", "yellow"] * len(shown),
            }
        ).write_csv(folder / f"{index}.csv")
        rows.append({"id": index, "lanes": lanes, "signal_file": f"{index}.csv"})
    return write_study(folder, rows, 25)


def estimate(study: Path, *options: str, **process: object) -> tuple[Process, dict]:
    with tempfile.TemporaryDirectory() as out:
        took = time_python(
            "-m", "ptsjax", "estimate", study, "--out", out, "--no-report", *options, **process
        )
        return took, json.loads((Path(out) / "run.json").read_text())


def baseline_seconds(path: Path, count: int) -> tuple[float, float]:
    """Reading, encoding and 1,000 likelihoods a movement, by Numba and by NumPy, from ten
    movements.
    """
    reading, study, sample = (
        seconds(lambda: ptsjax.load_study(path)),
        ptsjax.load_study(path),
        range(min(count, 10)),
    )
    encoding = seconds(
        lambda: [peers.paper_encoding(study.load(index)[0]) for index in sample]
    ) / len(sample)
    steps = [peers.paper_encoding(study.load(index)[0]).steps for index in sample]
    points = np.linspace(0.18, 0.22, 1000), np.full(1000, 0.1)
    numba = cold_and_warm(lambda: [peers.numba_loop(each, *points) for each in steps], 1)[1] / len(
        sample
    )
    reference = 1000 * seconds(lambda: peers.numpy_reference(steps[0], 0.2, 0.1))
    return reading + count * (encoding + numba), reading + count * (encoding + reference)


def kernel_against_peak(path: Path) -> str:
    """The peak is what BLAS reaches on one core in a large float64 matrix product."""
    events = peers.paper_encoding(ptsjax.load_study(path).load(0)[0]).events
    call = Call(queue_terms, (events, np.linspace(0.16, 0.2, WIDTH)[:, None]))
    rate = (
        2
        * WIDTH
        * events.live.sum()
        * events.states
        * TAPS
        / cold_and_warm(lambda: shared_executor().run([call]), 20)[1]
    )
    matrix = np.ones((1500, 1500))
    with threadpool_limits(1):
        peak = 2 * 1500**3 / seconds(lambda: matrix @ matrix, 5)
    return (
        f"The filter's convolutions run at {rate / 1e9:.1f} GFLOP/s, {rate / peak:.0%} of one "
        f"core's {peak / 1e9:.0f} GFLOP/s."
    )


if __name__ == "__main__":
    options = arguments(__doc__)
    count, hours = (2, 1) if options.small else (500, 8)
    scenario = replace(paper_scenario(720), hours=1) if options.small else paper_scenario(720)
    path = uniform_fleet(count, scenario, hours)
    numba, reference = baseline_seconds(path, count)
    lines = [
        ["NumPy reference, extrapolated", f"{reference:,.0f}", "", "", ""],
        ["baseline: Numba loop, extrapolated", f"{numba:.0f}", "1", "", ""],
    ]
    stages = []

    def record(
        name: str,
        study: Path,
        *flags: str,
        against: tuple[float, str] | None = None,
        **process: object,
    ) -> Process:
        kept = Path(process["cache"]) if "cache" in process else None
        before = len(list(kept.rglob("*-cache"))) if kept else 0
        took, run = estimate(study, *flags, **process)
        missed = len(list(kept.rglob("*-cache"))) - before if kept else run["work"]["programs"]
        work = run["work"]
        ratio = (
            f"{took.seconds / against[0]:.2f} x the time of {against[1]}"
            if against
            else f"{numba / took.seconds:.1f}"
        )
        lines.append(
            [
                name,
                f"{took.seconds:.1f}",
                ratio,
                f"{took.peak_gib:.1f}",
                f"{work['programs']} ({missed})",
            ]
        )
        stages.append(
            [
                name,
                *(
                    f"{work.get(stage + '_ms', 0) / 1e3:.1f}"
                    for stage in ("read", "load", "host", "kernel", "compile")
                ),
            ]
        )
        print(lines[-1], stages[-1], flush=True)
        return took

    with tempfile.TemporaryDirectory() as name:
        cache = Path(name) / "cache"
        record("`--model paper --arrivals uniform`, cold", path, *PAPER, cache=cache)
        if not options.small:
            record("the same, compilation cached", path, *PAPER, cache=cache)
            record("defaults, cold", path, cache=cache)
            warm = record("defaults, compilation cached", path, cache=cache).seconds
            record(
                "defaults with `--pool`", path, "--pool", cache=cache, against=(warm, "unpooled")
            )
            record(
                "mixed fleet of 100, cold",
                mixed_fleet(Path(name), 100),
                against=(warm, "500 uniform"),
            )
            record(
                "5,000 movements",
                uniform_fleet(5000, scenario, hours),
                cache=cache,
                against=(warm, "500"),
            )
    show(
        f"{count} movements of {hours} h on {shared_executor().description}",
        ["run", "s", "times faster than the baseline", "peak GiB", "programs (new to the cache)"],
        lines,
    )
    show(
        "Seconds by stage, summed over threads",
        [
            "run",
            "reading",
            "trips and signals",
            "measuring and summaries",
            "kernels",
            "compiling",
        ],
        stages,
    )
    print("\n" + kernel_against_peak(path))
