"""A district's results as the plain values that the report's script shows."""

from dataclasses import fields
from typing import Any

from ptsjax.fitting.estimate import Estimate, Interval
from ptsjax.inputs.streets_file import Street
from ptsjax.report import map_data
from ptsjax.report.district import District
from ptsjax.report.ranking import Totals, by_period, known
from ptsjax.report.tables import rounded


def _plain(values: dict[str, Any]) -> dict[str, Any]:
    """What is unknown is left out. Digits are kept so that the page rounds each figure once."""
    return {
        key: rounded(value, 5) if isinstance(value, Interval) else value
        for key, value in values.items()
        if (known(value) if isinstance(value, Interval) else value not in (None, ""))
    }


def _movement(estimate: Estimate, anchor: int | None) -> dict[str, Any]:
    timing = estimate.details.get("inputs", {}).get("timing") or {}
    return _plain(
        {
            "status": estimate.status,
            "message": estimate.message,
            "probes": estimate.probes,
            "hours": round(estimate.hours, 2),
            "basis": estimate.basis,
            "shares": [name for name in estimate.turns if name != estimate.movement] or None,
            "timing": timing.get("summary"),
            "anchor": anchor,
            "volume_vph": estimate.volume_vph,
            "penetration": estimate.penetration,
            **estimate.measures,
        }
    )


def district_data(
    district: District,
    streets: list[Street],
    estimates: list[Estimate],
    totals: list[list[Totals]],
    anchors: dict[tuple[str, str], int],
) -> dict[str, Any]:
    return map_data.layout_data(district.junctions, district.members) | {
        "streets": map_data.street_data(streets or map_data.paths_as_streets(district.members)),
        "periods": [
            {
                "name": rows[0].period,
                "movements": [
                    _movement(row, anchors.get((row.movement, row.period))) for row in rows
                ],
                "junctions": [
                    _plain({field.name: getattr(each, field.name) for field in fields(each)})
                    for each in own
                ],
            }
            for rows, own in zip(by_period(estimates), totals, strict=True)
        ],
    }
