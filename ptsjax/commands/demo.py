"""`ptsjax demo`: the sample study, and a made-up district from its map and probes."""

import os
import shlex
import subprocess
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from importlib import resources
from importlib.resources.abc import Traversable
from pathlib import Path

from ptsjax.api import estimate_study, read_for
from ptsjax.commands.discover import run_discover
from ptsjax.commands.estimate import run_estimate, summarise
from ptsjax.commands.terminal import bars, say
from ptsjax.files import claim
from ptsjax.inference.calls import Progress
from ptsjax.inference.driver import Observer
from ptsjax.inference.executor import shared_executor
from ptsjax.report.results import Results
from ptsjax.settings import Settings

TOWN_ZONE = "America/Chicago"


class _Beside:
    """An estimate in a thread, with the main thread's programs. A first run mostly waits for those
    to compile, one after another, which leaves a core free.
    """

    def __init__(self, path: Path) -> None:
        self._runner = shared_executor("auto")
        self._show: Observer = lambda _: None
        self._closed, self._pool = threading.Event(), ThreadPoolExecutor(1)
        self._results = self._pool.submit(self._estimate, path)

    def results(self) -> Results:
        with bars() as self._show:
            return self._results.result()

    def close(self) -> None:
        self._closed.set()
        self._pool.shutdown()

    def _estimate(self, path: Path) -> Results:
        study, source = read_for(path, observer=self._observe)
        return estimate_study(study, Settings(), self._runner, None, self._observe, source)

    def _observe(self, step: Progress) -> None:
        if self._closed.is_set():
            raise KeyboardInterrupt
        self._show(step)


def _files(folder: Traversable, prefix: str = "") -> Iterator[tuple[str, bytes]]:
    for entry in folder.iterdir():
        if entry.is_dir():
            yield from _files(entry, f"{prefix}{entry.name}/")
        else:
            yield prefix + entry.name, entry.read_bytes()


def _command(*words: str | Path) -> str:
    quote = subprocess.list2cmdline if os.name == "nt" else shlex.join
    return "  " + quote(["ptsjax", *map(str, words)])


def run_demo(out: Path) -> int:
    """Files of the user's own are never overwritten, so an edited sample is estimated as it is."""
    sample = _files(resources.files("ptsjax") / "sample")
    with claim(out) as folder:
        folder.publish({name: content for name, content in sample if not (out / name).exists()})
    probes, town, found, results = (
        out / "district" / name for name in ("probes.parquet", "town.osm", "study", "results")
    )
    say("First a made-up town, whose signals are found from its map and simulated probes.")
    run_discover([str(probes)], town, found, {"timezone": TOWN_ZONE}, [])
    with closing(_Beside(found / "study.toml")) as beside:
        say(
            f"\nThe sample study, of simulated probes, is {out / 'study.toml'}. Edit it for your "
            "own data."
        )
        status = run_estimate(out / "study.toml", out, Settings(), report=True, detail=[])
        say("\nNow the town's volumes.")
        district = beside.results()
    district.write(results)
    district_status = summarise(district, results)
    say("\nThe town took these two commands:")
    say(_command("discover", probes, "--network", town, "--timezone", TOWN_ZONE, "--out", found))
    say(_command("estimate", found / "study.toml", "--out", results))
    say(f"Open {results / 'report.html'} for its map, and {out / 'report.html'} for the sample.")
    return status or district_status
