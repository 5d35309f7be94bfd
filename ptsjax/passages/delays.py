"""All the time that a probe loses at a junction, whatever holds it up."""

import numpy as np

from ptsjax.movement import Floats, Tracks
from ptsjax.passages.facts import FRONT_M, Measured


def time_lost(tracks: Tracks, measured: Measured) -> Floats:
    """For each passage; NaN if it is not seen to leave. Stops that no red explains count too."""
    passages, point = measured.passages, np.arange(len(tracks.trip))
    newell = tracks.time - tracks.distance / measured.speed_mps

    def last_before(distance_m: float) -> np.ndarray:
        before = np.where(tracks.distance <= distance_m, point, 0)
        return np.maximum(np.maximum.reduceat(before, tracks.first), tracks.first)[passages.trip]

    arrival = np.minimum(passages.arrival, newell[last_before(-measured.sight.reference_m)])
    clear = np.minimum(last_before(FRONT_M) + 1, tracks.last[passages.trip])
    seen_clear = np.where(tracks.distance[clear] > FRONT_M, newell[clear], np.nan)
    return np.fmax(passages.departure, seen_clear) - arrival
