"""Pair discovered movements with true ones, by geometry alone. Nothing here uses the estimator's
code.
"""

import json
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
import shapely
import sumolib
from scipy.optimize import linear_sum_assignment

from benchmarks.harness import Row
from benchmarks.signal_truth import HEADING_M, heading

BAR_M = 40.0
"""Wide, so that a misplaced stop bar shows as an error and is not dropped from the errors."""
ASIDE_M = 12.0
"""A map's centre line may be three lanes from the lane driven."""
DEGREES = 45.0
REACH_M = 120.0
"""How far past its stop bar a path may reach the exit."""


def read_found(study: Path, projection: sumolib.net.Net | None) -> list[Row]:
    """The movements in a discovered study's folder, in the metres of the truth."""
    shapes: dict[tuple[str, str], Any] = {}
    for feature in json.loads((study / "geometry.geojson").read_bytes())["features"]:
        shape = shapely.geometry.shape(feature["geometry"])
        if projection:
            shape = shapely.transform(
                shape, lambda at: np.transpose(projection.convertLonLat2XY(*at.T.copy()))
            )
        shapes[feature["properties"].get("movement"), shape.geom_type] = shape
    table = pl.read_csv(study / "movements.csv", infer_schema=False)
    return [
        {
            "found": name,
            "found_lanes": int(lanes),
            "path": shapes[name, "LineString"],
            "bar": shapes[name, "Point"],
        }
        for name, lanes in table.select("id", "lanes").rows()
    ]


def pair(found: list[Row], truth: pl.DataFrame) -> pl.DataFrame:
    """A row for each true movement, with `found` empty if it was missed, and one for each false
    movement, with `movement` empty. `bar_ahead_m` is how far downstream its stop bar was put.
    """
    misfits = np.array([_misfits(each, truth) for each in found]).reshape(len(found), len(truth))
    # A pair gains what its misfit leaves, so two bad pairs do not displace one good one.
    gains = np.where(misfits < np.inf, 3 - misfits, 0)
    partners = {
        own: truth["movement"][int(true)]
        for own, true in zip(*linear_sum_assignment(gains, maximize=True), strict=True)
        if gains[own, true] > 0
    }
    table = pl.DataFrame(
        [
            (each["found"], each["found_lanes"], *each["bar"].coords[0], partners.get(index))
            for index, each in enumerate(found)
        ],
        {"found": str, "found_lanes": int, "found_x": float, "found_y": float, "movement": str},
        orient="row",
    )
    east_m, north_m = pl.col("found_x") - pl.col("bar_x"), pl.col("found_y") - pl.col("bar_y")
    angle = pl.col("bar_heading").radians()
    return truth.join(table, on="movement", how="full", coalesce=True).with_columns(
        bar_error_m=(east_m**2 + north_m**2).sqrt(),
        bar_ahead_m=east_m * angle.sin() + north_m * angle.cos(),
    )


def _turned(degrees: Any, other: Any) -> Any:
    return np.abs((degrees - other + 180) % 360 - 180)


def _misfits(found: Row, truth: pl.DataFrame) -> np.ndarray:
    """Against each true movement: the sum of three parts, or infinity if one is over its limit."""
    path, bar = found["path"], found["bar"]
    bar_m = path.project(bar)
    steps_m = np.arange(max(bar_m - BAR_M, 0), min(bar_m + REACH_M, path.length))
    places = shapely.get_coordinates(shapely.line_interpolate_point(path, steps_m))
    headings = np.array([heading(path, at - HEADING_M / 2, at + HEADING_M / 2) for at in steps_m])

    def passes(end: str) -> np.ndarray:
        """How near the path comes to a place while it heads that place's way."""
        away_m = np.linalg.norm(truth[f"{end}_x", f"{end}_y"].to_numpy()[:, None] - places, axis=2)
        turned = _turned(truth[f"{end}_heading"].to_numpy()[:, None], headings)
        return np.maximum(away_m / ASIDE_M, turned / DEGREES).min(axis=1, initial=np.inf)

    apart_m = np.linalg.norm(truth["bar_x", "bar_y"].to_numpy() - bar.coords[0], axis=1)
    parts = np.array([apart_m / BAR_M, passes("bar"), passes("exit")])
    # Without this, a left turn would fit the through movement whose road it turns into.
    turned = _turned(truth["bar_heading"].to_numpy(), heading(path, bar_m - HEADING_M, bar_m))
    return np.where((parts.max(axis=0) < 1) & (turned < DEGREES), parts.sum(axis=0), np.inf)
