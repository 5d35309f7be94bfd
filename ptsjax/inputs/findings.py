"""What reading the files found, as the plain values of `Movement.inputs`."""

from typing import Any

import numpy as np

from ptsjax.inputs.clock import Clock
from ptsjax.inputs.coordinates import find_mismatch, mercator_stretch
from ptsjax.inputs.feed import FAR, OTHER_MOVEMENT, Feed
from ptsjax.inputs.geometry import Approach
from ptsjax.inputs.schema import PeriodKeys, Units
from ptsjax.inputs.trips import Trips
from ptsjax.inputs.windows import Period
from ptsjax.movement import Flags


def describe_trips(trips: Trips, kept: Flags, feed: Feed) -> dict[str, Any]:
    return {
        "trips_kept": len(trips.tracks.first),
        "trips_by_class": feed.classes.count(trips.vehicle[kept]),
        "trips_dropped": dict(trips.dropped_trips),
        "rows_dropped": dict(trips.dropped_rows),
        "speed_unit": trips.speed_unit,
        "other_movements": [],
        **trips.mended,
    }


def describe_feed(
    feed: Feed, clock: Clock, approach: Approach | None, units: Units, period: Period
) -> dict[str, Any]:
    has_span = feed.rows and np.isfinite(feed.earliest[0])
    return {
        "feed_span": f"{clock.show(feed.earliest[0])} to {clock.show(feed.latest[0])}"
        if has_span
        else "",
        "rounding_m": feed.rounding_m,
        "mercator_stretch": mercator_stretch(approach) if approach and not units.distance else 1.0,
        "clocks_go_back": [
            [clock.show(start), source]
            for start, source in sorted(clock.steps_back.items())
            if period.windows[0, 0] - 3600 < start < period.windows[-1, 1]
        ],
    }


def describe_zone(clock: Clock, periods: list[PeriodKeys], period: Period) -> dict[str, bool]:
    """Empty unless the times are absolute and the study names no zone."""
    by_hours = any(
        each.name == period.name and (each.days or (each.end - each.start) % 86400)
        for each in periods
    )
    return {"assumes_utc": True, "period_in_utc": by_hours} if clock.assumes_utc else {}


def explain_absence(feed: Feed, index: int, approach: Approach | None) -> dict[str, Any]:
    """For a movement that has no trip: whether most of its rows went before it saw them."""
    own = len(feed.store.get(index))
    # Rows of other streets and movements are no loss to one that has rows of its own.
    lost = [n for why, n in feed.dropped.items() if not own or why not in (FAR, OTHER_MOVEMENT)]
    sample = np.concatenate([np.empty((2, 0)), *feed.samples], axis=1)
    return {
        "feed_loss": feed.main_loss(skip=(FAR, OTHER_MOVEMENT) if own else ())
        if max(lost, default=0) >= own
        else "",
        "other_movements": sorted(feed.other_movements)[:5],
        "mismatch": find_mismatch(sample[0], sample[1], approach)
        if approach and sample.size
        else {},
    }
