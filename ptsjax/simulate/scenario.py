"""What a simulated approach looks like. The defaults are the paper's scenario."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class Scenario:
    volume_vph: float = 720.0
    hours: float = 8.0
    lanes: int = 2
    cycle: float = 90.0
    green_start: float = 52.0
    green: float = 35.0
    yellow: float = 3.0
    length_m: float = 250.0
    speed_mps: float = 13.89
    warm_up_cycles: int = 50
    jam_spacing_m: float = 7.5
    reaction_s: float = 1.0
    acceleration: float = 2.6
    imperfection: float = 0.5
    truck_share: float = 0.0
    upstream_green: tuple[float, float] | None = None
    """Start and length of the green at a signal upstream, which makes platoons."""
    demand: tuple[float, ...] = (1.0,)
    """Factors on the volume at even intervals over the run, joined by straight lines."""
    surge_cv: float = 0.0
    """Each cycle's demand has its own gamma factor, with this coefficient of variation."""
    count_variance: float = 1.0
    """Of the count over its mean. Below 1, gaps are gamma distributed and traffic is more even."""
    greens: tuple[tuple[float, float, float], ...] | None = None
    """Start, yellow start and end of each green, in place of the fixed plan."""
    entries: tuple[tuple[float, int], ...] | None = None
    """Entry time and lane of each vehicle, in place of Poisson arrivals."""

    @property
    def duration_s(self) -> float:
        return self.hours * 3600

    @property
    def warm_up_s(self) -> float:
        return self.warm_up_cycles * self.cycle

    @property
    def plan(self) -> dict[str, float]:
        """The fixed plan as a study's `signal`."""
        return {key: getattr(self, key) for key in ("cycle", "green_start", "green", "yellow")}

    def green_table(self, start: float, end: float) -> NDArray[np.float64]:
        """Start, yellow start and end of the greens that cover `start` to `end`."""
        if self.greens is not None:
            return np.array(self.greens)
        cycles = np.arange(np.floor(start / self.cycle) - 2, np.ceil(end / self.cycle) + 2)
        starts = self.green_start + self.cycle * cycles
        return starts[:, None] + np.array([0, self.green, self.green + self.yellow])

    def demand_vph(self, time: NDArray[np.float64]) -> NDArray[np.float64]:
        knots = np.linspace(0, self.duration_s, len(self.demand))
        return self.volume_vph * np.interp(time, knots, self.demand)

    def draw_entries(self, rng: np.random.Generator) -> NDArray[np.float64]:
        """Entry times from the start of the warm-up."""
        if self.surge_cv or self.count_variance != 1:
            return self._draw_renewals(rng)
        peak = self.volume_vph * max(self.demand)
        count = rng.poisson(peak * (self.warm_up_s + self.duration_s) / 3600)
        times = np.sort(rng.uniform(-self.warm_up_s, self.duration_s, count))
        return times[rng.uniform(0, peak, count) < self.demand_vph(times)]

    def _draw_renewals(self, rng: np.random.Generator) -> NDArray[np.float64]:
        """Gamma gaps of mean one, on a clock that runs as fast as the demand."""
        time = np.arange(-self.warm_up_s, self.duration_s + 1)
        rate = self.demand_vph(time) / 3600
        if self.surge_cv:
            cycle = ((time - time[0]) // self.cycle).astype(int)
            rate *= rng.gamma(self.surge_cv**-2, self.surge_cv**2, cycle[-1] + 1)[cycle]
        due = np.cumsum(rate) - rate
        gaps = rng.gamma(1 / self.count_variance, self.count_variance, int(1.5 * due[-1]) + 100)
        marks = np.cumsum(gaps)
        return np.interp(marks[marks < due[-1]], due, time)
