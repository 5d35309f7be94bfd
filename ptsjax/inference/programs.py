"""Compiled programs on disk. JAX's own cache needs each traced again, which takes seconds."""

import hashlib
import os
import pickle
import platform
import re
import time
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
from filelock import FileLock
from jax.experimental.serialize_executable import deserialize_and_load, serialize

from ptsjax.digest import code_digest
from ptsjax.errors import InputError
from ptsjax.files import write_atomically
from ptsjax.process import cache_folder

KEPT_S = 30 * 86400
"""A program that nothing has used for this long is deleted."""
_TRACED_SOURCE = ("*.py", "model/*.py", "inference/*.py")
_TRACED_LIBRARIES = ("jax", "jaxlib", "equinox", "optax", "optimistix", "blackjax", "numpyro")
_CHECKSUM_BYTES = 32


@cache
def _toolchain() -> str:
    """Machines may share a home folder, and a program uses its own processor's instructions."""
    processor = platform.processor()
    with suppress(OSError):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        processor = next((each for each in lines if each.startswith(("flags", "Features"))), "")
    libraries = [version(name) for name in _TRACED_LIBRARIES]
    return repr((platform.machine(), platform.python_version(), processor, libraries))


def _path(kernel: Callable[..., Any], about: Any, devices: tuple[jax.Device, ...]) -> Path | None:
    package, _, module = kernel.__module__.partition(".")
    folder = cache_folder() if package == "ptsjax" else None
    key = (
        code_digest(*_TRACED_SOURCE, f"{module.replace('.', '/')}.py"),
        _toolchain(),
        os.environ.get("XLA_FLAGS"),
        [(each.id, each.device_kind, each.client.platform_version) for each in devices],
        kernel.__qualname__,
        re.sub(r" at 0x\w+", "", repr(about)),
    )
    digest = hashlib.sha256(repr(key).encode()).hexdigest()[:32]
    return folder and folder / f"{kernel.__name__}-{digest}.program"


def _load(path: Path, devices: tuple[jax.Device, ...]) -> Any:
    """None if it is absent or torn."""
    try:
        stored = path.read_bytes()
        path.touch()
    except OSError:
        return None
    checksum, content = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
    if hashlib.sha256(content).digest() != checksum:
        return None
    program, arguments, results = pickle.loads(content)
    return deserialize_and_load(program, arguments, results, devices[0].client, devices)


def _save(path: Path, program: Any) -> None:
    """A full disk, or a program that JAX cannot store, only costs the next run its time."""
    with suppress(InputError, OSError, ValueError, NotImplementedError):
        content = pickle.dumps(serialize(program))
        write_atomically(path, hashlib.sha256(content).digest() + content)
        for old in path.parent.glob("*.program*"):
            if old.stat().st_mtime < time.time() - KEPT_S:
                old.unlink()


def kept_program(
    kernel: Callable[..., Any],
    about: Any,
    devices: tuple[jax.Device, ...],
    lower: Callable[[], Any],
) -> tuple[Any, bool]:
    """The program, and whether it had to be compiled. `about` holds all that `lower` varies in."""
    path = _path(kernel, about, devices)
    # What comes out of JAX's own cache cannot be stored again.
    if path is None or jax.config.values["jax_compilation_cache_dir"]:
        return lower().compile(), True
    if program := _load(path, devices):
        return program, False
    lock = FileLock(f"{path}.lock")
    with suppress(OSError, NotImplementedError):
        lock.acquire()
    try:
        if program := _load(path, devices):  # another process compiled it meanwhile
            return program, False
        lowered = lower()
        program = lowered.compile()
        # Routines of LAPACK and its kin are only registered by tracing.
        if "_ffi" not in lowered.as_text():
            _save(path, program)
        return program, True
    finally:
        lock.release()
