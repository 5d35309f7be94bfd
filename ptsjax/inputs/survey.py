"""What a movement's own probes settle once, for all its periods: its signal and its stop bar."""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import islice

import numpy as np

from ptsjax.errors import InputError
from ptsjax.inputs import windows
from ptsjax.inputs.inferred import Inferred
from ptsjax.inputs.plans import Reading, blank, changes_of, cycles_from_changes
from ptsjax.inputs.schema import MovementKeys, SignalKeys
from ptsjax.inputs.signal_evidence import Evidence, reaching_into
from ptsjax.inputs.signals import Signals
from ptsjax.inputs.stop_bar import USUAL_FRONT_M, misplacement, queue_places
from ptsjax.movement import Floats, Tracks


@dataclass(frozen=True)
class Survey:
    bar_error_m: float = 0.0
    """How far downstream of the drawn stop bar the queues show the true one."""
    stop_bar_m: float = 0.0
    """The same, unless the study states where the first vehicle stands."""
    choices: dict[str | None, int] = field(default_factory=dict)
    """Which of a signal's readings fits. By the period's name, or None for the movement's own."""
    from_files: dict[str | None, Reading] = field(default_factory=dict)
    """The readings that do not depend on the period, without their holes."""

    def reading(self, signals: Signals, keys: MovementKeys, period: windows.Period) -> Reading:
        name, signal = signal_in(keys, period)
        return self.from_files.get(name) or next(
            islice(signals.readings(signal, keys, period), self.choices.get(name, 0), None)
        )


def signal_in(keys: MovementKeys, period: windows.Period) -> tuple[str | None, SignalKeys]:
    if period.name in keys.period_signals:
        return period.name, keys.period_signals[period.name]
    assert keys.signal is not None
    return None, keys.signal


def take_survey(
    signals: Signals,
    keys: MovementKeys,
    tracks: Tracks,
    periods: list[windows.Period],
    excluded: Floats,
    inferred: Inferred | None = None,
) -> Survey:
    sharing: dict[str | None, list[windows.Period]] = {}
    for period in (period for period in periods if len(period.windows)):
        sharing.setdefault(signal_in(keys, period)[0], []).append(period)
    front_m = (signals.keys.stated() | keys.stated()).get("stop_bar_offset_m")
    choices, from_files, places = {}, {}, [np.empty((0, 3))]
    for name, own in sharing.items():
        whole = replace(own[0], windows=windows.union(np.concatenate([p.windows for p in own])))
        signal, evidence = signal_in(keys, whole)[1], Evidence(tracks, whole.windows)
        if signal.infer:
            cycles = inferred and inferred.cycles
            places += [queue_places(evidence, cycles)] if cycles else []
            continue
        with suppress(InputError):  # it is raised again, for this signal's periods alone
            choices[name], reading = evidence.choose(signals.readings(signal, keys, whole))
            if signal.file:
                from_files[name] = reading = _without_holes(reading, evidence, excluded)
            places.append(queue_places(evidence, reading.cycles))
    error = misplacement(np.concatenate(places), USUAL_FRONT_M if front_m is None else front_m)
    return Survey(error, error if front_m is None else 0.0, choices, from_files)


def _without_holes(reading: Reading, evidence: Evidence, excluded: Floats) -> Reading:
    holes = evidence.holes(reading.cycles)
    unknown = windows.union(np.concatenate([holes, reaching_into(reading.cycles, excluded)]))
    if not len(unknown):
        return reading
    cycles = cycles_from_changes(*blank(changes_of(reading.cycles), unknown))
    return replace(
        reading, cycles=cycles, lost=windows.union(np.concatenate([reading.lost, holes]))
    )
