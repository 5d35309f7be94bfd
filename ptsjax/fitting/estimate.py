"""The result for one lane group and period, or for one of its movements."""

import re
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ptsjax.errors import Cause, Finding


class Interval(NamedTuple):
    estimate: float
    low: float
    high: float


@dataclass
class Estimate:
    movement: str
    period: str
    probes: int = 0
    hours: float = 0.0
    volume_vph: Interval | None = None
    penetration: Interval | None = None
    method: str | None = None
    warnings: list[Finding] = field(default_factory=list)
    """Why it failed, or why it should not be trusted as it stands."""
    notes: list[str] = field(default_factory=list)
    measures: dict[str, Interval] = field(default_factory=dict)
    details: dict[str, Any] = field(default_factory=dict)
    """Plain values for run.json: constants, diagnostics and what was read."""
    arrays: dict[str, np.ndarray] = field(default_factory=dict)
    turns: list[str] = field(default_factory=list)
    """The movements of the lane group."""
    lane_group: str | None = None
    basis: str | None = None

    @property
    def status(self) -> str:
        return "failed" if self.volume_vph is None else "warning" if self.warnings else "ok"

    @property
    def message(self) -> str:
        """Of several causes, only the first in `Cause`'s order is told: it may explain the rest."""
        first = min(self.causes, key=list(Cause).index, default=None)
        text = " ".join(each.text for each in self.warnings if each.cause == first)
        # Two checks may end in the same advice, which is then given once, at the end.
        sentences = reversed(dict.fromkeys(reversed(re.split(r"(?<=\.) (?=[A-Z])", text))))
        return " ".join(filter(None, [*sentences, *self.notes]))

    @property
    def causes(self) -> set[Cause]:
        return {finding.cause for finding in self.warnings}
