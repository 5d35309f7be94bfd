"""Everything that is unknown about one movement."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import equinox as eqx
from jaxtyping import Array, Float

Scalar = Float[Array, ""]


class Parameters(eqx.Module):
    volume_vph: Scalar
    penetration: Scalar
    profile: Float[Array, " bins"]
    demand: Float[Array, " slots"]
    """Factors by bin of the cycle and by quarter-hour. Their product averages one."""

    jam_spacing_m: Scalar
    """Metres of queue that a car takes in its lane."""
    saturation_flow_vphpl: Scalar
    stop_bar_offset_m: Scalar
    """How far upstream of distance 0 the first vehicle stands."""
    start_lost_time_s: Scalar
    end_lost_time_s: Scalar
    """How long before the end of yellow the effective red starts."""
    heavy_share: Scalar
    heavy_extra_m: Scalar
    """The space that a truck or bus takes beyond a car's."""
    slow_share: Scalar
    slow_lag_s: Scalar
    """Vehicles that get up to speed late, heavy ones among them, and by how much."""
    capacity_offset: Scalar
    """Cars a lane that a green serves beyond effective green over headway."""
    rolling_lag_s: Scalar
    rolling_headway_s: Scalar
    """How much later a vehicle leaves if it rolls up than if it stands, and more for each row."""
    free_delay_s: Scalar
    """Departure less arrival for a probe that meets no queue."""

    dispersion: Scalar
    """Variance over mean of a count, within a cycle. Poisson traffic has 1."""
    surge_cv: Scalar
    """The coefficient of variation of one cycle's demand."""
    platoon_surge: Scalar
    """How much a platoon's length varies, in log odds that a bin is full."""
    lane_disorder: Scalar
    """Odds of joining a lane one row longer: 0 takes the shortest, 1 picks at random."""
    lane_shunning: Scalar
    """The log of the lanes over those in effect, if nobody sought the shortest. It is negative
    where cars stand more abreast than there are lanes.
    """
    same_lane_share: Scalar
    """The chance that a probe stands in the lane of the probe before it."""

    stop_noise_m: Scalar
    departure_noise_s: Scalar
    """The scatter of both in the third row."""
    stop_noise_growth: Scalar
    departure_noise_growth: Scalar
    """The share of that variance which the rows ahead add, each as much."""
    free_delay_noise_s: Scalar
    red_onset_noise_s: Scalar
    capacity_noise: Scalar
    """Of the vehicles that one lane serves in one green."""
    stray_share: Scalar
    """The share of probes whose place has nothing to do with the queue."""

    @property
    def headway_s(self) -> Scalar:
        return 3600 / self.saturation_flow_vphpl

    @property
    def car_equivalents(self) -> Scalar:
        """The mean vehicle's space over a car's, with its part of the lanes' empty room."""
        probe, unseen = spaces_taken(vars(self))
        return self.penetration * probe + (1 - self.penetration) * unseen


def spaces_taken(values: Mapping[str, Scalar]) -> tuple[Scalar, Scalar]:
    """By a probe and by an unseen vehicle, in cars. Empty room is as unseen as those are."""
    longer = 1 + values["heavy_share"] * values["heavy_extra_m"] / values["jam_spacing_m"]
    return longer, longer * math.e ** (values["lane_disorder"] * values["lane_shunning"])


@dataclass(frozen=True)
class Constants:
    """The constants of the paper's model, which it takes as known."""

    free_flow_speed_mps: float = 13.9
    jam_spacing_m: float = 7.5
    stop_bar_offset_m: float = 1.0
    saturation_flow_vphpl: float = 1800.0
    start_lost_time_s: float = 2.0
    end_lost_time_s: float = 1.0
    stop_noise_m: float = 4.0
    stray_share: float = 0.01

    @property
    def headway_s(self) -> float:
        return 3600 / self.saturation_flow_vphpl

    @classmethod
    def among(cls, values: dict[str, float]) -> "Constants":
        return cls(**{name: values[name] for name in cls.__dataclass_fields__ if name in values})
