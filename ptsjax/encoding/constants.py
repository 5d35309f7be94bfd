"""The constants of a movement, their priors, and how well they are known."""

from dataclasses import asdict, dataclass, field, replace


@dataclass(frozen=True)
class Constants:
    """The defaults are the priors' centres, and what the paper's model uses unless told."""

    free_flow_speed_mps: float = 13.9
    jam_spacing_m: float = 7.5
    stop_bar_offset_m: float = 1.0
    """How far upstream of distance 0 the first vehicle stands."""
    saturation_flow_vphpl: float = 1800.0
    start_lost_time_s: float = 2.0
    end_lost_time_s: float = 1.0
    """How long before the end of yellow the effective red starts."""
    stop_noise_m: float = 4.0
    stray_share: float = 0.01
    """The share of probes whose place in the queue has nothing to do with its length."""
    row_noise_m: float = 0.5
    """Scatter that each further row adds to a stop's position, in quadrature."""
    red_onset_noise_s: float = 1.5
    departure_noise_s: float = 1.0
    free_delay_s: float = 0.0
    """Departure less arrival for a probe that meets no queue."""
    free_delay_noise_s: float = 1.5
    capacity_offset: float = 0.0
    """Vehicles per lane that a green serves beyond effective green over headway."""
    lane_disorder: float = 0.2
    """Odds of joining a lane one row longer: 0 takes the shortest, 1 picks at random."""

    @property
    def headway_s(self) -> float:
        return 3600 / self.saturation_flow_vphpl


PAPER_CONSTANTS = tuple(asdict(Constants()))[:8]

PRIOR_SD = {
    "free_flow_speed_mps": 3.0,
    "jam_spacing_m": 0.5,
    "stop_bar_offset_m": 5.0,
    "saturation_flow_vphpl": 250.0,
    "start_lost_time_s": 2.0,
    "end_lost_time_s": 1.5,
}


@dataclass
class Calibration:
    constants: Constants
    stated: dict[str, float]
    sd: dict[str, float] = field(default_factory=dict)
    learnt: set[str] = field(default_factory=set)
    errors: dict[str, dict[str, float]] = field(default_factory=dict)
    """Independent errors of one standard deviation, each as the changes it makes."""

    def learn(
        self, name: str, value: float, sd: float | None = None, informed: bool = True
    ) -> None:
        """Record an estimate, unless the user stated this constant."""
        if name in self.stated:
            return
        self.constants = replace(self.constants, **{name: float(value)})
        if sd is not None:
            self.sd[name] = float(sd)
        # An estimate that is hardly sharper than its prior is still the prior.
        if informed and (sd is None or sd < 0.8 * PRIOR_SD.get(name, float("inf"))):
            self.learnt.add(name)

    def add_error(self, cause: str, **changes: float) -> None:
        self.errors[cause] = {k: float(v) for k, v in changes.items() if k not in self.stated}

    def with_error(self, cause: str) -> Constants:
        values = asdict(self.constants)
        return replace(self.constants, **{k: values[k] + v for k, v in self.errors[cause].items()})

    def describe(self, paper: bool) -> dict[str, dict[str, float | str | None]]:
        """Each constant's value, standard deviation and source, for run.json."""
        fallback = "default" if paper else "prior"
        return {
            name: {
                "value": value,
                "sd": 0.0 if name in self.stated else self.sd.get(name),
                "source": "stated"
                if name in self.stated
                else "probes"
                if name in self.learnt
                else fallback,
            }
            for name, value in asdict(self.constants).items()
            if not paper or name in PAPER_CONSTANTS
        }
