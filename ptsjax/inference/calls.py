"""Inference is written for one movement, as a generator that yields the kernels it wants run.

Whoever drives the generators can then batch the calls of many movements, on any device.
"""

from collections.abc import Callable, Generator
from dataclasses import dataclass
from typing import Any, TypeVar

Result = TypeVar("Result")


@dataclass(frozen=True)
class Call:
    kernel: Callable[..., Any]
    arguments: tuple[Any, ...]


@dataclass(frozen=True)
class Progress:
    """Yielded by a long job to say how far it is."""

    label: str
    done: int
    total: int


Job = Generator[list[Call] | Progress, Any, Result]


def call(kernel: Callable[..., Any], *arguments: Any) -> Job[Any]:
    results = yield [Call(kernel, arguments)]
    return results[0]
