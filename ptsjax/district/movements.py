"""A lane group's estimate as one row for each of its movements."""

from dataclasses import replace

import numpy as np

from ptsjax.district.pooling import Pooled
from ptsjax.errors import Cause, Finding
from ptsjax.fitting.checks import weak_interval
from ptsjax.fitting.estimate import Estimate, Interval
from ptsjax.fitting.job import interval_of, random_for
from ptsjax.fitting.measures import probe_measures
from ptsjax.inference.posterior import DRAWS, Marginal
from ptsjax.inputs.study import Study
from ptsjax.movement import Flags, Floats
from ptsjax.settings import Settings

FOR_THE_USER = {Cause.INPUT, Cause.TIMING, Cause.FAULT}
"""The district makes up for a queue that says little or misfits, but not for these."""


def rows_in_order(
    groups: list[Estimate], pooled: dict[tuple[str, str], Pooled], study: Study, settings: Settings
) -> list[Estimate]:
    rows = {}
    for group in groups:
        for index, name in enumerate(group.turns):
            row = replace(group, movement=name, lane_group=group.movement, notes=list(group.notes))
            if "marks" in group.arrays:
                found = pooled.get((name, group.period))
                row = _own_part(row, group.arrays["marks"][index], found, settings)
            rows[name, group.period] = row
    ordered = [rows[keys.id, period.label] for keys in study.movements for period in study.periods]
    for name in study.counts.keys() - {
        row.movement for row in ordered if row.details.get("count_seen")
    }:
        text = "Its count was not used: no probe passed in its period. Check its times."
        for period in study.periods:
            row = rows[name, period.label]
            row.warnings = [*row.warnings, Finding(Cause.INPUT, text)]
    return ordered


def _own_part(group: Estimate, mine: Flags, pooled: Pooled | None, settings: Settings) -> Estimate:
    rng, count = random_for(settings.seed, group.movement, group.period, "turn"), int(mine.sum())
    row = replace(group, probes=count)
    if group.probes and not count:
        text = "No probes made this turn in this period. Check its path."
        lost = replace(row, volume_vph=None, penetration=None, method=None, basis=None)
        return replace(
            lost, warnings=[Finding(Cause.INPUT, text)], notes=[], measures={}, arrays={}
        )
    if pooled:
        row = _under_district(row, pooled, rng, settings.level)
    elif group.volume_vph and not mine.all():
        share = rng.beta(count + 0.5, len(mine) - count + 0.5, (8, len(group.arrays["volume_vph"])))
        row = _with_draws(row, (share * group.arrays["volume_vph"]).ravel(), rng, settings.level)
    if row.volume_vph is None:
        return row
    if not mine.all():
        share_draws = rng.beta(count + 0.5, len(mine) - count + 0.5, 4 * DRAWS)
        row.measures = row.measures | {"turning_share": _interval(share_draws, settings.level, 1)}
    # The probes show their own delay whatever holds them, and it differs from turn to turn.
    if not mine.all() or not row.measures or group.causes - {Cause.LITTLE_DATA}:
        delay_s, on_green = (group.arrays[name][mine] for name in ("delay_s", "on_green"))
        row.measures = row.measures | probe_measures(delay_s, on_green, settings.level)
    return row


def _marginal(draws: Floats, most: float = np.inf) -> Marginal:
    return Marginal.from_draws(draws.astype(float), np.full(len(draws), 1 / len(draws)), most)


def _interval(draws: Floats, level: float, most: float = np.inf) -> Interval:
    return interval_of(_marginal(draws, most), level)


def _with_draws(
    row: Estimate,
    volume: Floats,
    rng: np.random.Generator,
    level: float,
    penetration: Floats | None = None,
) -> Estimate:
    """The shapes over the cycle and the day stay the lane group's, at the movement's volume."""
    size = len(row.arrays["volume_vph"]) if "volume_vph" in row.arrays else DRAWS
    chosen = np.arange(size) if penetration is None else rng.permutation(len(volume))[:size]
    arrays = row.arrays | {"volume_vph": volume[chosen].astype(np.float32)}
    for name in {"profile_vph", "demand_vph"} & arrays.keys():
        arrays[name] = arrays[name] * (arrays["volume_vph"] / row.arrays["volume_vph"])[:, None]
    warnings = [each for each in row.warnings if each.cause != Cause.LITTLE_DATA]
    if penetration is None:
        warnings = row.warnings or weak_interval(_marginal(volume))
    else:
        weak = weak_interval(_marginal(volume), "Add hours, or count it.")
        arrays["penetration"], warnings = penetration[chosen].astype(np.float32), warnings + weak
        row = replace(row, penetration=_interval(penetration, level, 1))
    return replace(row, volume_vph=_interval(volume, level), arrays=arrays, warnings=warnings)


def _under_district(
    row: Estimate, pooled: Pooled, rng: np.random.Generator, level: float
) -> Estimate:
    kept = [each for each in row.warnings if each.cause in FOR_THE_USER or not pooled.supported]
    notes = [note for note in row.notes if note not in row.details.get("doubts", ())]
    misfit = next((each for each in row.warnings if each.cause == Cause.MISFIT), None)
    if misfit and misfit not in kept:
        notes.insert(0, f"{misfit.text} Its queue therefore counts for little in its volume.")
    elif row.volume_vph is None:
        typical = pooled.details["group"]["penetration"]
        notes.insert(
            0,
            f"Its queue shows nothing, so it rests on its group's penetration of {typical:.1%}.",
        )
    row = replace(
        row,
        method="pooled",
        basis=pooled.basis,
        warnings=[*pooled.warnings, *kept],
        notes=notes,
        details=row.details | pooled.details | {"own_causes": sorted(row.causes)},
    )
    return _with_draws(row, pooled.volume_vph, rng, level, pooled.penetration)
