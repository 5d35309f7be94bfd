"""Volumes over the day: quarter-hours, hours, the peak hour, and turning-movement counts."""

from collections import defaultdict

import numpy as np
import polars as pl

from ptsjax.fitting.estimate import Estimate, Interval
from ptsjax.inference.posterior import Marginal
from ptsjax.inputs.columns import plain
from ptsjax.inputs.schema import MovementKeys
from ptsjax.model.arrivals import SLOTS
from ptsjax.movement import Floats
from ptsjax.report.directions import TURNS
from ptsjax.report.tables import floats, rounded

_APPROACHES = {"northbound": "NB", "southbound": "SB", "eastbound": "EB", "westbound": "WB"}
_ORDER = [*_APPROACHES.values(), *dict.fromkeys(TURNS.values())]


def _clock(slot: int | np.integer) -> str:
    return f"{slot // 4 % 24:02d}:{slot % 4 * 15:02d}"


def _interval(draws: Floats, level: float, most: float = np.inf) -> Interval:
    marginal = Marginal.from_draws(draws.astype(float), np.full(len(draws), 1 / len(draws)), most)
    return Interval(marginal.estimate, *marginal.interval(level))


def _with_demand(estimates: list[Estimate]) -> list[tuple[Estimate, Floats]]:
    return [
        (estimate, estimate.arrays["demand_vph"])
        for estimate in estimates
        if "demand_vph" in estimate.arrays
    ]


def volumes_table(estimates: list[Estimate], level: float) -> pl.DataFrame:
    rows = []
    for estimate, draws in _with_demand(estimates):
        for slots in (1, 4):
            means = draws.reshape(len(draws), -1, slots).mean(axis=2)
            for index in np.flatnonzero(np.isfinite(means[0])):
                interval = _interval(means[:, index], level)
                rows.append(
                    (
                        estimate.movement,
                        estimate.period,
                        _clock(index * slots),
                        15 * slots,
                        round(interval.estimate * slots / 4, 1),
                        *rounded(interval, 1),
                    )
                )
    schema = {**dict.fromkeys(("movement", "period", "start"), pl.String), "minutes": pl.Int64}
    return pl.DataFrame(
        rows,
        schema=schema | floats("vehicles", "volume_vph", "volume_low", "volume_high"),
        orient="row",
    )


def _peak_hour(volumes: Floats) -> np.ndarray | None:
    """The four busiest slots in a row."""
    hours = (np.arange(SLOTS)[:, None] + np.arange(4)) % SLOTS
    totals = volumes[hours].sum(axis=1)
    return hours[np.nanargmax(totals)] if np.isfinite(totals).any() else None


def peaks_table(estimates: list[Estimate], level: float) -> pl.DataFrame:
    rows = []
    for estimate, draws in _with_demand(estimates):
        if (hour := _peak_hour(draws.mean(axis=0))) is not None:
            volume = draws[:, hour].mean(axis=1)
            factor = _interval(volume / draws[:, hour].max(axis=1), level, most=1)
            rows.append(
                (
                    estimate.movement,
                    estimate.period,
                    _clock(hour[0]),
                    *rounded(_interval(volume, level), 1),
                    *rounded(factor, 3),
                )
            )
    numbers = floats(
        "volume_vph",
        "volume_low",
        "volume_high",
        "peak_hour_factor",
        "peak_hour_factor_low",
        "peak_hour_factor_high",
    )
    return pl.DataFrame(
        rows,
        schema=dict.fromkeys(("movement", "period", "peak_hour"), pl.String) | numbers,
        orient="row",
    )


def turning_table(estimates: list[Estimate], movements: list[MovementKeys]) -> pl.DataFrame:
    """A row for each interval, and a column for each approach and turn. Unknowns stay empty."""
    places = {
        keys.id: (
            keys.intersection,
            _APPROACHES.get(
                plain(keys.approach),
                keys.approach.upper() if len(keys.approach) == 2 else keys.approach,
            ),
            TURNS.get(plain(keys.turn), keys.turn),
        )
        for keys in movements
        if keys.intersection and keys.approach and keys.turn
    }
    # Each column's vehicles in the 96 quarter-hours, and last its hourly volume over the period.
    counts: defaultdict[tuple[str, str], dict[tuple[str, str], Floats]] = defaultdict(dict)
    for estimate in (estimate for estimate in estimates if estimate.movement in places):
        intersection, approach, turn = places[estimate.movement]
        quarters = (
            np.median(estimate.arrays.get("demand_vph", np.full((1, SLOTS), np.nan)), axis=0) / 4
        )
        values = np.append(
            quarters, estimate.volume_vph.estimate if estimate.volume_vph else np.nan
        )
        columns = counts[intersection, estimate.period]
        columns[approach, turn] = columns.get((approach, turn), 0) + values
    turns = sorted(
        {key for columns in counts.values() for key in columns},
        key=lambda key: [(_ORDER.index(part) if part in _ORDER else 99, part) for part in key],
    )
    rows = []
    for (intersection, period), columns in counts.items():
        table = np.round(np.array(list(columns.values())))
        seen = np.isfinite(table[:, :SLOTS]).any(axis=0)
        lines = {_clock(slot): table[:, slot] for slot in np.flatnonzero(seen)}
        if (
            hour := _peak_hour(np.where(seen, np.nansum(table[:, :SLOTS], axis=0), np.nan))
        ) is not None:
            lines[f"peak hour from {_clock(hour[0])}"] = table[:, hour].sum(axis=1)
        lines["mean hour"] = table[:, SLOTS]
        for label, line in lines.items():
            cells = dict(zip(columns, line, strict=True))
            filled = [cells.get(turn, np.nan) for turn in turns] + [line.sum()]
            rows.append(
                (
                    intersection,
                    period,
                    label,
                    *(None if np.isnan(value) else int(value) for value in filled),
                )
            )
    names = [f"{approach} {turn}".lstrip("=+-@ ") for approach, turn in turns]
    schema = dict.fromkeys(("intersection", "period", "interval"), pl.String) | dict.fromkeys(
        [*names, "total"], pl.Int64
    )
    return pl.DataFrame(rows, schema=schema, orient="row")
