"""Send batches to a dask.distributed cluster."""

import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from dataclasses import dataclass, replace
from typing import Any

from ptsjax.digest import code_digest
from ptsjax.errors import Cause, Finding, InputError
from ptsjax.fitting.estimate import Estimate
from ptsjax.fitting.job import Task, task_job
from ptsjax.inference.driver import drive
from ptsjax.inference.executor import shared_executor
from ptsjax.process import keep_off_the_gpu
from ptsjax.settings import Settings

CONNECT_S = 10
WORKER_WAIT_S = 60


@dataclass(frozen=True)
class RemoteMovement:
    """Stands for a `Movement` that a worker holds."""

    id: str
    period: str
    turns: list[str]
    fingerprint: str
    future: Any = None


class WorkersDiedError(InputError):
    """Every worker that took one task died."""


def _describe_worker(device: str) -> tuple[str, int, str]:
    keep_off_the_gpu(device)
    executor = shared_executor(device)
    return code_digest(), executor.batch_size, executor.description


def estimate_batch(tasks: list[Any], settings: Settings, device: str) -> list[Estimate]:
    jobs = [task_job(Task(*task), settings) for task in tasks]
    return drive(jobs, shared_executor(device), spread=False)


class Cluster:
    """A task is a pure function of its arguments, so Dask reruns it if its worker dies."""

    def __init__(self, address: str, device: str) -> None:
        try:
            from distributed import Client
        except ImportError:
            raise InputError('--scheduler needs Dask. Run: pip install ".[dask]"') from None
        self._device, self.closed = device, False
        try:
            self._client = Client(address, timeout=CONNECT_S, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(
                f"No Dask scheduler answers at {address} ({error}). Start one with: dask scheduler"
            ) from None
        try:
            self._client.wait_for_workers(1, timeout=WORKER_WAIT_S)
            workers = self.on_every_worker(_describe_worker, device)
            if any(digest != code_digest() for digest, _, _ in workers):
                raise InputError("they have another version of ptsjax")
        except Exception as error:
            self.close()
            raise InputError(f"The workers of {address} cannot be used: {error}") from None
        self.batch_size = max(size for _, size, _ in workers)
        self.description = f"dask: {workers[0][2]}"
        self.statistics: dict[str, float] = {}
        self.threads = 2 * sum(self._client.nthreads().values())

    def on_every_worker(self, function: Callable[..., Any], *arguments: Any) -> list[Any]:
        return list(self._client.run(function, *arguments).values())

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return self._client.submit(function, *arguments, pure=False)

    def estimate(
        self, tasks: list[Task], settings: Settings, cancel: threading.Event
    ) -> list[Estimate]:
        sent = [[getattr(movement, "future", movement), known] for movement, known in tasks]
        try:
            return self.download(self.submit(estimate_batch, sent, settings, self._device), cancel)
        except WorkersDiedError as error:
            if len(tasks) > 1:
                return [self.estimate([task], settings, cancel)[0] for task in tasks]
            movement, known = tasks[0]
            known = known or Estimate(movement.id, movement.period, turns=list(movement.turns))
            return [replace(known, warnings=[Finding(Cause.FAULT, str(error))])]

    def download(self, future: Any, cancel: threading.Event | None = None) -> Any:
        from distributed import KilledWorker

        try:
            return self._wait_for(future, cancel)
        except InputError:
            raise
        except KilledWorker:
            raise WorkersDiedError(
                "Every worker that took a part of this died. Give the workers more memory, and run "
                "again."
            ) from None
        except Exception as error:
            raise InputError(
                f"The Dask cluster failed: {error}. Run the same command again to resume."
            ) from None

    def _wait_for(self, future: Any, cancel: threading.Event | None) -> Any:
        """With no timeout, which would also cut a slow transfer. Only lost workers end the wait."""
        arrived: Future[Any] = Future()

        def fetch() -> None:
            try:
                arrived.set_result(future.result())
            except BaseException as error:
                arrived.set_exception(RuntimeError(error) if future.cancelled() else error)

        threading.Thread(target=fetch, daemon=True).start()
        last_seen = time.monotonic()
        while not wait([arrived], timeout=1).done:
            if cancel and cancel.is_set():
                raise KeyboardInterrupt
            if self._client.nthreads():
                last_seen = time.monotonic()
            elif time.monotonic() - last_seen > WORKER_WAIT_S:
                raise RuntimeError(f"it has had no worker for {WORKER_WAIT_S} s")
        return arrived.result()

    def close(self) -> None:
        self.closed = True
        self._client.close()
