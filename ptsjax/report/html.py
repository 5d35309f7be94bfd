"""The report: one offline HTML file."""

import base64
from collections.abc import Callable, Sequence
from typing import Any

import polars as pl
from matplotlib.figure import Figure

import ptsjax
from ptsjax import figures
from ptsjax.fitting.estimate import Estimate, Interval
from ptsjax.fitting.fit import Fit
from ptsjax.inputs.study import Study
from ptsjax.report.district import District
from ptsjax.report.district_data import district_data
from ptsjax.report.page import render_page
from ptsjax.report.ranking import Totals
from ptsjax.report.style import to_png
from ptsjax.settings import Settings

MOST_DETAILED = 6
_MEASURES = {
    "mean_delay_s": ("Mean delay (s)", 1, 1),
    "queue_95th_vehicles": ("95th-percentile queue (vehicles)", 1, 1),
    "queue_95th_m": ("95th-percentile queue (m)", 1, 0),
    "back_of_queue_95th_m": ("95th-percentile back of queue (m)", 1, 0),
    "arrivals_on_green": ("Arrivals on green (%)", 100, 0),
    "split_failure_rate": ("Split failures (% of greens)", 100, 1),
    "volume_to_capacity": ("Volume / capacity", 1, 2),
    "turning_share": ("Share of its lane group (%)", 100, 0),
}
_CONSTANTS = {
    "free_flow_speed_mps": "Free-flow speed (m/s)",
    "jam_spacing_m": "Jam spacing (m)",
    "stop_bar_offset_m": "First stop before the bar (m)",
    "saturation_flow_vphpl": "Saturation flow (veh/h/lane)",
    "start_lost_time_s": "Start lost time (s)",
    "end_lost_time_s": "End lost time (s)",
}


def _span(interval: Interval | None, scale: float = 1, digits: int = 0) -> tuple[str, str]:
    if interval is None:
        return "", ""
    estimate, low, high = (f"{scale * value:,.{digits}f}" for value in interval)
    return estimate, f"{low} to {high}"


def _picture(fit: Fit) -> str:
    has_day = "demand_vph" in fit.estimate.arrays
    height = 13.2 + 2.9 * has_day
    figure = Figure((12, height))
    # A layout engine would draw it twice, which doubles the time that a report takes.
    margins = {"left": 0.075, "right": 0.975, "bottom": 0.65 / height, "top": 1 - 0.4 / height}
    axes = figure.subplot_mosaic(
        "AB;CD;EE;FF" + ";GG" * has_day,
        height_ratios=[1, 1, 0.7, 1] + [0.8] * has_day,
        gridspec_kw=margins | {"wspace": 0.19, "hspace": 0.38},
    )
    drawings = (
        figures.time_space,
        figures.joint_posterior,
        figures.arrival_profile,
        figures.stop_positions,
        figures.queue_cycles,
        figures.pts_diagram,
        figures.daily_demand,
    )
    for ax, draw in zip(axes.values(), drawings, strict=False):
        draw(ax, fit)
    return base64.b64encode(to_png(figure, 100)).decode()


def render_report(
    study: Study,
    settings: Settings,
    estimates: list[Estimate],
    fit: Callable[[str, str], Fit],
    turning: pl.DataFrame,
    peaks: pl.DataFrame,
    detail: Sequence[str],
    district: District,
    totals: list[list[Totals]],
) -> str:
    ordered = sorted(
        estimates, key=lambda estimate: ("failed", "warning", "ok").index(estimate.status)
    )
    drawable = [estimate for estimate in ordered if "unseen" in estimate.arrays]
    asked = [estimate for estimate in drawable if estimate.movement in detail]
    chosen = (
        asked
        + [estimate for estimate in drawable if estimate.movement not in detail][
            : max(MOST_DETAILED - len(asked), 0)
        ]
    )
    sections: list[dict[str, Any]] = []
    for estimate in chosen:
        try:
            sections.append(
                {"estimate": estimate, "picture": _picture(fit(estimate.movement, estimate.period))}
            )
        except Exception as error:  # a figure must never cost the study its results
            sections.append({"estimate": estimate, "error": f"{type(error).__name__}: {error}"})
    anchors = {(each.movement, each.period): number for number, each in enumerate(chosen, 1)}
    streets, streets_fault = district.streets()
    data = None
    if district.junctions:
        data = district_data(district, streets, estimates, totals, anchors)
        data["measures"] = _MEASURES
    return render_page(
        "report.html.jinja",
        "district",
        data,
        district=district,
        streets_fault=streets_fault,
        unplaced=len(district.members) - sum(len(each.members) for each in district.junctions),
        study=study,
        settings=settings,
        estimates=ordered,
        sections=sections,
        turning=turning,
        peaks=peaks,
        anchors=anchors,
        undrawn=len(drawable) - len(chosen),
        span=_span,
        measures=_MEASURES,
        constants=_CONSTANTS,
        version=ptsjax.__version__,
    )
