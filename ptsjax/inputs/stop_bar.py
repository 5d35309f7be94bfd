"""Where the queues really begin, against where the stop bar was drawn."""

import numpy as np

from ptsjax.inputs.signal_evidence import CLEARS_S, Evidence
from ptsjax.movement import Cycles, Floats

USUAL_FRONT_M = 1.0
"""How far before a true stop bar the first vehicle stands."""
LEARNT_M = 12.0
"""The model learns a smaller error by itself: this is twice the deviation of its prior."""
FURTHEST_M = 100.0
"""A queue that begins further off than this is another junction's."""
ROW_M = 6.0
"""Less than a row of cars, and more than most errors of position."""
STRAYS = 0.03
"""The share of stops that may lie ahead of the first row."""
FEWEST_PAST, SHARE_PAST = 5, 0.15
FEWEST_BEHIND = 12
"""A row is filled before the one behind it. So the chance that all of this many stops lie in the
stretch behind an empty one of the same length is at most 1 in 4,096."""
RELEASED_S = 10.0
"""The first row has left by this long into the green. A bus at its stop has not."""


def queue_places(evidence: Evidence, cycles: Cycles) -> Floats:
    """For each trip that stood as a red ended: where, and how long into the green it stayed."""
    tracks, point = evidence.tracks, evidence.standing
    cycle = cycles.at(tracks.time[point])
    green, red = cycles.green[cycle], cycles.red[cycle]
    waits = (tracks.time[point] > red + CLEARS_S) & (tracks.time[point] < green)
    waits &= cycles.end[cycle] > green
    waits &= tracks.time[np.minimum(point + 1, tracks.last[tracks.trip[point]])] > green - CLEARS_S
    point, green, red = point[waits], green[waits], red[waits]
    trip, place = tracks.trip[point], tracks.distance[point]
    # One that was past the bar as the red began is held by something else, downstream.
    over = np.full(len(tracks.first), np.inf)
    over[tracks.trip[evidence.passing]] = tracks.time[evidence.passing + 1]
    own = (over[trip] > red + CLEARS_S) & (place < FURTHEST_M)
    # Its last wait, since a vehicle may sit through several reds, or at a bus stop before.
    last = np.flatnonzero(own)[np.diff(trip[own], append=-1) != 0]
    near = evidence.standing
    waited = np.full(len(tracks.first), -np.inf)
    waited[trip[last]] = place[last]
    near = near[np.abs(tracks.distance[near] - waited[tracks.trip[near]]) < ROW_M]
    np.maximum.at(stayed := np.zeros(len(waited)) - np.inf, tracks.trip[near], tracks.time[near])
    return np.stack([place[last], stayed[trip[last]] - green[last]], axis=1)


def misplacement(places: Floats, front_m: float = USUAL_FRONT_M) -> float:
    """How far downstream of the drawn bar the true one lies. 0 unless the stops leave no doubt."""
    if len(places) < FEWEST_PAST:
        return 0.0
    place, stayed = places[:, 0] + front_m, places[:, 1]
    lead = np.sort(place)[::-1][int(STRAYS * len(place))]
    first_row = np.abs(place - lead) < ROW_M
    error = float(np.median(place[first_row]))
    if not LEARNT_M < abs(error) < FURTHEST_M or np.median(stayed[first_row]) > RELEASED_S:
        return 0.0
    if error > 0:
        sure = np.sum(place > LEARNT_M) >= max(FEWEST_PAST, SHARE_PAST * len(place))
    else:
        ahead = np.sum(place > lead + ROW_M)
        sure = np.sum((place <= lead) & (place > lead + error)) >= FEWEST_BEHIND + 4 * ahead
    return round(error, 1) if sure else 0.0
