"""Clocks for functions and for whole processes."""

import contextlib
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import psutil

from ptsjax.commands.terminal import INCOMPLETE


def seconds(function: Callable[[], Any], repeats: int = 1) -> float:
    """The best of several runs."""
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        jax.block_until_ready(function())
        times.append(time.perf_counter() - began)
    return min(times)


def cold_and_warm(function: Callable[[], Any], repeats: int = 5) -> tuple[float, float]:
    return seconds(function), seconds(function, repeats)


@dataclass(frozen=True)
class Process:
    seconds: float
    peak_gib: float


def time_python(*arguments: Any, cache: Path | None = None, core: int | None = None) -> Process:
    """Without `cache`, the process starts with an empty compilation cache."""
    with tempfile.TemporaryDirectory() as empty, tempfile.TemporaryFile() as messages:
        environment = {
            key: value for key, value in os.environ.items() if key != "PYTHONDONTWRITEBYTECODE"
        } | {"PTSJAX_CACHE": str(cache or empty)}
        pinned = [] if core is None else ["taskset", "-c", str(core)]
        began, peak = time.perf_counter(), 0
        child = psutil.Popen(
            [*pinned, sys.executable, *map(str, arguments)],
            env=environment,
            stdout=messages,
            stderr=messages,
        )
        while child.poll() is None:
            with contextlib.suppress(psutil.Error):
                peak = max(peak, sum(each.memory_info().rss for each in (child, *child.children())))
            time.sleep(0.1)
        elapsed = time.perf_counter() - began
        if child.returncode not in (0, INCOMPLETE):
            messages.seek(0)
            raise subprocess.SubprocessError(messages.read().decode()[-2000:])
    return Process(elapsed, peak / 2**30)
