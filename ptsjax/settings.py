"""The options of an estimate."""

from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np

from ptsjax.errors import InputError
from ptsjax.movement import Floats

Method = Literal["auto", "grid", "laplace", "importance", "nuts"]
Model = Literal["calibrated", "paper"]
Arrivals = Literal["auto", "uniform", "piecewise", "smooth"]

MOST_BINS = 360
DEFAULT_BINS = 18
SMOOTH_BINS = 45


@dataclass(frozen=True)
class Settings:
    method: Method = "auto"
    model: Model = "calibrated"
    arrivals: Arrivals = "auto"
    level: float = 0.95
    seed: int = 0
    bins: int | tuple[float, ...] | None = None
    """How many equal bins the profile has, or their edges in seconds from the start of red."""
    draws: int = 300
    """For each NUTS chain."""
    pool: bool = True
    demand: bool = False

    def __post_init__(self) -> None:
        for name, kind in (("method", Method), ("model", Model), ("arrivals", Arrivals)):
            if getattr(self, name) not in get_args(kind):
                raise InputError(
                    f'{name} is "{getattr(self, name)}". Use one of {", ".join(get_args(kind))}.'
                )
        if not 0 < self.level < 1:
            raise InputError(f"level is {self.level}. Give a share between 0 and 1, such as 0.95.")
        if self.seed < 0:
            raise InputError(f"seed is {self.seed}. It cannot be negative.")
        if not 50 <= self.draws <= 100_000:
            raise InputError(f"draws is {self.draws}. Give 50 to 100,000.")
        if isinstance(self.bins, list | tuple):
            object.__setattr__(self, "bins", tuple(map(float, self.bins)))
            if not (
                2 <= len(self.bins) <= MOST_BINS
                and self.bins[0] >= 0
                and np.all(np.diff(self.bins) > 0)
            ):
                raise InputError(
                    f"bins must be 2 to {MOST_BINS} rising edges, in seconds from the start of red."
                )
        elif self.bins is not None and not 2 <= self.bins <= MOST_BINS:
            raise InputError(f"bins is {self.bins}. Give 2 to {MOST_BINS}.")
        if self.demand and self.model == "paper":
            raise InputError(
                "The paper's model assumes steady demand. Use --demand with --model calibrated."
            )

    def edges(self, cycle_s: float) -> Floats:
        """The profile's bin edges as shares of the cycle, from 0 to 1."""
        if isinstance(self.bins, tuple):
            return np.unique(np.clip([0, *np.divide(self.bins, cycle_s), 1], 0, 1))
        default = SMOOTH_BINS if self.arrivals == "smooth" else DEFAULT_BINS
        return np.linspace(0, 1, (self.bins or default) + 1)
