"""When each event falls, so that the filter's output can be read as queues at given times."""

from dataclasses import dataclass, fields

import numpy as np

from ptsjax.model.events import Events
from ptsjax.movement import Flags, Floats, Ints

WARM_UP_CYCLES = 5


@dataclass(frozen=True)
class Timeline:
    """One entry per live event."""

    time: Floats
    observed: Flags
    discharged: Floats
    """Vehicles that the cycle's green could have served so far."""
    green_start: Flags
    green_end: Flags
    """After the green's service: the state is the residual queue."""
    query: Flags

    def answers(self, times: Floats) -> Ints:
        """The event that was added for each of the times asked about."""
        asked = np.flatnonzero(self.query)
        return asked[np.minimum(np.searchsorted(self.time[asked], times), len(asked) - 1)]

    @staticmethod
    def join(parts: list["Timeline"]) -> "Timeline":
        names = [field.name for field in fields(Timeline)]
        return Timeline(
            *(np.concatenate([getattr(part, name) for part in parts]) for name in names)
        )


@dataclass(frozen=True)
class Encoding:
    events: Events
    timeline: Timeline
    green_starts: Floats
    """The displayed start of the green for each `timeline.green_start`."""

    @property
    def green_events(self) -> Ints:
        return np.flatnonzero(self.timeline.green_start)
