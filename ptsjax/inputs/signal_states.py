"""The words for what a signal shows, and what each means to a queue."""

import numpy as np
import polars as pl

from ptsjax.inputs.layout import Batch
from ptsjax.inputs.plans import GREEN, RED, UNKNOWN, YELLOW, Reading, cycles_from_changes
from ptsjax.inputs.windows import union
from ptsjax.movement import Floats, Ints

ARROW, CAUTION, FLASH = range(4, 7)
"""A permitted turn's green; a flashing yellow that may be that or flash; and flash or dark."""
LONGEST_CAUTION_S = 180.0
"""A flashing yellow that lasts longer than a cycle can is the whole signal in flash."""
LONGEST_CLEARANCE_S = 30.0
"""No yellow or red clearance lasts this long."""
CHANGEOVER_S = 10.0
"""A yellow and a red clearance. Between a protected and a permitted green, the queue rolls on."""

_WORDS = {
    GREEN: "green g protectedgreen greenarrow flashinggreen protectedmovementallowed",
    YELLOW: "yellow y amber yellowarrow yellowclearance yellowchange protectedclearance "
    "permissiveclearance",
    RED: "red r redarrow allred redclearance redamber redyellow stopandremain premovement",
    ARROW: "fya flashingyellowarrow permissivegreen permissivemovementallowed",
    CAUTION: "flashingyellow flashingamber yellowflash cautionconflictingtraffic",
    FLASH: "flash flashing flashingred redflash dark off stopthenproceed",
    UNKNOWN: "unknown unavailable",
}
STATES = {word: state for state, words in _WORDS.items() for word in words.split()}
_SUMO_LETTERS = {
    letter: state
    for letters, state in (("Gg", GREEN), ("yY", YELLOW), ("rRus", RED), ("oO", FLASH))
    for letter in letters
}


def words(batch: Batch) -> pl.Series:
    return batch.frame["state"].str.to_lowercase().str.replace_all(r"[\W_]", "")


def read_states(batch: Batch, link: int | None) -> Ints:
    """From words, or from SUMO's one letter for each link."""
    text = batch.frame["state"]
    if link is not None:
        if (bad := ~text.str.contains(r"^[GgyYrRusoO]+$").fill_null(True)).any():
            raise batch.refuse(bad, "state", "has no letter for each link. Remove signal.link.")
        if (short := text.str.len_chars().fill_null(0) <= link).any():
            raise batch.refuse(short, "state", f"has no link {link}. Links count from 0.")
        return text.str.slice(link, 1).replace_strict(_SUMO_LETTERS).to_numpy()
    state = words(batch).replace_strict(STATES, default=None, return_dtype=pl.Int64)
    if not state.has_nulls():
        return state.to_numpy()
    if not text.str.contains(r"^[GgyYrRusoO]+$").fill_null(False).all():
        raise batch.refuse(state.is_null(), "state", "is not green, yellow or red.")
    if (mixed := text.str.to_lowercase().str.split("").list.n_unique() > 1).any():
        raise batch.refuse(mixed, "state", "has one letter per link. Set signal.link, from 0.")
    return read_states(batch, 0)


def as_reading(time: Floats, state: Ints) -> Reading:
    """The last state must be `UNKNOWN`."""
    lasts = np.append(np.diff(time) > 0, True)
    time, state = time[lasts], state[lasts]
    changed = np.diff(state, prepend=-1) != 0
    time, state = time[changed], state[changed]
    end = np.append(time[1:], time[-1])
    state = np.where(
        state == CAUTION, np.where(end - time > LONGEST_CAUTION_S, FLASH, ARROW), state
    )
    go = np.flatnonzero((state == GREEN) | (state == ARROW))
    before, after = go[:-1], go[1:]
    joined = (state[before] != state[after]) & (time[after] - end[before] <= CHANGEOVER_S)
    too_long = (state == YELLOW) & (end - time > LONGEST_CLEARANCE_S)
    colour = np.select([state == ARROW, (state == FLASH) | too_long], [GREEN, UNKNOWN], state)
    for first, last in zip(before[joined], after[joined], strict=True):
        colour[first:last] = GREEN
    spans = np.stack([time, end], axis=1)
    flash, lost = union(spans[state == FLASH]), union(spans[(state == UNKNOWN) | too_long])
    return Reading(cycles_from_changes(time, colour), flash=flash, lost=lost)
