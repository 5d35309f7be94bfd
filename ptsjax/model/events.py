"""One movement's data as the filter sees it: a sequence of events, not of seconds."""

from typing import Any

import equinox as eqx
from jaxtyping import Array, Bool, Float, Int

TAPS = 32
"""A stretch between two events holds fewer arrivals than this. Longer ones are split."""


class Events(eqx.Module):
    """At each event: add the stretch's unseen arrivals, take away `served`, then observe.

    Rates are per unit of `unit_s` seconds: probabilities per step where arrivals are `binary`
    (the paper's model), and Poisson means per second otherwise.
    """

    exposure: Float[Array, "events bins"]
    """Units of time that the stretch spends in each bin of the arrival profile."""
    warm_up: Bool[Array, " events"]
    """The stretch lies before the window, so its probes are unseen too."""
    slack: Float[Array, " events"]
    """Mean of the Poisson shortfall of a green's real capacity below `served`."""
    served: Int[Array, " events"]
    """Vehicles that the signal can serve, less the probe that joins, if any."""
    reset: Bool[Array, " events"]
    """A new, independent day starts with this stretch."""
    live: Bool[Array, " events"]
    """False for padding."""
    observation: Int[Array, " events"]
    """The row of `emission` to apply. Row 0 is all ones."""
    emission: Float[Array, "observations states"]
    """P(what was seen | queue)."""
    initial: Float[Array, " states"]
    probes: Float[Array, " bins"]
    censored: Float[Array, " bins"]
    """Probes whose place in the queue is known but whose arrival time is not."""
    observed: Float[Array, " bins"]
    """Units of time observed in each bin."""
    unit_s: Float[Array, ""]
    binary: bool = eqx.field(static=True)

    def changed(self, **fields: Any) -> "Events":
        """Like `dataclasses.replace`, without Equinox's checks, which cost a filter pass."""
        # Not `copy.copy`: Equinox would hold the copy for ever, as not yet initialised.
        other = object.__new__(Events)
        vars(other).update(vars(self), **fields)
        return other

    @property
    def states(self) -> int:
        return self.initial.shape[-1]

    @property
    def bins(self) -> int:
        return self.probes.shape[-1]
