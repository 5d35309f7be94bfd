"""What a GPU would be asked to do for 500 movements: counted, and never timed.

A batch's steps and calls follow its slowest member, whatever its width. So a sample is run one
call at a time, in the rounds and buckets of a GPU's batch, and stands for each full batch.
"""

import re
from collections import Counter, defaultdict
from dataclasses import replace
from typing import Any

import jax
import numpy as np

import ptsjax
from benchmarks.fleet import uniform_fleet
from benchmarks.harness import arguments, show
from benchmarks.scenarios import paper_scenario
from ptsjax.fitting.job import estimate_job
from ptsjax.inference.calls import Call
from ptsjax.inference.climbing import MOST_STEPS, descend
from ptsjax.inference.driver import drive
from ptsjax.inference.executor import GPU_WIDTH, Executor
from ptsjax.inference.target import log_densities
from ptsjax.model.filter import BLOCK, Moves, step_back
from ptsjax.model.queue import TAPS, reversible_correlate
from ptsjax.model.queues import queues_at
from ptsjax.settings import Settings

MOVEMENTS, SAMPLE = 500, 16
SLOPE_PASSES = 3
"""Back over the rows, back again for each block's slope, and forward."""


def scan_steps(call: Call) -> int:
    """A climb is charged its whole budget."""
    if call.kernel is queues_at:
        return 2 * len(call.arguments[2].live)  # under vmap its padding is computed
    if call.kernel not in (descend, log_densities):
        return 0
    density, points, *rest = call.arguments
    rows = BLOCK * -(-int(density.tables.lookups.live.sum()) // BLOCK)
    if call.kernel is log_densities:
        return rows * len(points)
    return rows * SLOPE_PASSES * int(rest[0]) * (MOST_STEPS if rest[1].any() else 1)


class Counting(Executor):
    def __init__(self) -> None:
        super().__init__("cpu")
        self.launched, self.steps = Counter[str](), Counter[str]()

    def run(self, calls: list[Call], spread: bool = False) -> list[Any]:
        buckets = defaultdict(list)
        for call in calls:
            shapes = tuple(np.shape(leaf) for leaf in jax.tree.leaves(call.arguments))
            buckets[call.kernel.__name__, shapes].append(scan_steps(call))
        for (name, _), steps in buckets.items():
            batches = -(-len(steps) // SAMPLE)
            self.launched[name] += batches
            self.steps[name] += batches * max(steps)
        return super().run(calls, spread)


def operations_a_step() -> int:
    """In the filter's step as it is lowered for CUDA, before XLA fuses any."""
    state, flag = np.ones((GPU_WIDTH, 3, 48), np.float32), np.zeros(GPU_WIDTH, bool)
    move = Moves(state[..., :TAPS], flag.astype(np.int32), state[:, 0], flag, flag)
    step = jax.vmap(lambda *each: step_back(*each, reversible_correlate))
    text = jax.export.export(jax.jit(step), platforms=["cuda"])(state, state, move).mlir_module()
    return len(re.findall(r"= \"?stablehlo\.(?!constant|broadcast|reshape|iota)", text))


if __name__ == "__main__":
    options = arguments(__doc__)
    count, hours = (1, 1) if options.small else (SAMPLE, 8)
    scenario = replace(paper_scenario(720), hours=1) if options.small else paper_scenario(720)
    study, executor = ptsjax.load_study(uniform_fleet(count, scenario, hours)), Counting()
    drive([estimate_job(study.load(index)[0], Settings()) for index in range(count)], executor)
    batches = -(-MOVEMENTS // GPU_WIDTH)
    lines = [
        [name, batches * calls, f"{batches * executor.steps[name]:,}"]
        for name, calls in executor.launched.items()
    ]
    lines.append(
        ["all", batches * executor.launched.total(), f"{batches * executor.steps.total():,}"]
    )
    header = ["program", "calls, each with a transfer there and back", "sequential steps, at most"]
    show(f"{MOVEMENTS} uniform movements in {batches} batches", header, lines)
    print(f"\nA step has {operations_a_step()} operations before fusion.")
