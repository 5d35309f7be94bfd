"""A process for each core. Half of a fit is small NumPy calls, which threads cannot share."""

import multiprocessing
import os
import signal
import sys
import threading
from collections import Counter
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor

from ptsjax.batch.cluster import estimate_batch
from ptsjax.errors import InputError
from ptsjax.fitting.estimate import Estimate
from ptsjax.fitting.job import Task
from ptsjax.inference.executor import Executor, shared_executor
from ptsjax.settings import Settings

ESTIMATES_PER_WORKER = 20
"""Fewer than this do not repay a process's start."""
MOST_ON_WINDOWS = 61
"""`ProcessPoolExecutor` refuses more there."""


def _start_worker() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def leave_with_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=leave_with_parent, daemon=True).start()


def _work(tasks: list[Task], settings: Settings) -> tuple[list[Estimate], dict[str, float]]:
    statistics = shared_executor("cpu").statistics
    statistics.clear()
    return estimate_batch(tasks, settings, "cpu"), dict(statistics)


class Workers:
    """Spawned, never forked: JAX's threads do not survive a fork."""

    def __init__(self, executor: Executor, count: int) -> None:
        count = min(count, MOST_ON_WINDOWS) if sys.platform == "win32" else count
        self.batch_size, self.description, self.threads = 1, executor.description, 2 * count
        self.statistics = Counter[str]()
        self._lock = threading.Lock()
        self._pool = ProcessPoolExecutor(count, multiprocessing.get_context("spawn"), _start_worker)
        # They inherit a deaf ear for Ctrl-C: the parent decides what it means.
        handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
        try:
            for _ in range(count):  # they import JAX while the study is being read
                self._pool.submit(os.getpid)
        finally:
            signal.signal(signal.SIGINT, handler)

    def estimate(
        self, tasks: list[Task], settings: Settings, cancel: threading.Event
    ) -> list[Estimate]:
        try:
            future = self._pool.submit(_work, tasks, settings)
            while not cancel.is_set():
                try:
                    estimates, statistics = future.result(timeout=0.5)
                except TimeoutError:
                    continue
                with self._lock:
                    self.statistics.update(statistics)
                return estimates
        except BrokenExecutor:
            raise InputError(
                "A worker process died, perhaps for lack of memory. Run the same command to resume."
            ) from None
        raise KeyboardInterrupt

    def close(self) -> None:
        self._pool.shutdown(wait=False, cancel_futures=True)
        for child in multiprocessing.active_children():
            child.terminate()
