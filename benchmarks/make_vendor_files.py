"""Simulated files for the walk-through: a vendor's GPS export in UTC, and a controller log in
local time.
"""

import datetime as dt
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.junction import CYCLE, GREENS, YELLOW, export, simulate_junction

HOURS = 3
START = dt.datetime(2024, 5, 13, 15)
UTC_AHEAD = dt.timedelta(hours=4)
PHASES = {2: GREENS["SN", False], 5: GREENS["SN", True]}


def write_files(folder: Path) -> None:
    points = export(simulate_junction(HOURS, 0), 3, 0.15, np.random.default_rng(0))
    points.select(
        journeyId=pl.col("journeyId").rank("dense").cast(pl.Int64) + 4_000_000_000_000_000_000,
        capturedTimestamp=(START + UTC_AHEAD + pl.duration(seconds="time")).dt.to_string(
            "%Y-%m-%dT%H:%M:%S%.3fZ"
        ),
        latitude="latitude",
        longitude="longitude",
        speed="speed",
    ).write_csv(folder / "export.csv")
    events = [
        (START + dt.timedelta(seconds=cycle + start + offset), 227, event, phase)
        for cycle in range(-CYCLE, 3600 * HOURS + CYCLE, CYCLE)
        for phase, (start, green) in PHASES.items()
        for event, offset in ((1, 0), (7, green), (8, green), (9, green + YELLOW))
    ]
    pl.DataFrame(events, ["TimeStamp", "DeviceId", "EventId", "Parameter"], orient="row").write_csv(
        folder / "events.csv"
    )


if __name__ == "__main__":
    write_files(Path())
