"""Process-wide settings that make JAX quick. The command applies them; an import never does."""

import os
import stat
import sys
from pathlib import Path

import platformdirs

SMALL_LOOPS = "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=1000000000"
"""Compiles a whole scan as one function, which saves a dispatch for every operation of every step.
"""


def cache_folder() -> Path | None:
    """Whoever can write compiled programs can run code, so the folder must be this user's alone."""
    chosen = os.environ.get("PTSJAX_CACHE")
    if chosen == "off":
        return None
    folder = Path(chosen or platformdirs.user_cache_dir("ptsjax")) / "compiled"
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except OSError:
        return None
    if hasattr(os, "getuid") and (
        status.st_uid != os.getuid() or status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    ):
        return None
    return folder


def tuned_environment() -> dict[str, str]:
    """What the user has set stays."""
    flags = os.environ.get("XLA_FLAGS", "")
    if "xla_backend_extra_options" not in flags:
        flags = f"{flags} {SMALL_LOOPS}".strip()
    defaults = {
        "OPENBLAS_NUM_THREADS": "1",
        # Each worker thread then runs its own kernel, on its own core.
        "JAX_CPU_ENABLE_ASYNC_DISPATCH": "false",
        "XLA_PYTHON_CLIENT_PREALLOCATE": "false",
        "TF_CPP_MIN_LOG_LEVEL": "2",
    }
    return {name: os.environ.get(name, value) for name, value in defaults.items()} | {
        "XLA_FLAGS": flags
    }


def is_tuned() -> bool:
    return tuned_environment().items() <= os.environ.items()


def tune_process() -> None:
    """Call before JAX or NumPy is imported."""
    os.environ.update(tuned_environment())


def keep_off_the_gpu(device: str) -> None:
    """JAX starts every platform that it finds, and fails if a GPU is full. Call before it does."""
    if device.lower().partition(":")[0] != "cpu":
        return
    if "jax" in sys.modules:
        sys.modules["jax"].config.update("jax_platforms", "cpu")
    else:
        os.environ["JAX_PLATFORMS"] = "cpu"


def dask_setup(worker: object) -> None:
    """For `dask worker --preload ptsjax.process`."""
    tune_process()
