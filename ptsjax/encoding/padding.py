"""Round array sizes up to a short ladder, so that a fleet needs few compiled programs."""

import numpy as np

from ptsjax import limits
from ptsjax.errors import NoEstimateError
from ptsjax.model.events import Events

STATE_SIZES = (32, 48, 64, 128, 256, 512, limits.QUEUE_STATES)
MOST_EVENTS = 2**21


def padded_states(needed: float) -> int:
    return next((size for size in STATE_SIZES if size >= needed), STATE_SIZES[-1])


def padded_length(events: int, observations: int) -> int:
    """The scan skips padding, so the rungs can be a factor of four apart."""
    length = 512
    while length < max(events, 2 * observations):
        length *= 4
    if length > MOST_EVENTS:
        raise NoEstimateError(
            f"{events:,} events is past the limit of {MOST_EVENTS:,}. Split the window into "
            "periods."
        )
    return length


def pad_rows(array: np.ndarray, length: int) -> np.ndarray:
    padded = np.zeros((length, *array.shape[1:]), array.dtype)
    padded[: len(array)] = array
    return padded


def pack_events(
    per_event: dict[str, np.ndarray], emission: np.ndarray, binary: bool, **rest: np.ndarray
) -> Events:
    """Pad unpadded columns into `Events`. `emission` includes its leading row of ones."""
    count = len(per_event["served"])
    length = padded_length(count, len(emission))
    states = emission.shape[1]
    columns = {
        **per_event,
        "live": np.ones(count, bool),
        "served": np.minimum(per_event["served"], 2 * states + 64).astype(np.int32),
        "observation": per_event["observation"].astype(np.int32),
    }
    padded = {name: pad_rows(column, length) for name, column in columns.items()}
    return Events(**padded, **rest, emission=pad_rows(emission, length // 2), binary=binary)  # type: ignore[arg-type]


def split_points(edges: np.ndarray, pieces: np.ndarray) -> np.ndarray:
    """The inner points that cut each interval between `edges` into its number of equal pieces."""
    interval = np.repeat(np.arange(len(pieces)), np.maximum(pieces - 1, 0))
    rank = np.arange(len(interval)) - np.searchsorted(interval, interval) + 1
    return edges[interval] + np.diff(edges)[interval] * rank / pieces[interval]
