"""An inferred plan in words, and in the terms that a study would state it."""

import datetime as dt
from zoneinfo import ZoneInfo

import numpy as np

from ptsjax.timing.infer import YELLOW_S, Plan
from ptsjax.timing.junction import Green


def displayed_s(green: Green) -> np.ndarray:
    """Draws of its length without the yellow."""
    return np.maximum(green.end_s - green.start_s - YELLOW_S, 0)


def in_words(plan: Plan, member: int) -> str:
    lengths = " and ".join(f"{np.median(displayed_s(each)):.0f} s" for each in plan.greens[member])
    return f"a cycle of {plan.cycle_s:.4g} s with {'about ' * plan.actuated}{lengths} of green"


def as_keys(plan: Plan, member: int, zone: str | None, dated: bool, utc: bool) -> str:
    """For a plan with one green. A study of absolute times and no zone needs `utc`."""
    [green] = plan.greens[member]
    seen = plan.zero_s + float(np.median(green.start_s))
    start = (
        dt.datetime.fromtimestamp(round(seen), ZoneInfo(zone) if zone else dt.UTC)
        .replace(tzinfo=None)
        .isoformat()
        + "Z" * utc
        if dated
        else f"{seen % plan.cycle_s:.0f}"
    )
    return (
        f"{{ cycle = {plan.cycle_s:.7g}, green_start = {start}, "
        f"green = {np.median(displayed_s(green)):.0f}, yellow = {YELLOW_S:g} }}"
    )
