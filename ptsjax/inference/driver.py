"""Advance many jobs together, so that their kernel calls share batches."""

import threading
from collections.abc import Callable
from typing import Any

from ptsjax.inference.calls import Call, Job, Progress, Result
from ptsjax.inference.executor import Executor, shared_executor

Observer = Callable[[Progress], None]


def drive(
    jobs: list[Job[Result]],
    executor: Executor,
    observer: Observer | None = None,
    spread: bool = True,
    cancel: threading.Event | None = None,
) -> list[Result]:
    """A kernel's failure is raised inside the job that asked for it, and in no other."""
    results: dict[int, Result] = {}
    replies: dict[int, Any] = dict.fromkeys(range(len(jobs)))
    while replies:
        if cancel is not None and cancel.is_set():
            raise KeyboardInterrupt
        waiting: dict[int, list[Call]] = {}
        for index, reply in replies.items():
            job = jobs[index]
            try:
                with executor.timed("host"):
                    request = job.throw(reply) if isinstance(reply, Exception) else job.send(reply)
                while isinstance(request, Progress):
                    if observer:
                        observer(request)
                    request = job.send(None)
                waiting[index] = request
            except StopIteration as finished:
                results[index] = finished.value
        replies = _answer(waiting, executor, spread)
    return [results[index] for index in range(len(jobs))]


def _answer(waiting: dict[int, list[Call]], executor: Executor, spread: bool) -> dict[int, Any]:
    try:
        outputs = iter(executor.run([call for calls in waiting.values() for call in calls], spread))
    except Exception as error:
        if len(waiting) == 1:
            return dict.fromkeys(waiting, error)
        return {
            index: _answer({index: calls}, executor, spread)[index]
            for index, calls in waiting.items()
        }
    return {index: [next(outputs) for _ in calls] for index, calls in waiting.items()}


def run(job: Job[Result], device: str = "auto") -> Result:
    return drive([job], shared_executor(device))[0]
