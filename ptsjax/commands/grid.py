"""`ptsjax grid`."""

import io
from pathlib import Path

import numpy as np

from ptsjax.commands.terminal import INCOMPLETE, bars, read_study, say
from ptsjax.errors import NoEstimateError
from ptsjax.files import claim
from ptsjax.fitting.estimate import Estimate
from ptsjax.fitting.heatmap import draw_heatmap
from ptsjax.fitting.job import solve_movement
from ptsjax.fitting.prepare import choose_profile
from ptsjax.inference.calls import Progress
from ptsjax.inference.driver import run
from ptsjax.inference.executor import shared_executor
from ptsjax.inputs.study import Unready
from ptsjax.report.results import FORMAT_VERSION
from ptsjax.report.study_figures import heatmap_figure
from ptsjax.report.style import to_png
from ptsjax.settings import Model, Settings
from ptsjax.streets.lane_groups import LaneGroups


def run_grid(
    path: Path,
    out: Path,
    name: str | None,
    period: str | None,
    size: int,
    model: Model,
    device: str,
) -> int:
    shared_executor(device)  # a wrong device is refused before the files are read
    with bars() as show:
        study = read_study(path, show)
        index, number = study.find(name, period)
        movement = LaneGroups(study).holding(index, study.periods[number].label)
        record = Estimate(movement.id, movement.period)
        show(Progress("Heatmap", 0, 2))
        try:
            if isinstance(movement, Unready):
                raise NoEstimateError(movement.message)
            settings = Settings("grid", model, "uniform")
            problem, solution, _ = run(solve_movement(movement, settings, record), device)
            show(Progress("Heatmap", 1, 2))
            surface = run(problem.surface(solution), device)
            heatmap = run(draw_heatmap(surface, problem.most_vps, size), device)
        except NoEstimateError as error:
            say(f"{movement.id}: failed. {error}")
            return INCOMPLETE
        arrays = io.BytesIO()
        np.savez(
            arrays, format_version=FORMAT_VERSION, **vars(heatmap), posterior=heatmap.posterior
        )
        with claim(out) as folder:
            folder.publish(
                {
                    "grid.npz": arrays.getvalue(),
                    "grid.png": to_png(heatmap_figure(heatmap, movement.id), 130),
                }
            )
        show(Progress("Heatmap", 2, 2))
    warnings = [finding.text for finding in record.warnings]
    if len(run(choose_profile(movement, problem.measured.passages, Settings()), device)[0]) > 2:
        warnings.append(
            "Probes arrive in platoons, but the heatmap takes arrivals as uniform. Use ptsjax "
            "estimate for the volume."
        )
    for warning in warnings:
        say(f"Warning: {warning}")
    say(
        f"{movement.id}: the mode is {heatmap.mode[0]:.0f} veh/h at {heatmap.mode[1]:.1%}. "
        f"grid.png and grid.npz are in {out}."
    )
    return 0
