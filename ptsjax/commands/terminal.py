"""Progress bars and messages, on standard error."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from rich import progress
from rich.console import Console

from ptsjax.api import read_for
from ptsjax.inference.calls import Progress
from ptsjax.inputs.study import Study

REFUSED, INCOMPLETE = 2, 3


def console() -> Console:
    """Without markup, so that a movement called [red] stays text."""
    return Console(stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True)


def printable(text: str) -> str:
    return "".join(
        letter if letter.isprintable() or letter == "\n" else repr(letter)[1:-1] for letter in text
    )


def say(text: str) -> None:
    console().print(printable(text))


class Bars:
    """One bar for each label, callable from any thread."""

    def __init__(self, display: progress.Progress) -> None:
        self._display, self._lock = display, threading.Lock()
        self._tasks: dict[str, progress.TaskID] = {}

    def __call__(self, step: Progress) -> None:
        with self._lock:
            if step.label not in self._tasks:
                self._tasks[step.label] = self._display.add_task(step.label, total=None)
            self._display.update(
                self._tasks[step.label], completed=step.done, total=step.total or None
            )


@contextmanager
def bars() -> Iterator[Bars]:
    columns = (
        progress.TextColumn("{task.description}"),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeElapsedColumn(),
    )
    with progress.Progress(*columns, console=Console(stderr=True), refresh_per_second=4) as display:
        yield Bars(display)


def read_study(path: Path, show: Bars) -> Study:
    return read_for(path, observer=show)[0]
