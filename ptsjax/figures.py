"""The report's figures. Each takes a matplotlib Axes and a `Fit`."""

from ptsjax.report.movement_figures import (
    arrival_profile,
    daily_demand,
    joint_posterior,
    queue_cycles,
    stop_positions,
)
from ptsjax.report.time_space import pts_diagram, time_space

__all__ = [
    "arrival_profile",
    "daily_demand",
    "joint_posterior",
    "pts_diagram",
    "queue_cycles",
    "stop_positions",
    "time_space",
]
