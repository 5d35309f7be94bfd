"""Every movement and period of a study, on all cores or on a cluster, with resuming."""

import threading
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import AbstractContextManager, closing, nullcontext
from pathlib import Path
from typing import Protocol

from threadpoolctl import threadpool_limits

from ptsjax.batch.checkpoint import Checkpoint
from ptsjax.batch.cluster import Cluster
from ptsjax.batch.workers import ESTIMATES_PER_WORKER, Workers
from ptsjax.errors import Cause, Finding
from ptsjax.fitting.estimate import Estimate
from ptsjax.fitting.job import estimate_job
from ptsjax.inference.calls import Progress
from ptsjax.inference.driver import Observer, drive
from ptsjax.inference.executor import Executor, shared_executor
from ptsjax.inputs.schema import MovementKeys
from ptsjax.inputs.study import Unready
from ptsjax.inputs.windows import Period
from ptsjax.movement import Movement
from ptsjax.settings import Settings

Runner = Executor | Workers | Cluster


class Source(Protocol):
    """A study, or a view of one."""

    movements: list[MovementKeys]
    periods: list[Period]

    def load(self, index: int) -> list[Movement | Unready]: ...


def open_runner(
    device: str, scheduler: str | None, estimates: int = 0
) -> AbstractContextManager[Runner]:
    """Worker processes start only if told how many `estimates` to expect, which the command does.

    A library call cannot know that its caller's script is safe to import again.
    """
    if scheduler:
        return closing(Cluster(scheduler, device))
    executor = shared_executor(device)
    count = min(executor.threads, estimates // ESTIMATES_PER_WORKER)
    return (
        closing(Workers(executor, count))
        if count > 1 and executor.batch_size == 1
        else nullcontext(executor)
    )


def run_fleet(
    study: Source,
    settings: Settings,
    runner: Runner,
    checkpoint_folder: Path | None = None,
    observer: Observer = lambda _: None,
) -> tuple[list[Estimate], int]:
    """The estimates in the study's order, and how many came from the checkpoint."""
    checkpoint = (
        Checkpoint(checkpoint_folder, settings, runner.description) if checkpoint_folder else None
    )
    count, periods = len(study.movements), len(study.periods)
    size = max(runner.batch_size // periods, 1)
    # A movement's periods are loaded together, unless they alone must keep the cores busy.
    parts = min(periods, -(-runner.threads // count)) if size == 1 else 1
    tasks = [
        (range(start, min(start + size, count)), part)
        for start in range(0, count, size)
        for part in range(parts)
    ]
    cancel, resumed = threading.Event(), []

    def solve(movements: list[Movement]) -> list[Estimate]:
        if not isinstance(runner, Executor):
            return runner.estimate(movements, settings, cancel)
        jobs = [estimate_job(movement, settings) for movement in movements]
        return drive(jobs, runner, observer, spread=len(tasks) < runner.threads, cancel=cancel)

    def work(indices: range, part: int) -> dict[tuple[int, int], Estimate]:
        done, waiting = {}, []
        for index in indices:
            for period, entry in list(enumerate(study.load(index)))[part::parts]:
                if isinstance(entry, Unready):
                    done[index, period] = Estimate(
                        entry.id, entry.period, warnings=[Finding(Cause.INPUT, entry.message)]
                    )
                elif (path := checkpoint and checkpoint.path(entry)) and (
                    stored := Checkpoint.load(path)
                ):
                    done[index, period] = stored
                    resumed.append(path)
                else:
                    waiting.append(((index, period), entry, path))
        for start in range(0, len(waiting), runner.batch_size):
            places, movements, paths = zip(*waiting[start : start + runner.batch_size], strict=True)
            for place, target, estimate in zip(places, paths, solve(list(movements)), strict=True):
                if target:
                    Checkpoint.save(target, estimate)
                done[place] = estimate
        return done

    results: dict[tuple[int, int], Estimate] = {}
    observer(Progress("Estimating", 0, count * periods))
    # The matrices are small: BLAS threads would only fight the workers for the cores.
    with threadpool_limits(1, "blas"), ThreadPoolExecutor(runner.threads) as pool:
        try:
            for future in as_completed([pool.submit(work, *task) for task in tasks]):
                results |= future.result()
                observer(Progress("Estimating", len(results), count * periods))
        finally:
            cancel.set()
            pool.shutdown(cancel_futures=True)
    return [results[place] for place in sorted(results)], len(resumed)
