"""Whole processes, from files to tables, against 1,000 likelihoods a movement on the Numba loop."""

import tempfile
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks import peers
from benchmarks.fleet import city_fleet, estimate, uniform_fleet
from benchmarks.harness import arguments, show
from benchmarks.scenarios import paper_scenario
from benchmarks.speed import posed
from benchmarks.timing import Process, cold_and_warm, seconds, time_python
from benchmarks.traffic import SHARED
from ptsjax.inference.calls import Call
from ptsjax.inference.curve import WIDTH, queue_terms
from ptsjax.inference.executor import Executor
from ptsjax.model.paper import Events
from ptsjax.model.queue import TAPS

PASSES = 1000
STAGES = {
    "read": "reading",
    "load": "matching",
    "host": "host",
    "kernel": "kernels",
    "compile": "compiling or loading",
}


def kernel_against_peak(events: Events) -> str:
    """The peak is what BLAS reaches on one core in a large float64 matrix product."""
    call, executor = (
        Call(queue_terms, (events, np.linspace(0.16, 0.2, WIDTH)[:, None])),
        Executor("cpu"),
    )
    work = 2 * WIDTH * events.live.sum() * events.states * TAPS
    rate, matrix = work / cold_and_warm(lambda: executor.run([call]), 20)[1], np.ones((1500, 1500))
    with threadpool_limits(1):
        peak = 2 * 1500**3 / seconds(lambda: matrix @ matrix, 5)
    return (
        f"The filter's convolutions run at {rate / 1e9:.1f} GFLOP/s, {rate / peak:.0%} of one "
        f"core's {peak / 1e9:.0f} GFLOP/s."
    )


if __name__ == "__main__":
    options = arguments(__doc__, device=True)
    count, hours, size = (1, 1, 50) if options.small else (500, 8, 1000)
    scenario = replace(paper_scenario(720), hours=1) if options.small else paper_scenario(720)
    encoding, points = posed(hours, scenario).encode(), np.linspace(0.18, 0.22, PASSES)
    lines, stages = [], []

    def record(name: str, took: Process, likelihoods: int) -> None:
        """The loop is timed beside each job, since a machine's speed drifts."""
        each = (
            cold_and_warm(lambda: peers.numba_loop(encoding.steps, points, 0 * points + 0.1))[1]
            / PASSES
        )
        ratio = each * likelihoods / took.seconds
        lines.append(
            [
                name,
                f"{took.seconds:.1f}",
                f"{1e3 * each:.2f}",
                f"{ratio:.3g}",
                f"{took.peak_gib:.1f}",
            ]
        )
        print(lines[-1], flush=True)

    def timed(name: str, study: Path, cache: Path | None, *flags: str) -> None:
        took, run = estimate(study, "--device", options.device, *flags, cache=cache)
        record(name, took, PASSES * len(run["movements"]))
        spent = [f"{run['work'].get(f'{stage}_ms', 0) / 1e3:.1f}" for stage in STAGES]
        stages.append([name, *spent, run["work"]["compiled"]])
        print(stages[-1], run["movements"][0].get("diagnostics"), flush=True)

    def uniform() -> Path:
        return uniform_fleet(count, scenario, hours)

    # Each job's study, its flags, and whether it is run again with the compilation cache.
    jobs: dict[str, tuple[Callable[[], Path], tuple[str, ...], bool]] = {
        f"{count} uniform, `--model paper`": (uniform, ("--model", "paper"), False),
    }
    if not options.small:
        jobs[f"{count} uniform movements"] = (uniform, (), False)
    if SHARED.exists() and not options.small:
        jobs |= {
            "Cologne": (lambda: SHARED / "cologne" / "study.toml", (), True),
            "Bologna": (lambda: SHARED / "bologna-acosta" / "study.toml", (), True),
            "100 of real kinds": (lambda: city_fleet(100), (), False),
            "500 of real kinds": (lambda: city_fleet(500), (), False),
            "Birmingham, `--method nuts`": (
                lambda: SHARED / "gm-birmingham" / "study.toml",
                ("--method", "nuts"),
                False,
            ),
        }
    for name, (study, flags, again) in jobs.items():
        with tempfile.TemporaryDirectory() as cache:
            for state in ("cold", "cached")[: (options.only in name) * (1 + again)]:
                timed(f"{name}, {state}", study(), Path(cache), *flags)
    for model in ("paper", "calibrated")[: (options.only in "grid") * (2 - options.small)]:
        with tempfile.TemporaryDirectory() as out:
            command = ("grid", uniform_fleet(1, scenario, hours), "--size", size, "--model", model)
            for state in ("cold", "cached")[: 2 - options.small]:
                took = time_python(
                    "-m",
                    "ptsjax",
                    *command,
                    "--device",
                    options.device,
                    "--out",
                    out,
                    cache=Path(out),
                )
                record(f"`grid --model {model}`, {state}", took, size**2)
    show(
        f"On {Executor(options.device).description}",
        ["job", "s", "the loop, ms a likelihood", "times as fast as the baseline", "peak GiB"],
        lines,
    )
    show(
        "Seconds by stage, summed over cores",
        ["job", *STAGES.values(), "programs compiled"],
        stages,
    )
    print("\n" + kernel_against_peak(encoding.events))
