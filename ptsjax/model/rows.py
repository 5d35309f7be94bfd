"""The data: one row for each probe, and one for each other moment at which the queue is cut.

No parameter touches a row. Each ends a stretch of time, in which unseen vehicles may have arrived.
"""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ptsjax.errors import NoEstimateError
from ptsjax.model.filter import BLOCK

FAR_S = 1e3
"""A cycle's first stretch starts this early and its last ends this late: the red's onset, which is
a parameter, cuts them."""
MOST_ROWS = 2**21
STRETCH_COLUMNS = (
    *("opens", "closes", "observed", "after_probe", "probe"),
    *("start_s", "end_s", "cycle_s", "green_s", "slot"),
)
"""All that the arrivals and the service of a row depend on."""
Column = Float[Array, "*rows"]
Flag = Bool[Array, "*rows"]


class Rows(eqx.Module):
    """Times count from the displayed start of the cycle's red. A fact that is missing is zero."""

    live: Flag
    """False for padding."""
    reset: Flag
    """A new, independent window starts with this stretch."""
    opens: Flag
    closes: Flag
    """The first and last stretches of a cycle. Its green serves the queue as it closes."""
    observed: Flag
    """Outside the window, probes are unseen too."""
    start_s: Column
    end_s: Column
    cycle_s: Column
    green_s: Column
    """Displayed green and yellow."""
    slot: Int[Array, "*rows"]
    """The quarter-hour of the local day."""
    after_probe: Flag
    probe: Flag
    """The stretch starts, or ends, with a probe's free-flow arrival."""

    timed: Flag
    """Both its arrival and its green are known, so it shows which side of the red it fell."""
    censored: Flag
    """It was already held up when first seen, so its arrival is only an upper bound."""
    waited: Column
    waited_green_s: Column
    """The greens that it waited through, and their length in all."""
    left_green_s: Column
    """The length of the green that it left in."""
    stopped: Flag
    stop_m: Column
    departed: Flag
    departure_s: Column
    """From the displayed start of that green."""
    delay_s: Column
    moved_up: Flag
    moved_up_m: Column
    moved_up_green_s: Column
    """How far it moved between its last two stops, and the length of the green in between."""
    paired: Flag
    pair_m: Column
    pair_s: Column
    """How far behind, and how long after, the probe before it in the same queue."""

    def changed(self, **fields: Any) -> "Rows":
        return Rows(**vars(self) | fields)

    def take(self, index: Any) -> "Rows":
        return jax.tree.map(lambda column: column[index], self)


def padded_length(rows: int) -> int:
    """The filter skips whole blocks of padding, so the rungs can be a factor of four apart."""
    length = 32 * BLOCK
    while length < rows:
        length *= 4
    if length > MOST_ROWS:
        raise NoEstimateError(
            f"{rows:,} events is past the limit of {MOST_ROWS:,}. Split the window into periods."
        )
    return length


def pad(column: np.ndarray, length: int) -> np.ndarray:
    padded = np.zeros((length, *column.shape[1:]), column.dtype)
    padded[: len(column)] = column
    return padded


def pack_rows(columns: dict[str, np.ndarray]) -> Rows:
    length = padded_length(len(columns["probe"]))
    padded: dict[str, Any] = {name: pad(column, length) for name, column in columns.items()}
    return Rows(**padded, live=np.arange(length) < len(columns["probe"]))  # type: ignore[arg-type]
