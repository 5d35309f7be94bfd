"""Every lane group and period of a study, on all cores or on a cluster, with resuming."""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, closing, nullcontext
from multiprocessing import current_process
from pathlib import Path
from typing import Any, Protocol

from threadpoolctl import threadpool_limits

from ptsjax.batch.checkpoint import Checkpoint
from ptsjax.batch.cluster import Cluster
from ptsjax.batch.workers import ESTIMATES_PER_WORKER, Workers
from ptsjax.errors import Cause, Finding
from ptsjax.fitting.estimate import Estimate
from ptsjax.fitting.job import Task, task_job
from ptsjax.inference.calls import Progress
from ptsjax.inference.driver import Observer, drive
from ptsjax.inference.executor import Executor, shared_executor
from ptsjax.inputs.study import Unready
from ptsjax.process import is_tuned
from ptsjax.settings import Settings

Runner = Executor | Workers | Cluster
Entry = Estimate | tuple[Task, Path | None]
"""A result, or the task that gives it and where to keep it."""


class Source(Protocol):
    """A study's lane groups, or a view of them."""

    @property
    def approaches(self) -> list[list[int]]: ...

    def load(self, approach: int) -> Sequence[Any]:
        """Each is a `Movement`, one that a worker holds, or `Unready`."""


def open_runner(
    device: str, scheduler: str | None, estimates: int = 0
) -> AbstractContextManager[Runner]:
    """Worker processes start if there are enough `estimates` to repay it."""
    if scheduler:
        return closing(Cluster(scheduler, device))
    executor = shared_executor(device)
    count = min(executor.threads, estimates // ESTIMATES_PER_WORKER)
    # Even one helps a script, whose own process lacks the settings that make JAX quick.
    if count > is_tuned() and executor.batch_size == 1 and not current_process().daemon:
        return closing(Workers(executor, count))
    return nullcontext(executor)


def run_fleet(
    source: Source,
    settings: Settings,
    runner: Runner,
    checkpoint_folder: Path | None = None,
    observer: Observer = lambda _: None,
) -> tuple[list[list[Estimate]], int]:
    """Each approach's lane groups and periods, and how many came from the checkpoint."""
    checkpoint = checkpoint_folder and Checkpoint(checkpoint_folder, settings, runner.description)
    resumed = []

    def prepare(approach: int) -> list[Entry]:
        entries: list[Entry] = []
        for entry in source.load(approach):
            if isinstance(entry, Unready):
                cause = Finding(Cause.INPUT, entry.message)
                entries.append(Estimate(entry.id, entry.period, warnings=[cause], turns=[entry.id]))
                continue
            path = checkpoint.path(entry) if checkpoint else None
            if path and (stored := Checkpoint.load(path)):
                entries.append(stored)
                resumed.append(path)
            else:
                entries.append((Task(entry), path))
        return entries

    count = len(source.approaches)
    return _run(prepare, count, settings, runner, "Estimating", observer), len(resumed)


def requeue_fleet(
    source: Source,
    estimates: list[list[Estimate]],
    settings: Settings,
    runner: Runner,
    observer: Observer = lambda _: None,
) -> list[list[Estimate]]:
    """The same, with the queues and measures of those that have a `target` computed there."""

    def prepare(approach: int) -> list[Entry]:
        if not any("target" in each.arrays for each in estimates[approach]):
            return list(estimates[approach])
        return [
            (Task(entry, own), None)
            if "target" in own.arrays and not isinstance(entry, Unready)
            else own
            for entry, own in zip(source.load(approach), estimates[approach], strict=True)
        ]

    return _run(prepare, len(estimates), settings, runner, "Queues", observer)


def _run(
    prepare: Callable[[int], list[Entry]],
    count: int,
    settings: Settings,
    runner: Runner,
    label: str,
    observer: Observer,
) -> list[list[Estimate]]:
    """Approaches are loaded only as fast as their tasks are done, which bounds the memory."""
    results: list[list[Any]] = []
    waiting: list[tuple[int, int, Task, Path | None]] = []
    running: set[Future[None]] = set()
    cancel = threading.Event()

    def solve(batch: list[tuple[int, int, Task, Path | None]], spread: bool) -> None:
        tasks = [task for _, _, task, _ in batch]
        if isinstance(runner, Executor):
            jobs = [task_job(task, settings) for task in tasks]
            estimates = drive(jobs, runner, observer, spread, cancel)
        else:
            estimates = runner.estimate(tasks, settings, cancel)
        for (approach, place, _, path), estimate in zip(batch, estimates, strict=True):
            if path:
                Checkpoint.save(path, estimate)
            results[approach][place] = estimate

    def drain(most: int) -> None:
        while len(running) > most:
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                running.remove(future)
                future.result()
            observer(Progress(label, sum(None not in entries for entries in results), count))

    observer(Progress(label, 0, count))
    # The matrices are small: BLAS threads would only fight the workers for the cores.
    with threadpool_limits(1, "blas"), ThreadPoolExecutor(runner.threads) as pool:
        try:
            for approach in range(count):
                entries = prepare(approach)
                results.append([each if isinstance(each, Estimate) else None for each in entries])
                waiting += [
                    (approach, place, *each)
                    for place, each in enumerate(entries)
                    if not isinstance(each, Estimate)
                ]
                spread = count == len(waiting) == 1
                while len(waiting) >= (1 if approach == count - 1 else runner.batch_size):
                    running.add(pool.submit(solve, waiting[: runner.batch_size], spread))
                    del waiting[: runner.batch_size]
                drain(2 * runner.threads)
            drain(0)
        finally:
            cancel.set()
            pool.shutdown(cancel_futures=True)
    observer(Progress(label, count, count))
    return results
