"""The SUMO scenarios beyond the paper's own."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from benchmarks.traffic import SHARED, capacity_vph
from ptsjax.simulate.probes import Receiver
from ptsjax.simulate.scenario import Scenario

LOG = SHARED / "odot-controller-log"
DETECTOR_M = 120
"""Assumed distance of the advance detectors from the stop bar."""
GPS = Receiver(noise_m=2, drift_s=20)
"""What every study's probes carry, unless it says otherwise: an error that lasts."""
TWO_PEAKS = (0.3, 0.75, 1.35, 1.0, 0.7, 0.7, 0.8, 0.75, 0.8, 1.05, 1.4, 1.15, 0.7, 0.45, 0.3)


@dataclass(frozen=True)
class Case:
    name: str
    scenario: Scenario
    receiver: Receiver = GPS
    hours: float | None = None
    """Where only the start of the scenario's traffic is used."""
    stretches: int = 20
    samples: int = 3
    """Independent draws of probes from each stretch."""
    stated: tuple[tuple[str, float], ...] = ()


ONE_LANE = Case("one lane, 360 veh/h", Scenario(lanes=1, volume_vph=360))


def paper_scenario(volume_vph: float) -> Scenario:
    return Scenario(hours=16) if volume_vph == 720 else Scenario(volume_vph=volume_vph)


def replay(phase: int) -> Scenario:
    """The log's advance-detector actuations as arrivals, under its own greens."""
    events = pl.read_parquet(LOG / "events.parquet").unique().sort("TimeStamp", "EventId")
    seconds = (
        events["TimeStamp"] - events["TimeStamp"].min()
    ).dt.total_milliseconds().to_numpy() / 1e3

    def times(event: int, parameter: int) -> np.ndarray:
        return seconds[
            ((events["EventId"] == event) & (events["Parameter"] == parameter)).to_numpy()
        ]

    starts, yellows = times(1, phase), np.union1d(times(7, phase), times(8, phase))
    ends = times(9, phase)
    yellow = np.median(ends[1:] - yellows[np.searchsorted(yellows, ends[1:]) - 1])
    yellows = np.union1d(
        yellows, [end - yellow for end in ends if np.abs(yellows + yellow - end).min() > 2]
    )
    yellows = yellows[yellows > starts[0]]
    green = yellows - starts[np.searchsorted(starts, yellows) - 1]
    green = np.where(
        green < np.diff(yellows, prepend=-np.inf), green, np.median(green)
    )  # a lost start
    greens = np.round(2 * np.stack([yellows - green, yellows, yellows + yellow], axis=1)) / 2
    channels = pl.read_csv(LOG / "detectors.csv").filter(Phase=phase, Function="Advance")[
        "Parameter"
    ]
    base = Scenario(hours=3, length_m=400, speed_mps=15.6, warm_up_cycles=0, lanes=len(channels))
    lead = (base.length_m - DETECTOR_M) / base.speed_mps
    entries = sorted(
        (round(float(time - lead), 2), lane)
        for lane, channel in enumerate(channels)
        for time in times(82, channel)
        if time > lead
    )
    return replace(base, greens=tuple(map(tuple, greens.tolist())), entries=tuple(entries))


def beyond_the_paper() -> list[Case]:
    paper = paper_scenario(720)
    capacity = capacity_vph(Scenario(length_m=600))
    lane_capacity = capacity_vph(Scenario(lanes=1, length_m=600))
    trucks, blurred = Scenario(truck_share=0.1), Receiver(0.1, 3, 3, with_speed=False, drift_s=20)
    cases = [
        ONE_LANE,
        Case("three lanes, 1080 veh/h", Scenario(lanes=3, volume_vph=1080)),
        Case("60 s cycle", Scenario(cycle=60, green_start=10, green=24, yellow=4, volume_vph=800)),
        Case(
            "120 s cycle, 72 km/h",
            Scenario(cycle=120, green=40, yellow=4.5, speed_mps=20, length_m=400, volume_vph=600),
        ),
        Case(
            "slow drivers, 6.5 m spacing",
            Scenario(
                speed_mps=11, reaction_s=1.4, acceleration=1.8, jam_spacing_m=6.5, volume_vph=600
            ),
        ),
        Case(
            "3 s points, 2.5 m noise, bar 6 m off",
            paper,
            Receiver(0.1, 3, 2.5, 6, False, drift_s=20),
            8,
        ),
        Case("10 s points", paper, replace(GPS, interval_s=10, with_speed=False), 8),
        Case("only 60 m observed", paper, replace(GPS, stretch_m=60), 8),
        Case("platoon arrives in red", Scenario(upstream_green=(80, 40))),
        Case("platoon arrives late in red", Scenario(upstream_green=(15, 40))),
        Case("platoon arrives as green starts", Scenario(upstream_green=(24, 40))),
        Case(
            "0.9 of capacity, 4 h",
            Scenario(volume_vph=round(0.9 * capacity, -1), hours=4, length_m=600),
        ),
        Case(
            "1.05 of capacity, 1 h",
            Scenario(volume_vph=round(1.05 * capacity), hours=1, length_m=1200, warm_up_cycles=2),
            stretches=50,
            samples=1,
        ),
        Case(
            "one lane at 0.9 of capacity, 4 h",
            Scenario(lanes=1, volume_vph=round(0.9 * lane_capacity, -1), hours=4, length_m=600),
        ),
        Case("surges of CV 0.4, 640 veh/h", Scenario(volume_vph=640, surge_cv=0.4)),
        Case("counts with 0.4 of Poisson's variance", Scenario(count_variance=0.4)),
        *(
            Case(f"cars {spacing} m apart, 3 m of error", Scenario(jam_spacing_m=spacing), blurred)
            for spacing in (5.8, 6.3, 8.5)
        ),
        Case("10% trucks", trucks),
        Case("10% trucks, class given", trucks, replace(GPS, with_class=True)),
        Case("10% trucks, share stated", trucks, stated=(("heavy_share", 0.1),)),
    ]
    if LOG.exists():
        cases += [
            Case(f"real arrivals, phase {phase}", replay(phase), stretches=5, samples=8)
            for phase in (2, 6, 4, 8)
        ]
    return cases


def two_peak_day() -> Scenario:
    return Scenario(hours=14, demand=TWO_PEAKS)
