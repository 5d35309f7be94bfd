"""What `ptsjax check` found, marked on its picture of the points."""

import numpy as np
from matplotlib.axes import Axes

from ptsjax.inputs.geometry import Approach
from ptsjax.movement import Floats, Movement
from ptsjax.report.style import GREEN, INK


def mark_findings(
    place: Axes, movement: Movement, approach: Approach | None, samples: list[Floats]
) -> None:
    """Where the queues really begin; or where the points lie, if they miss the path."""
    if error := movement.inputs.get("stop_bar_error_m"):
        label = f"where queues begin ({error:+.0f} m)"
        if approach:
            at = approach.locate(np.array([error]), np.zeros(1))
            place.plot(*at, "D", color=GREEN, markersize=8, label=label)
        else:
            place.axvline(error, color=GREEN, linestyle="--", label=label)
    elif approach and movement.inputs.get("mismatch", {}).get("metres"):
        east, north = approach.metres(*np.concatenate(samples, axis=1))
        place.plot(east, north, ".", color=INK, markersize=2, label="points, far from the path")
    else:
        return
    place.legend(loc="upper right", fontsize=8, framealpha=0.9, edgecolor="none")
