"""Run kernels for many movements: bucket by shape, vmap within a bucket, shard over devices."""

import os
import sys
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from ptsjax.errors import InputError
from ptsjax.inference.calls import Call
from ptsjax.inference.programs import kept_program

MEMORY_BUDGET = 2**31
"""Bytes of working memory that one batch may take on one device."""
WORKING_SET = 40
"""A generous multiple of its inputs that a kernel holds at once."""
GPU_WIDTH = 256
_CPU_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,
    # The operations are too small to repay handing them to other threads.
    "xla_cpu_enable_concurrency_optimized_scheduler": False,
    # These halve the time to compile, and the programs run as fast.
    "xla_cpu_use_fusion_emitters": False,
    "xla_llvm_disable_expensive_passes": True,
    "xla_backend_optimization_level": 1,
}


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def find_devices(name: str) -> tuple[jax.Device, ...]:
    """`auto`, `cpu`, `gpu` (or `cuda`), or one of them with an index such as `gpu:1`."""
    kind, _, index = name.lower().partition(":")
    if kind not in ("auto", "cpu", "gpu", "cuda") or not (index or "0").isdecimal():
        raise InputError(f'device is "{name}". Use auto, cpu, gpu or gpu:N.')
    try:
        devices = jax.local_devices(backend=None if kind == "auto" else kind)
    except RuntimeError:
        advice = (
            'With an NVIDIA card and driver, run pip install ".[cuda]"; otherwise use --device cpu.'
            if sys.platform == "linux"
            else "JAX has CUDA only on Linux, which on Windows means WSL 2. Use --device cpu."
        )
        raise InputError(f'device is "{name}", but JAX finds no GPU. {advice}') from None
    if index and int(index) >= len(devices):
        raise InputError(f'device is "{name}", but there are only {len(devices)}, counted from 0.')
    return (devices[int(index)],) if index else tuple(devices)


@cache
def _cpu_options() -> dict[str, Any]:
    """Those that this release of XLA still has."""
    lowered, known = jax.jit(lambda: 0).lower(), {}
    for name, value in _CPU_OPTIONS.items():
        with suppress(RuntimeError, ValueError):
            lowered.compile({name: value})  # type: ignore[dict-item]
            known[name] = value
    return known


def _program(
    kernel: Callable[..., Any], structure: Any, devices: tuple[jax.Device, ...], width: int
) -> Any:
    """It takes the leaves of the arguments, since an equinox tree does not survive being stored."""

    def flat(*leaves: Any) -> Any:
        return kernel(*jax.tree.unflatten(structure, leaves))

    def each_device(*leaves: Any) -> Any:
        if width > 1:
            return jax.vmap(flat)(*leaves)
        # Outside vmap the scan can branch past its padding.
        return jax.tree.map(lambda out: out[None], flat(*(leaf[0] for leaf in leaves)))

    each_device.__name__ = kernel.__name__
    options = _cpu_options() if devices[0].platform == "cpu" else {}
    if len(devices) == 1:
        return jax.jit(each_device, compiler_options=options)
    split = PartitionSpec("movements")
    mesh = Mesh(np.array(devices), ("movements",))
    sharded = jax.shard_map(
        each_device, mesh=mesh, in_specs=split, out_specs=split, check_vma=False
    )
    return jax.jit(sharded, compiler_options=options)


