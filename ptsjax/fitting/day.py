"""A movement's events and probes sorted into quarter-hours of the local day."""

import numpy as np
import polars as pl

from ptsjax.fitting.solve import Solved
from ptsjax.inference.demand import SLOTS, DayData
from ptsjax.inference.level import SLOT_S, time_observed
from ptsjax.movement import Floats, Ints


def slot_of(time: Floats, zone: str | None) -> Ints:
    if zone:
        stamps = pl.Series(np.floor(time).astype(np.int64) * 1000).cast(pl.Datetime("ms", "UTC"))
        time = stamps.dt.convert_time_zone(zone).dt.replace_time_zone(None).dt.epoch("s").to_numpy()
    return (time // SLOT_S % SLOTS).astype(np.int64)


def day_data(solved: Solved) -> DayData:
    problem, timeline = solved.problem, solved.encoding.timeline
    windows, zone = problem.movement.windows, problem.movement.zone
    edges = np.arange(windows[0, 0] // SLOT_S, windows[-1, 1] // SLOT_S + 2) * SLOT_S
    probe_slot = slot_of(problem.probes.arrival, zone)
    return DayData(
        event_slot=slot_of(timeline.time - 1e-3, zone),
        event_level=problem.level(timeline.time),
        probes=np.bincount(probe_slot, minlength=SLOTS).astype(float),
        censored=np.bincount(probe_slot, problem.probes.censored, SLOTS),
        seconds=np.bincount(
            slot_of(edges[:-1], zone), np.diff(time_observed(windows, edges)), SLOTS
        ),
    )
