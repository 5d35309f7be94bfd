"""The errors that a user can cause."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """The input was refused. The message names the file, the place and the cause."""


class NoEstimateError(Exception):
    """One movement cannot be estimated. The message becomes its row's `message`."""


class NoStopsError(NoEstimateError):
    """Probes were counted, so a group's penetration can still give a volume."""

    def __init__(self, message: str, poolable: bool) -> None:
        super().__init__(message)
        self.poolable = poolable


def explain(error: Exception) -> str:
    """A movement's message. Even a fault of ours costs that one movement, and not the study."""
    if isinstance(error, InputError | NoEstimateError):
        return str(error)
    return (
        f"ptsjax failed on this movement ({type(error).__name__}: {str(error)[:200]}). Please "
        "report it."
    )


def suggestion(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known word, or lists a few."""
    known = list(known)
    if nearest := difflib.get_close_matches(word.lower(), known, n=1, cutoff=0.5):
        return f'Did you mean "{nearest[0]}"?'
    return f"Known: {', '.join(known[:25])}{', ...' if len(known) > 25 else ''}."