class Executor:
    """On a CPU each core runs one movement at a time, in float64. A GPU takes wide float32
    batches.
    """

    def __init__(
        self, device: str = "auto", width: int | None = None, float32: bool | None = None
    ) -> None:
        self.name, self.devices = device, find_devices(device)
        on_cpu = self.devices[0].platform == "cpu"
        self.width = width or (1 if on_cpu else GPU_WIDTH)
        self.dtype = np.float32 if (not on_cpu if float32 is None else float32) else np.float64
        self.threads = core_count()
        self.batch_size = self.width * len(self.devices)
        self.description = (
            f"{len(self.devices)} x {self.devices[0].device_kind}, {self.dtype.__name__}"
        )
        self.statistics: defaultdict[str, float] = defaultdict(float)
        self.programs: dict[Hashable, Any] = {}
        self._locks: defaultdict[Hashable, threading.Lock] = defaultdict(threading.Lock)

    def run(self, calls: list[Call], spread: bool = False) -> list[Any]:
        """Results in the order of the calls. `spread` lets them use several cores."""
        buckets = defaultdict(list)
        for index, call in enumerate(calls):
            leaves, structure = jax.tree.flatten(call.arguments)
            leaves = [self._cast(leaf) for leaf in leaves]
            buckets[
                call.kernel, structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves)
            ].append((index, leaves))
        batches = []
        for key, members in buckets.items():
            width = self._width(members)
            size = width * len(self.devices)
            batches += [
                (key, width, members[start : start + size])
                for start in range(0, len(members), size)
            ]
        if spread and len(batches) > 1:
            with ThreadPoolExecutor(self.threads) as pool:
                parts = list(pool.map(lambda batch: self._run_batch(*batch), batches))
        else:
            parts = [self._run_batch(*batch) for batch in batches]
        results = {index: result for part in parts for index, result in part.items()}
        return [results[index] for index in range(len(calls))]

    @contextmanager
    def timed(self, stage: str) -> Iterator[None]:
        began = time.perf_counter()
        try:
            yield
        finally:
            self._count(**{f"{stage}_ms": 1e3 * (time.perf_counter() - began)})

    def _count(self, **amounts: float) -> None:
        with self._locks["statistics"]:
            for name, amount in amounts.items():
                self.statistics[name] += amount

    def _cast(self, leaf: Any) -> np.ndarray:
        leaf = np.asarray(leaf)
        return leaf.astype(self.dtype, copy=False) if leaf.dtype.kind == "f" else leaf

    def _width(self, members: list[tuple[int, list[np.ndarray]]]) -> int:
        """A power of four, so that a shrinking batch meets few new shapes."""
        fits = MEMORY_BUDGET // (WORKING_SET * sum(leaf.nbytes for leaf in members[0][1]))
        width = 1
        while width * 4 <= min(self.width, fits) and width * len(self.devices) < len(members):
            width *= 4
        return width

    def _run_batch(
        self, key: Any, width: int, members: list[tuple[int, list[np.ndarray]]]
    ) -> dict[int, Any]:
        size = width * len(self.devices)
        rows = [leaves for _, leaves in members] + [members[0][1]] * (size - len(members))
        stacked = [
            np.stack(column) if size > 1 else column[0][None] for column in zip(*rows, strict=True)
        ]
        with (
            jax.enable_x64(self.dtype == np.float64),
            jax.default_device(self.devices[0]),
            jax.default_matmul_precision("highest"),
        ):
            program = self._compiled(key, width, stacked)
            with self.timed("kernel"):
                outputs = jax.device_get(program(*stacked))
        self._count(calls=len(members), slots=size)
        return {
            index: jax.tree.map(lambda out, row=row: out[row], outputs)
            for row, (index, _) in enumerate(members)
        }

    def _compiled(self, key: Any, width: int, leaves: list[np.ndarray]) -> Any:
        kernel, structure, _ = key
        # One lock a program: a second thread waits for it, and does not compile it again.
        with self._locks[key, width]:
            if (key, width) not in self.programs:
                with self.timed("compile"):
                    self.programs[key, width], compiled = kept_program(
                        kernel,
                        (key[1:], width, self.dtype),
                        self.devices,
                        lambda: _program(kernel, structure, self.devices, width).lower(*leaves),
                    )
                self._count(programs=1, compiled=compiled)
        return self.programs[key, width]


@cache
def shared_executor(device: str = "auto") -> Executor:
    """One for each device name, so that its compiled programs are kept."""
    return Executor(device)
