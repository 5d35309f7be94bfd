"""The figures of `grid`, `sufficiency` and `check`."""

import numpy as np
import polars as pl
from matplotlib.figure import Figure

from ptsjax.fitting.heatmap import Heatmap
from ptsjax.inputs.geometry import ON_PATH_M, Approach
from ptsjax.movement import Movement
from ptsjax.report.style import BLUE, INK, ORANGE, SKY, VERMILION, finish
from ptsjax.report.time_space import DISTANCE, draw_folded_tracks

MOST_POINTS = 20_000


def heatmap_figure(heatmap: Heatmap, name: str) -> Figure:
    figure = Figure((7.5, 6.2), layout="constrained")
    (top, corner), (joint, side) = figure.subplots(
        2, 2, width_ratios=(5, 1), height_ratios=(1, 5), sharex="col", sharey="row"
    )
    volume, percent, mass = heatmap.volume_vph, 100 * heatmap.penetration, heatmap.posterior
    extent = (volume[0], volume[-1], percent[0], percent[-1])
    image = joint.imshow(
        mass.T / mass.max(),
        origin="lower",
        extent=extent,
        aspect="auto",
        cmap="Blues",
        interpolation="nearest",
    )
    joint.plot(
        heatmap.mode[0],
        100 * heatmap.mode[1],
        "+",
        color=ORANGE,
        markersize=12,
        markeredgewidth=2,
        label="MAP",
    )
    if np.isfinite(heatmap.covariance).all() and np.linalg.eigvalsh(heatmap.covariance).min() > 0:
        angle = np.linspace(0, 2 * np.pi, 200)
        ellipse = heatmap.mode[:, None] + np.sqrt(-2 * np.log(0.05)) * np.linalg.cholesky(
            heatmap.covariance
        ) @ [np.cos(angle), np.sin(angle)]
        joint.plot(ellipse[0], 100 * ellipse[1], "--", color=VERMILION, label="Laplace, 95%")
    joint.set(xlim=extent[:2], ylim=extent[2:])
    top.fill_between(volume, mass.sum(axis=1) / mass.sum(axis=1).max(), color=SKY)
    side.fill_betweenx(percent, mass.sum(axis=0) / mass.sum(axis=0).max(), color=SKY)
    finish(joint, "", "Volume (veh/h)", "Penetration (%)", "upper right")
    finish(top, f"Posterior: {name}", "", "Density / peak")
    finish(side, "", "Density / peak", "")
    corner.remove()
    figure.colorbar(image, ax=side, label="Joint density / peak", aspect=35, fraction=0.2)
    return figure


def sufficiency_figure(steps: pl.DataFrame, verdicts: pl.DataFrame) -> Figure:
    figure = Figure((11, 3.1 * len(verdicts)), layout="constrained")
    for (left, right), row in zip(
        figure.subplots(len(verdicts), 2, squeeze=False),
        verdicts.iter_rows(named=True),
        strict=True,
    ):
        own = steps.filter(movement=row["movement"], period=row["period"]).drop_nulls("volume_vph")
        left.fill_between(
            own["hours"],
            own["volume_low"],
            own["volume_high"],
            color=SKY,
            alpha=0.45,
            linewidth=0,
            label="interval",
        )
        left.plot(own["hours"], own["volume_vph"], "o-", color=BLUE, label="estimate")
        right.plot(own["hours"], own["half_width_percent"], "o", color=BLUE, label="measured")
        right.axhline(row["target_percent"], color=VERMILION, linestyle=":", label="target")
        if (floor := row["floor_percent"]) is not None:
            hours = np.geomspace(
                own["hours"][0],
                1.3 * max(row["hours_needed"] or 4 * row["hours"], row["hours"]),
                80,
            )
            right.plot(
                hours,
                np.sqrt(
                    floor**2 + (row["half_width_percent"] ** 2 - floor**2) * row["hours"] / hours
                ),
                "--",
                color=INK,
                label="forecast",
            )
        right.set_ylim(bottom=0)
        finish(
            left, f"{row['movement']}, {row['period']}", "Data (h)", "Volume (veh/h)", "upper right"
        )
        finish(right, "", "Data (h)", "Half-width (% of volume)", "upper right")
    return figure


def check_figure(
    name: str, points: np.ndarray, approach: Approach | None, movement: Movement | None
) -> Figure:
    """The points over the path, and the tracks against the signal."""
    figure = Figure((12, 4.8), layout="constrained")
    place, timing = figure.subplots(1, 2)
    points = points[:: len(points) // MOST_POINTS + 1]
    if approach:
        east, north = approach.locate(
            points["distance"].astype(float), points["beside"].astype(float)
        )
        near = np.abs(points["beside"]) <= ON_PATH_M
        for chosen, colour, label in (
            (~near, "#bbbbbb", "off the path"),
            (near, BLUE, "on the path"),
        ):
            place.plot(
                east[chosen],
                north[chosen],
                ".",
                color=colour,
                markersize=2,
                markeredgewidth=0,
                label=label,
            )
        place.plot(*approach.vertices[:-1].T, color=ORANGE, linewidth=1.2, label="path")
        place.plot(*approach.vertices[0], "o", color=ORANGE, label="its start")
        place.plot(0, 0, "X", color=VERMILION, markersize=9, label="stop bar")
        place.set_aspect("equal", "datalim")
        finish(place, name, "East of the stop bar (m)", "North of the stop bar (m)", "upper right")
    else:
        place.hist(np.clip(points["distance"], -400, 100), 150, color=BLUE)
        place.axvline(0, color=VERMILION, label="stop bar")
        finish(place, name, DISTANCE, "Points (count)", "upper left")
    if movement:
        draw_folded_tracks(timing, movement)
    return figure
