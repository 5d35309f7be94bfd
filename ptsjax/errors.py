"""The errors that a user can cause, and what an estimate may warn of."""

import difflib
from collections.abc import Iterable
from enum import StrEnum
from typing import NamedTuple


class Cause(StrEnum):
    """Why a number is missing or in doubt. Code branches on this, and never on the message."""

    INPUT = "input"
    TIMING = "timing"
    MISFIT = "misfit"
    LITTLE_DATA = "little data"
    INFERENCE = "inference"
    FAULT = "fault"
    """Of ptsjax or of a machine, so another run may do better."""


class Finding(NamedTuple):
    cause: Cause
    text: str


class InputError(ValueError):
    """The input was refused. The message names the file, the place and the cause."""


class NoEstimateError(Exception):
    """One movement cannot be estimated. The message becomes its row's `message`."""

    def __init__(self, message: str, cause: Cause = Cause.INPUT) -> None:
        super().__init__(message)
        self.cause = cause


def explain(error: Exception) -> Finding:
    """Even a fault of ours costs one movement, and not the study."""
    if isinstance(error, InputError | NoEstimateError):
        return Finding(getattr(error, "cause", Cause.INPUT), str(error))
    return Finding(
        Cause.FAULT,
        f"ptsjax failed on this movement ({type(error).__name__}: {str(error)[:200]}). Please "
        "report it.",
    )


def suggestion(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known word, or lists a few."""
    known = list(known)
    if nearest := difflib.get_close_matches(word.lower(), known, n=1, cutoff=0.5):
        return f'Did you mean "{nearest[0]}"?'
    return f"Known: {', '.join(known[:25])}{', ...' if len(known) > 25 else ''}."
