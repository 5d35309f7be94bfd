"""The fleet on every core against one core, beside the most that the machine itself allows."""

import os
import tempfile
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from statistics import median

from benchmarks.fleet import estimate, uniform_fleet
from benchmarks.harness import arguments, show
from benchmarks.scenarios import paper_scenario


def side_by_side(study: Path, cache: Path, cores: list[int | None]) -> float:
    """The mean time of whole runs made at once, each held to its core, or to none."""
    with ThreadPoolExecutor(len(cores)) as pool:
        runs = pool.map(lambda core: estimate(study, cache=cache, core=core)[0].seconds, cores)
        return sum(runs) / len(cores)


if __name__ == "__main__":
    options = arguments(__doc__)
    count, hours, rounds = (2, 1, 1) if options.small else (64, 8, options.runs or 3)
    scenario = replace(paper_scenario(720), hours=1) if options.small else paper_scenario(720)
    study, cores = uniform_fleet(count, scenario, hours), sorted(os.sched_getaffinity(0))
    ways = {"one core": cores[:1], "every core": [None], "a separate run on each core": cores}
    with tempfile.TemporaryDirectory() as cache:
        estimate(study, cache=Path(cache))
        # In turn, so that a machine whose speed drifts slows every way alike.
        times = [
            [side_by_side(study, Path(cache), held) / len(held) for held in ways.values()]
            for _ in range(rounds)
        ]
    show(
        f"{count} movements with default settings, compilation cached, on {len(cores)} cores",
        ["way", "s a fleet, each round", "times one core's speed, median"],
        [
            [
                name,
                ", ".join(f"{row[index]:.0f}" for row in times),
                f"{median(row[0] / row[index] for row in times):.2f}",
            ]
            for index, name in enumerate(ways)
        ],
    )
