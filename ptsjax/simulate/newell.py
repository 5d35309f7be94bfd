"""A point queue, drawn as Newell's stop-and-go trajectories."""

import numpy as np
import polars as pl

from ptsjax.errors import InputError
from ptsjax.model.parameters import Constants
from ptsjax.simulate.scenario import Scenario

EXIT_M = 60.0
MOST_POINTS = 200_000_000


def draw_traffic(scenario: Scenario, seed: int, binary: bool = False) -> pl.DataFrame:
    """All vehicles at 1 s, under the default constants. Lanes fill evenly.

    Arrivals are Poisson, or with `binary` at most one a step, as in the paper's model.
    """
    rng, constants = np.random.default_rng(seed), Constants(jam_spacing_m=scenario.jam_spacing_m)
    speed, step = scenario.speed_mps, constants.headway_s / scenario.lanes
    if binary:
        middles = (
            np.arange(-round(scenario.warm_up_s / step), round(scenario.duration_s / step)) + 0.5
        ) * step
        arrival = middles[rng.random(len(middles)) < scenario.demand_vph(middles) * step / 3600]
    else:
        arrival = scenario.draw_entries(rng)

    # Each green serves one vehicle a step. Vehicle n takes the first free slot after it arrives.
    horizon = scenario.duration_s + scenario.cycle * (
        2 + len(arrival) * step / max(scenario.green + scenario.yellow - 3 - step, step)
    )
    greens = scenario.green_table(-scenario.warm_up_s, horizon)
    opens = greens[:, 0] + constants.start_lost_time_s
    counts = np.maximum(
        np.round((greens[:, 2] - constants.end_lost_time_s - opens) / step), 1
    ).astype(int)
    first_slot = np.append(0, np.cumsum(counts))
    cycle_of = np.repeat(np.arange(len(counts)), counts)
    slot_time = opens[cycle_of] + (np.arange(len(cycle_of)) - first_slot[cycle_of] + 0.5) * step
    number = np.arange(len(arrival))
    slot = np.maximum.accumulate(np.searchsorted(slot_time + step / 2, arrival) - number) + number
    slot = np.minimum(slot, len(slot_time) - 1)
    departure = np.maximum(slot_time[slot], arrival)

    duration = np.ceil(departure - arrival + (scenario.length_m + EXIT_M) / speed).astype(int) + 1
    if duration.sum() > MOST_POINTS:
        raise InputError(
            "Demand is so far past capacity that the queue grows without end. Lower --volume or "
            "--hours."
        )
    vehicle = np.repeat(number, duration)
    time = (
        np.ceil(arrival - scenario.length_m / speed)[vehicle]
        + np.arange(len(vehicle))
        - np.searchsorted(vehicle, vehicle)
    )
    # Its position is the least of driving freely and of waiting for each green still ahead of it.
    distance, standing = (time - arrival[vehicle]) * speed, np.zeros(len(time), bool)
    waits = np.flatnonzero(departure[vehicle] > arrival[vehicle])
    for back in range(len(counts)):
        cycle = cycle_of[slot[vehicle[waits]]] - back
        place = slot[vehicle[waits]] - first_slot[cycle]
        released = opens[cycle] + (place + 0.5) * step
        stop_m = constants.stop_bar_offset_m + place // scenario.lanes * constants.jam_spacing_m
        held = np.maximum((time[waits] - released) * speed, -stop_m)
        binds = (held < distance[waits]) & (released > arrival[vehicle[waits]])
        distance[waits[binds]], standing[waits[binds]] = held[binds], (held == -stop_m)[binds]
        waits = waits[
            (released > arrival[vehicle[waits]]) & (cycle > 0) & (stop_m < scenario.length_m)
        ]
        if not len(waits):
            break
    table = pl.DataFrame(
        {
            "vehicle_id": vehicle,
            "time": time,
            "distance": distance,
            "speed": np.where(standing, 0, speed),
        }
    )
    return table.filter(
        pl.col("distance").is_between(-scenario.length_m, EXIT_M) & (pl.col("time") > -600)
    )
