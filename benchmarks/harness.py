"""What the studies share: cached pieces, worker processes, and Markdown tables."""

import argparse
import hashlib
import json
import multiprocessing
import os
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import polars as pl

from benchmarks.traffic import CACHE
from ptsjax.digest import code_digest
from ptsjax.files import write_atomically
from ptsjax.inference.executor import core_count

Row = dict[str, Any]


def arguments(description: str | None, device: bool = False) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument(
        "--small", action="store_true", help="a quick run that only shows that it works"
    )
    parser.add_argument(
        "--workers", type=int, default=core_count(), help="processes for accuracy studies"
    )
    parser.add_argument("--runs", type=int, help="fewer runs for each row than the full study's")
    parser.add_argument("--only", default="", help="only the parts whose name holds this")
    if device:
        parser.add_argument("--device", default="auto", help="auto, cpu, gpu or gpu:N")
    return parser.parse_args()


def _cached(function: Callable[..., list[Row]], piece: tuple[Any, ...]) -> list[Row]:
    key = hashlib.sha256(repr(piece).encode()).hexdigest()[:20]
    path = CACHE / code_digest()[:12] / f"{function.__name__}-{key}.json"
    if not path.exists():
        write_atomically(path, json.dumps(function(*piece)).encode())
    return json.loads(path.read_bytes())


def run_pieces(
    function: Callable[..., list[Row]], pieces: Iterable[tuple[Any, ...]], workers: int
) -> pl.DataFrame:
    """Each piece is kept under a hash of the package's source, so a rerun resumes and is never
    stale.
    """
    work = partial(_cached, function)
    if workers == 1:
        parts = list(map(work, pieces))
    else:
        os.environ.update(POLARS_MAX_THREADS="1", PJRT_NPROC="1")
        with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn")) as pool:
            parts = list(pool.map(work, pieces))
    return pl.DataFrame([row for part in parts for row in part], infer_schema_length=None)


def show(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    lines = [header, ["---"] * len(header), *rows]
    print(
        f"\n{title}\n\n" + "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines),
        flush=True,
    )
