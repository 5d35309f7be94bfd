"""From a movement's points to the filter's events, before any filter has run."""

import copy
from dataclasses import dataclass, replace

import numpy as np

from ptsjax.encoding.calibrated import encode_calibrated, place_probes
from ptsjax.encoding.calibration import calibrate
from ptsjax.encoding.constants import PRIOR_SD, Calibration, Constants
from ptsjax.encoding.motion import cruising_speed, measure_motion, measure_receiver
from ptsjax.encoding.observation import Sightings, green_capacity
from ptsjax.encoding.padding import padded_states
from ptsjax.encoding.paper import encode_paper
from ptsjax.encoding.probes import Probes, Sight, encode_probes
from ptsjax.encoding.timeline import Encoding
from ptsjax.inference.level import STEADY, Level, fit_level
from ptsjax.inference.profile import Shape, fit_shape
from ptsjax.movement import Floats, Movement, inside
from ptsjax.settings import Settings

PLATOON_EVIDENCE = 2.0
"""The log Bayes factor at which `auto` gives up uniform arrivals."""
MOST_VPHPL = 3000.0
MOST_WAVES = 0.05
"""Where the queue runs out of view, probes appear in waves that say nothing of the arrivals."""


def read_probes(movement: Movement) -> tuple[Probes, Sight, Calibration]:
    """Every trip in Newellian coordinates, inside the window or not."""
    calibration = Calibration(Constants(**movement.stated), movement.stated)
    motion = measure_motion(movement.tracks, *measure_receiver(movement.tracks))
    name = "free_flow_speed_mps"
    calibration.learn(name, *(cruising_speed(movement.tracks, motion) or (Constants().free_flow_speed_mps, PRIOR_SD[name])))
    speed = calibration.constants.free_flow_speed_mps
    return *encode_probes(movement.tracks, motion, movement.cycles, speed), calibration


def counted(movement: Movement, probes: Probes) -> Probes:
    return probes[inside(movement.windows, probes.arrival)]


@dataclass(frozen=True)
class Problem:
    movement: Movement
    paper: bool
    probes: Probes
    calibration: Calibration
    edges: Floats
    shape: Shape
    level: Level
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

    @property
    def platooned(self) -> bool:
        """Whether `auto` would have found a profile."""
        return len(_choose_profile(self.movement, self.probes, Settings())[0]) > 2

    def encode(self, queries: Floats | None = None) -> Encoding:
        if self.paper:
            constants = self.calibration.constants
            return encode_paper(self.movement, self.probes, constants, self.edges, self.states, queries)
        peak = self.rough_vps * self.shape.relative
        return encode_calibrated(
            self.movement, self.probes, self.calibration, self.edges, peak, self.level, self.states, queries
        )

    def fresh(self) -> "Problem":
        """A copy whose calibration can be refined without touching this one's."""
        return replace(self, calibration=copy.deepcopy(self.calibration))

    def enlarged(self) -> "Problem":
        return replace(self, states=padded_states(2 * self.states))


def pose_problem(
    movement: Movement, probes: Probes, sight: Sight, calibration: Calibration, settings: Settings
) -> Problem:
    paper = settings.model == "paper"
    if not paper:
        calibrate(probes, movement.cycles, sight, calibration)
    edges, shape = _choose_profile(movement, probes, settings)
    level = STEADY if paper or probes.beyond_view.mean() > MOST_WAVES else fit_level(probes.arrival, movement.windows)
    constants, cycles, lanes = calibration.constants, movement.cycles, movement.lanes

    joins, time = place_probes(probes, cycles, constants)
    rows = Sightings(probes, joins, cycles, lanes).rough_rows(constants)
    stopped = np.isfinite(rows)
    ahead = lanes * rows[stopped] + (lanes - 1) / 2
    length = (cycles.end - cycles.red)[joins[stopped]]
    phase = (time[stopped] - cycles.red[joins[stopped]]) / length
    before = (length * level(time[stopped])) @ np.clip(phase[:, None] - edges[:-1], 0, np.diff(edges)) * shape.relative
    red_s, cycle_s = cycles.typical
    capacity = lanes * green_capacity(cycles, constants).sum() / (cycles.end - cycles.red).sum()
    seen_vps = len(probes) / movement.hours / 3600
    rough = max(min((ahead.sum() + 1) / (before.sum() + red_s / 4), 1.1 * capacity), 1.02 * seen_vps)
    time_share = np.diff(edges) * shape.relative
    leverage = before / before.sum() - time_share / time_share.sum() if before.sum() else 0 * before

    span_s = np.quantile(cycles.green - cycles.red if paper else cycles.end - cycles.red, 0.98)
    mean = rough * level.factor.max() * span_s * (min(shape.relative.max(), cycle_s / max(red_s, 1)) if paper else 1) + lanes
    longest = np.quantile(ahead, 0.995) if len(ahead) else 0
    states = padded_states(max(mean + 4.5 * np.sqrt(mean) + 2, longest + 6 + (0 if paper else mean / 2)))
    return Problem(movement, paper, probes, calibration, edges, shape, level, states, float(rough), float(rough * level.factor.max() / capacity), leverage)


def _choose_profile(movement: Movement, probes: Probes, settings: Settings) -> tuple[Floats, Shape]:
    uniform = np.array([0.0, 1.0]), Shape.uniform()
    if settings.arrivals == "uniform" or (settings.arrivals == "auto" and probes.beyond_view.mean() > MOST_WAVES):
        return uniform
    edges = settings.edges(movement.cycles.typical[1])
    counts = np.histogram(movement.cycles.phase(probes.arrival), edges)[0].astype(float)
    shape = fit_shape(edges, counts, np.diff(edges), smooth=settings.arrivals == "smooth")
    return uniform if settings.arrivals == "auto" and shape.log_evidence < PLATOON_EVIDENCE else (edges, shape)
