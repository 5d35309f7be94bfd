"""The current queue from a live feed, in constant memory."""

import hashlib
import json
from dataclasses import asdict, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ptsjax.encoding.bunching import Bunching
from ptsjax.encoding.calibrated import encode_calibrated
from ptsjax.encoding.constants import Calibration, Constants
from ptsjax.encoding.motion import measure_motion, measure_receiver
from ptsjax.encoding.paper import encode_paper
from ptsjax.encoding.probes import Probes, Sight, encode_probes
from ptsjax.encoding.timeline import Encoding
from ptsjax.errors import InputError
from ptsjax.files import write_atomically
from ptsjax.fitting.fit import Fit, Queues
from ptsjax.fitting.prepare import counted, read_probes
from ptsjax.fitting.queues import point_and_spatial, queue_states
from ptsjax.inference.driver import run
from ptsjax.inference.level import STEADY
from ptsjax.inputs.plans import GREEN, RED, UNKNOWN, YELLOW, cycles_from_changes
from ptsjax.inputs.store import POINT
from ptsjax.inputs.trips import make_trips
from ptsjax.movement import Floats, Movement, Tracks

FORMAT_VERSION = 1
KEPT_CYCLES = 10
"""Probes finish, and reach the feed, some time after they arrive. This much is filtered again."""
_STATES = {"red": RED, "green": GREEN, "yellow": YELLOW}


def _stable_hash(name: str) -> int:
    """It is saved, so it must not change with a library's version."""
    return int.from_bytes(hashlib.blake2b(name.encode(), digest_size=8).digest())


