"""A study's window, and the part of a period that its files let us observe."""

import numpy as np

from ptsjax import limits
from ptsjax.errors import InputError, NoEstimateError
from ptsjax.inputs import windows
from ptsjax.inputs.clock import Clock
from ptsjax.inputs.feed import Feed
from ptsjax.movement import Floats


def close_window(
    start: float, end: float, feed: Feed, clock: Clock, source: str
) -> tuple[float, float]:
    """An end that the study leaves open is the first or last point."""
    if np.isfinite(end - start):
        return start, end
    (first, first_place), (last, last_place) = feed.earliest, feed.latest
    if not np.isfinite(first):
        raise InputError(
            f"{source}: the trajectories hold no usable point, and start and end are not both "
            f"set. {feed.main_loss()}".strip()
        )
    start, end = start if np.isfinite(start) else first, end if np.isfinite(end) else last
    hint = f" The earliest point is at {first_place} and the latest at {last_place}."
    check_window(start, end, clock, source, f"{hint} Set start and end.")
    return start, end


def check_window(start: float, end: float, clock: Clock, source: str, hint: str = "") -> None:
    span = f"the window from {clock.show(start)} to {clock.show(end)}"
    if end <= start:
        raise InputError(f"{source}: {span} is empty: end must come after start.{hint}")
    if end - start > limits.WINDOW_DAYS * 86400 or max(abs(start), abs(end)) > 1e11:
        raise InputError(f"{source}: {span} is past the limit of {limits.WINDOW_DAYS} days.{hint}")


def time_observed(
    period: Floats, gaps: dict[str, Floats], signal: Floats, clock: Clock
) -> tuple[Floats, dict[str, float]]:
    """What is left outside the `gaps` where the `signal` is known, and the hours lost to each."""
    observed, left_out = period, {}
    for reason, spans in (gaps | {"no signal data": windows.complement(signal)}).items():
        if len(spans):
            remaining = windows.intersect(observed, windows.complement(spans))
            if (lost := windows.hours(observed) - windows.hours(remaining)) > 1e-4:
                left_out[reason] = round(lost, 4)
            observed = remaining
    observed = observed[np.diff(observed)[:, 0] >= 1]
    if not len(observed):
        reason = max(left_out, key=left_out.__getitem__, default="no signal data")
        raise NoEstimateError(
            f"No time is left to observe: most of it was left out for {reason}."
            if reason in gaps or not len(signal)
            else "No time is left to observe. The signal data runs from "
            f"{clock.show(signal[0, 0])} to {clock.show(signal[-1, 1])}, the period from "
            f"{clock.show(period[0, 0])} to {clock.show(period[-1, 1])}. Check the time zones."
        )
    if windows.hours(observed) > limits.PERIOD_HOURS:
        raise NoEstimateError(
            f"{windows.hours(observed):,.0f} h is past the limit of {limits.PERIOD_HOURS:,} "
            "h. Split the window into periods."
        )
    return observed, left_out
