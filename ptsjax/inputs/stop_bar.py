"""Where the queues really begin, against where the stop bar was drawn."""

import numpy as np

from ptsjax.inputs.signal_evidence import CLEARS_S, Evidence
from ptsjax.motion import find_stops, measure_motion, measure_receiver
from ptsjax.movement import Cycles, Floats, Tracks

USUAL_FRONT_M = 1.0
"""How far before a true stop bar the first vehicle stands."""
LEARNT_M = 12.0
"""The model learns a smaller error by itself: this is twice the deviation of its prior."""
FURTHEST_M = 100.0
"""A queue that begins further off than this is another junction's."""
SET_BACK_M = 9.0
"""The first row may stand this far before a true bar, as it does in Birmingham."""
ROW_M = 6.0
"""Less than a row of cars, and more than most errors of position."""
FEWEST_PAST, SHARE_PAST = 5, 0.2
"""Of those that stand past a bar drawn too far back, many passed it on red. In the queue of a
junction downstream, nobody did."""
FEWEST_BEHIND = 10
"""A row is filled before the one behind it. So the chance that all of this many stops lie in the
stretch behind an empty one of the same length is at most 1 in 1,024."""
AHEAD_WEIGHT = 4
"""Each stop that lies ahead of the first row calls for this many more."""
RELEASED_S = 10.0
"""The first row has left by this long into the green. A bus at its stop has not."""


def queue_places(evidence: Evidence, cycles: Cycles) -> Floats:
    """A row for each trip that stood as a red ended: where, how long into the green it stayed,
    and whether it was still before the drawn bar as that red began."""
    tracks, point = evidence.tracks, evidence.standing
    cycle = cycles.at(tracks.time[point])
    green, red = cycles.green[cycle], cycles.red[cycle]
    waits = (tracks.time[point] > red + CLEARS_S) & (tracks.time[point] < green)
    waits &= cycles.end[cycle] > green
    waits &= tracks.time[np.minimum(point + 1, tracks.last[tracks.trip[point]])] > green - CLEARS_S
    waits &= tracks.distance[point] < FURTHEST_M
    point, green, red = point[waits], green[waits], red[waits]
    trip, place = tracks.trip[point], tracks.distance[point]
    over = np.full(len(tracks.first), np.inf)
    over[tracks.trip[evidence.passing]] = tracks.time[evidence.passing + 1]
    # Its last wait, since it may close up, or sit through several reds.
    last = np.diff(trip, append=-1) != 0
    waited, stayed = np.full((2, len(tracks.first)), -np.inf)
    waited[trip[last]] = place[last]
    point = evidence.standing
    point = point[np.abs(tracks.distance[point] - waited[tracks.trip[point]]) < ROW_M]
    np.maximum.at(stayed, tracks.trip[point], tracks.time[point])
    rows = [place, stayed[trip] - green, over[trip] > red + CLEARS_S]
    return np.stack(rows, axis=1)[last]


def misplacement(places: Floats, front_m: float = USUAL_FRONT_M) -> float:
    """How far downstream of the drawn bar the true one lies. 0 unless the stops leave no doubt."""
    place, stayed, own = places[:, 0] + front_m, places[:, 1], places[:, 2] > 0
    past = place > LEARNT_M
    too_far_back = np.sum(past & own) >= max(FEWEST_PAST, SHARE_PAST * past.sum())
    if not too_far_back:
        place, stayed = place[own], stayed[own]
    if len(place) < FEWEST_PAST:
        return 0.0
    error = first_row(place)
    in_front = np.abs(place - error) < ROW_M
    if not LEARNT_M < abs(error) < FURTHEST_M or np.median(stayed[in_front]) > RELEASED_S:
        return 0.0
    ahead = int(np.sum(place > error + ROW_M))
    behind = int(np.sum(place > 2 * error + SET_BACK_M)) - ahead
    sure = too_far_back if error > 0 else behind >= FEWEST_BEHIND + AHEAD_WEIGHT * ahead
    return round(error, 1) if sure else 0.0


def front_without_times(tracks: Tracks, reach_m: float) -> float:
    """The same as `misplacement`, from long stops alone. It only says where to look for a signal.

    `reach_m` is as far upstream as no other signal is known.
    """
    stops = find_stops(tracks, measure_motion(tracks, *measure_receiver(tracks)), tracks.trip < 0)
    long = tracks.time[stops.last] - tracks.time[stops.first] >= RELEASED_S
    long &= (stops.upstream_m < min(reach_m, 2 * FURTHEST_M)) & (stops.upstream_m > -FURTHEST_M)
    place, trip = USUAL_FRONT_M - stops.upstream_m[long], stops.trip[long]
    if len(place) < FEWEST_BEHIND:
        return 0.0
    error, past = first_row(place), place > LEARNT_M
    if error > LEARNT_M:
        # One queue reaches over the drawn bar with no gap, and each vehicle stands in it once.
        # A turn that yields, or the next junction's queue, has often stood at this bar before.
        unbroken = np.diff(np.sort(np.clip(np.append(place, 0), 0, error))).max() < 2 * ROW_M
        return error * bool(unbroken and np.isin(trip[past], trip[~past]).mean() < SHARE_PAST)
    ahead = int(np.sum(place > error + ROW_M))
    sure = len(place) >= FEWEST_BEHIND + AHEAD_WEIGHT * ahead and ahead < FEWEST_PAST
    return error * bool(-FURTHEST_M < error < -LEARNT_M and sure)


def first_row(place: Floats) -> float:
    """No row is filled more often than the first, so it is the foremost that is well filled."""
    place = np.sort(place)
    count = np.arange(1, len(place) + 1) - np.searchsorted(place, place - ROW_M)
    lead = place[np.flatnonzero(count >= count.max() / 3)[-1]]
    middle = np.quantile(place[(place <= lead) & (place >= lead - ROW_M)], 0.5, method="lower")
    return float(np.median(place[np.abs(place - middle) <= ROW_M / 2]))