class QueueStream:
    """The filter of a fitted movement, fed as data comes. Times are seconds on the study's clock.

    It keeps the queue's distribution as it was some cycles ago, and the points since then.
    """

    def __init__(self, fit: Fit, start: float) -> None:
        problem = fit.problem
        red_s, cycle_s = fit.movement.cycles.typical
        self._points = np.empty(0, POINT)
        self._state: dict[str, Any] = {
            "version": FORMAT_VERSION,
            "paper": problem.paper,
            "lanes": fit.movement.lanes,
            "constants": asdict(problem.calibration.constants),
            "sd": problem.calibration.sd,
            "sight": asdict(read_probes(fit.movement)[1]),
            "receiver": measure_receiver(fit.movement.tracks),
            "typical_s": {"red": red_s, "go": cycle_s - red_s},
            "edges": problem.edges.tolist(),
            "unseen": fit.estimate.arrays["unseen"][1].tolist(),
            "weights": problem.bunching.weights.tolist(),
            "heeded_s": min(problem.bunching.heeded_s, 1e9),
            "rhythm": problem.movement.cycles.rhythm,
            "states": problem.states,
            "since": float(start),
            "queue_then": None,
            "changes": [],
        }

    def add_signal(self, time: float, state: str) -> None:
        """The signal shows `green`, `yellow` or `red` from this time on."""
        changes = self._state["changes"]
        if state not in _STATES:
            raise InputError(f'The signal state "{state}" is not green, yellow or red.')
        if not np.isfinite(time) or (changes and time < changes[-1][0]):
            raise InputError(
                f"The signal state at {time} s is out of order. Give states as they happen."
            )
        if not changes or changes[-1][1] != _STATES[state]:
            changes.append([float(time), _STATES[state]])
            self._forget()

    def add_points(
        self, vehicle_id: ArrayLike, time: ArrayLike, distance: ArrayLike, speed: ArrayLike = np.nan
    ) -> None:
        """Probe points in any order, whole trips or parts. Metres, and metres a second."""
        columns = np.broadcast_arrays(*map(np.atleast_1d, (vehicle_id, time, distance, speed)))
        points = np.zeros(len(columns[0]), POINT)
        points["vehicle"] = [_stable_hash(str(name)) for name in columns[0]]
        points["time"], points["distance"], points["speed"] = columns[1:]
        if not np.isfinite(points["time"] + points["distance"]).all():
            raise InputError("A point's time or distance is not a number.")
        self._points = np.concatenate([self._points, points[points["time"] > self._oldest_needed]])

    def queue(self, time: float) -> Queues:
        """The queue at `time`, given the probes that arrived before it. Each array has one row."""
        changes = self._state["changes"]
        if not changes or time <= max(self._state["since"], changes[0][0]):
            raise InputError(
                f"The stream knows nothing of {time} s. Add the signal's state, and ask for a "
                "recent time."
            )
        encoding, states = self._filter(time)
        event = encoding.timeline.answers(np.array([time]))
        return Queues(
            np.array([time]),
            *point_and_spatial(
                states[event], encoding.timeline.discharged[event], self._state["paper"]
            ),
        )

    def save(self, path: str | PathLike[str]) -> None:
        write_atomically(
            Path(path), json.dumps(self._state | {"points": self._points.tolist()}).encode()
        )

    @classmethod
    def load(cls, path: str | PathLike[str]) -> "QueueStream":
        stream = cls.__new__(cls)
        try:
            stream._state = json.loads(Path(path).read_bytes())
            if stream._state["version"] != FORMAT_VERSION:
                raise ValueError(
                    f"its version is {stream._state['version']}, and this ptsjax reads "
                    f"{FORMAT_VERSION}"
                )
            stream._points = np.array(
                [tuple(point) for point in stream._state.pop("points")], POINT
            )
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise InputError(f"{path}: it is not a saved queue stream ({error}).") from None
        return stream

    @property
    def _oldest_needed(self) -> float:
        return float(self._state["since"] - 3 * sum(self._state["typical_s"].values()))

    def _forget(self) -> None:
        state = self._state
        reds = [
            time for time, colour in state["changes"] if colour == RED and time > state["since"]
        ]
        if len(reds) <= 2 * KEPT_CYCLES:
            return
        encoding, states = self._filter(reds[-1])
        timeline = encoding.timeline
        event = np.flatnonzero(timeline.green_end & (timeline.time <= reds[-KEPT_CYCLES]))[-1]
        state["since"] = float(timeline.time[event]) + (0 if state["paper"] else 1e-5)
        state["queue_then"] = states[event].tolist()
        self._points = self._points[self._points["time"] > self._oldest_needed]
        older = [time for time in reds if time < self._oldest_needed] or reds[:1]
        state["changes"] = [change for change in state["changes"] if change[0] >= older[-1]]

    def _movement(self, until: float) -> Movement:
        """The colour now showing is carried on, with typical lengths, for two more cycles."""
        state = self._state
        time, colour = (list(column) for column in zip(*state["changes"], strict=True))
        red_s, go_s = state["typical_s"]["red"], state["typical_s"]["go"]
        began = time[-2] if colour[-1] == YELLOW and len(time) > 1 else time[-1]
        ends = max(began + (red_s if colour[-1] == RED else go_s), until + 1)
        future = (
            [(GREEN, go_s), (RED, red_s)] if colour[-1] == RED else [(RED, red_s), (GREEN, go_s)]
        )
        for upcoming, length in (future * 3)[: 6 - (colour[-1] == RED)]:
            time, colour, ends = [*time, ends], [*colour, upcoming], ends + length
        cycles = replace(
            cycles_from_changes(np.array([*time, ends]), np.array([*colour, UNKNOWN])),
            rhythm=state["rhythm"],
        )
        tracks = make_trips(self._points, None, "m/s").tracks
        return Movement(
            "stream",
            "all",
            state["lanes"],
            tracks,
            cycles,
            np.array([[max(state["since"], time[0]), until + 0.5]]),
        )

    def _probes(self, movement: Movement, constants: Constants) -> Probes:
        # Encoding needs one trip. A stand-in from long before the window is dropped by `counted`.
        tracks = movement.tracks
        if not len(tracks.trip):
            tracks = Tracks(
                np.zeros(2, np.int64),
                self._oldest_needed - np.array([1e4 + 1, 1e4]),
                np.array([-20.0, -10.0]),
                np.full(2, np.nan),
            )
        motion = measure_motion(tracks, *self._state["receiver"])
        return counted(
            movement,
            encode_probes(
                tracks,
                motion,
                movement.cycles,
                constants.free_flow_speed_mps,
                Sight(**self._state["sight"]),
            )[0],
        )

    def _filter(self, until: float) -> tuple[Encoding, Floats]:
        state, constants = self._state, Constants(**self._state["constants"])
        movement, edges, unseen = (
            self._movement(until + constants.headway_s),
            np.array(state["edges"]),
            np.array(state["unseen"]),
        )
        probes, asked = self._probes(movement, constants), np.array([until])
        encoding = (
            encode_paper(movement, probes, constants, edges, state["states"], asked)
            if state["paper"]
            else encode_calibrated(
                movement,
                probes,
                Calibration(constants, {}, state["sd"]),
                edges,
                1.2 * unseen,
                STEADY,
                Bunching(np.array(state["weights"]), heeded_s=state["heeded_s"]),
                state["states"],
                asked,
            )
        )
        events = encoding.events
        if state["queue_then"]:
            first = np.arange(len(events.live)) == np.argmax(encoding.timeline.observed)
            events = events.changed(
                initial=np.array(state["queue_then"]), reset=np.asarray(events.reset) | first
            )
        restarted = Encoding(events, encoding.timeline, encoding.green_starts)
        return restarted, run(queue_states(restarted, unseen[None], smooth=False), "cpu")[0]
