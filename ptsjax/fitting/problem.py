"""One movement, calibrated and ready to be encoded."""

import copy
from dataclasses import dataclass, replace

from ptsjax.encoding.bunching import Bunching
from ptsjax.encoding.calibrated import encode_calibrated
from ptsjax.encoding.constants import Calibration
from ptsjax.encoding.padding import padded_states
from ptsjax.encoding.paper import encode_paper
from ptsjax.encoding.probes import Probes
from ptsjax.encoding.timeline import Encoding
from ptsjax.inference.level import Level
from ptsjax.inference.profile import Shape
from ptsjax.movement import Floats, Movement

MOST_VPHPL = 3000.0


@dataclass(frozen=True)
class Problem:
    movement: Movement
    paper: bool
    probes: Probes
    calibration: Calibration
    edges: Floats
    shape: Shape
    level: Level
    bunching: Bunching
    states: int
    rough_vps: float
    """A first volume in vehicles a second. It sizes arrays and starts searches, nothing more."""
    load: float
    """The rough volume at its peak, over the capacity."""
    leverage: Floats
    """How the level that the stops reveal moves with the log rate of each bin."""

    @property
    def most_vps(self) -> float:
        return self.movement.lanes * MOST_VPHPL / 3600

    def encode(self, queries: Floats | None = None) -> Encoding:
        if self.paper:
            constants = self.calibration.constants
            return encode_paper(
                self.movement, self.probes, constants, self.edges, self.states, queries
            )
        peak = self.rough_vps * self.shape.relative
        return encode_calibrated(
            self.movement,
            self.probes,
            self.calibration,
            self.edges,
            peak,
            self.level,
            self.bunching,
            self.states,
            queries,
        )

    def fresh(self) -> "Problem":
        """A copy whose calibration can be refined without touching this one's."""
        return replace(self, calibration=copy.deepcopy(self.calibration))

    def enlarged(self) -> "Problem":
        return replace(self, states=padded_states(2 * self.states))
