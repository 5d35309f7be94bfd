"""Estimates as tables, and tables as CSV that a spreadsheet will not run."""

from typing import Any

import numpy as np
import polars as pl

from ptsjax.fitting.estimate import Estimate, Interval
from ptsjax.inputs.clock import Clock

_KEYS = {"movement": pl.String, "period": pl.String}
MEASURES = (
    "mean_delay_s",
    "queue_95th_vehicles",
    "queue_95th_m",
    "back_of_queue_95th_m",
    "arrivals_on_green",
    "split_failure_rate",
    "volume_to_capacity",
    "turning_share",
)


def to_csv(table: pl.DataFrame) -> bytes:
    """Text that starts as a formula does gets a leading apostrophe."""
    return (
        table.with_columns(pl.col(pl.String).str.replace(r"^(\s*[=+\-@]|[\t\r])", "'$1"))
        .write_csv()
        .encode()
    )


def rounded(interval: Interval | None, digits: int) -> tuple[float | None, ...]:
    return tuple(round(float(value), digits) for value in interval) if interval else (None,) * 3


def floats(*names: str) -> dict[str, type[pl.DataType]]:
    return dict.fromkeys(names, pl.Float64)


def estimates_table(estimates: list[Estimate]) -> pl.DataFrame:
    numbers = floats(
        "hours",
        "volume_vph",
        "volume_low",
        "volume_high",
        "penetration",
        "penetration_low",
        "penetration_high",
    )
    schema: dict[str, Any] = {
        **_KEYS,
        "status": pl.String,
        "probes": pl.Int64,
        **numbers,
        "method": pl.String,
        "message": pl.String,
        "lane_group": pl.String,
        "basis": pl.String,
    }
    rows = [
        (
            e.movement,
            e.period,
            e.status,
            e.probes,
            round(e.hours, 4),
            *rounded(e.volume_vph, 2),
            *rounded(e.penetration, 6),
            e.method,
            e.message or None,
            e.lane_group,
            e.basis,
        )
        for e in estimates
    ]
    return pl.DataFrame(rows, schema=schema, orient="row")


def queues_table(estimates: list[Estimate], clock: Clock) -> pl.DataFrame:
    having = [estimate for estimate in estimates if "queue" in estimate.arrays]
    which = np.repeat(
        np.arange(len(having)), [len(estimate.arrays["queue"]) for estimate in having]
    ).astype(np.int64)
    queue = np.concatenate(
        [np.empty((0, 3)), *(estimate.arrays["queue"] for estimate in having)]
    ).round(2)
    starts = np.concatenate([np.empty(0), *(estimate.arrays["green_start"] for estimate in having)])
    table = pl.DataFrame(
        {
            "movement": pl.Series(
                [estimate.movement for estimate in having], dtype=pl.String
            ).gather(which),
            "green_start": clock.write(starts),
            **dict(zip(("queue", "queue_low", "queue_high"), queue.T, strict=True)),
        }
    )
    # Where periods overlap, a green is reported once, from the first.
    return table.unique(["movement", "green_start"], keep="first", maintain_order=True)


def measures_table(estimates: list[Estimate]) -> pl.DataFrame:
    rows = [
        (e.movement, e.period, name, *rounded(e.measures[name], 3))
        for e in estimates
        for name in MEASURES
        if name in e.measures
    ]
    return pl.DataFrame(
        rows,
        schema={**_KEYS, "measure": pl.String, **floats("estimate", "low", "high")},
        orient="row",
    )


def profiles_table(estimates: list[Estimate], level: float) -> pl.DataFrame:
    rows = []
    for estimate in estimates:
        if "profile_vph" in estimate.arrays:
            edges = estimate.arrays["edges"] * estimate.details["cycle_s"]
            bands = np.quantile(
                estimate.arrays["profile_vph"], [0.5, (1 - level) / 2, (1 + level) / 2], axis=0
            )
            rows += [
                (estimate.movement, estimate.period, *row)
                for row in np.vstack([edges[:-1], edges[1:], bands]).T.round(2).tolist()
            ]
    return pl.DataFrame(
        rows,
        schema={**_KEYS, **floats("start_s", "end_s", "volume_vph", "volume_low", "volume_high")},
        orient="row",
    )
