"""A process for each core, each with the settings that make JAX quick."""

import os
import signal
import sys
import threading
import time
from collections import Counter
from concurrent.futures import BrokenExecutor

import loky

from ptsjax.batch.cluster import estimate_batch
from ptsjax.errors import InputError
from ptsjax.fitting.estimate import Estimate
from ptsjax.fitting.job import Task
from ptsjax.inference.executor import Executor, shared_executor
from ptsjax.process import tuned_environment
from ptsjax.settings import Settings

ESTIMATES_PER_WORKER = 4
"""Fewer than this do not repay a process's start."""
MOST_ON_WINDOWS = 61
"""It cannot wait for more."""
_WORKER_ENVIRONMENT = {
    "JAX_PLATFORMS": "cpu",
    "PJRT_NPROC": "1",  # XLA's threads: the other cores have workers of their own
    "LOKY_MAX_MEMORY_LEAK_SIZE": "1e15",  # loky would take compiled programs for a leak
}


def _start_worker(parent: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def leave_with_parent() -> None:
        import psutil

        try:
            watched = psutil.Process(parent)
            while watched.is_running() and watched.status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.5)
        finally:
            os._exit(1)

    threading.Thread(target=leave_with_parent, daemon=True).start()


def _work(tasks: list[Task], settings: Settings) -> tuple[list[Estimate], dict[str, float]]:
    statistics = shared_executor("cpu").statistics
    statistics.clear()
    return estimate_batch(tasks, settings, "cpu"), dict(statistics)


class Workers:
    """loky starts them afresh, and unlike `multiprocessing` never runs the caller's script."""

    def __init__(self, executor: Executor, count: int) -> None:
        count = min(count, MOST_ON_WINDOWS) if sys.platform == "win32" else count
        self.batch_size, self.description, self.threads = 1, executor.description, 2 * count
        self.statistics = Counter[str]()
        self._lock = threading.Lock()
        self._pool = loky.ProcessPoolExecutor(
            count,
            initializer=_start_worker,
            initargs=(os.getpid(),),
            env=tuned_environment() | _WORKER_ENVIRONMENT,
        )
        # They inherit a deaf ear for Ctrl-C: the parent decides what it means.
        on_main = threading.current_thread() is threading.main_thread()
        handler = signal.signal(signal.SIGINT, signal.SIG_IGN) if on_main else None
        try:
            self._pool.submit(os.getpid)  # they import JAX while the study is being read
        finally:
            if handler is not None:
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
        self._pool.shutdown(kill_workers=True)
