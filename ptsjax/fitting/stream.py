"""The current queue from a live feed, in constant memory."""

import hashlib
import json
from dataclasses import asdict, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ptsjax.errors import InputError
from ptsjax.files import write_atomically
from ptsjax.fitting.calibrated import CalibratedProblem, in_vehicles, make_site, spatial_queues
from ptsjax.fitting.fit import Fit, Queues
from ptsjax.fitting.paper import event_queues
from ptsjax.fitting.queues import point_and_spatial
from ptsjax.fitting.stream_format import FORMAT_VERSION, upgraded
from ptsjax.inference.driver import run
from ptsjax.inputs.plans import GREEN, RED, UNKNOWN, YELLOW, cycles_from_changes
from ptsjax.inputs.store import POINT
from ptsjax.inputs.trips import make_trips
from ptsjax.model.arrivals import SLOTS
from ptsjax.model.parameters import Constants, Parameters
from ptsjax.model.rows import FAR_S
from ptsjax.motion import measure_motion
from ptsjax.movement import Floats, Movement, Tracks, inside
from ptsjax.passages.facts import Passages, Sight, measure_passages
from ptsjax.passages.layout import CAUGHT_S, cycle_joined, lay_out
from ptsjax.passages.paper import encode_paper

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
            "paper": problem.holds_point_queue,
            "lanes": fit.movement.lanes,
            "constants": asdict(fit.constants),
            "sight": asdict(problem.measured.sight),
            "receiver": problem.measured.receiver,
            "typical_s": {"red": red_s, "go": cycle_s - red_s},
            "edges": problem.edges.tolist(),
            "unseen": fit.estimate.arrays["unseen"][1].tolist(),
            "red_share": fit.movement.cycles.profile_red,
            "states": problem.states,
            "since": float(start),
            "queue_then": None,
            "changes": [],
        }
        if isinstance(problem, CalibratedProblem):
            [centre] = run(problem.parameters(fit.estimate.arrays["nodes"][1:2]), fit.device)
            values = {name: value.tolist() for name, value in vars(centre).items()}
            del values["demand"]
            self._state |= {
                "parameters": values,
                "edges": problem.bin_edges.tolist(),
                "due_vps": problem.due_vps.tolist(),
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
        states, discharged, _ = self._filter(time)
        return Queues(
            np.array([time]), *point_and_spatial(states, discharged, self._state["paper"])
        )

    def save(self, path: str | PathLike[str]) -> None:
        write_atomically(
            Path(path), json.dumps(self._state | {"points": self._points.tolist()}).encode()
        )

    @classmethod
    def load(cls, path: str | PathLike[str]) -> "QueueStream":
        stream = cls.__new__(cls)
        try:
            stream._state = upgraded(json.loads(Path(path).read_bytes()))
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
        states, _, state["since"] = self._filter(reds[-1], left_at=reds[-KEPT_CYCLES])
        state["queue_then"] = states[0].tolist()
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
            red_share=state["red_share"],
        )
        tracks = make_trips(self._points, None, "m/s").tracks
        # The calibrated model's cycle may open with probes that came just before its red.
        since, end = state["since"], until + 0.5
        if not state["paper"]:
            since -= 2 * CAUGHT_S * bool(state["queue_then"])
            end = float(cycles.end[cycles.at(np.array(until + CAUGHT_S))])
        window = np.array([[max(since, time[0]), end]])
        return Movement("stream", "all", state["lanes"], tracks, cycles, window)

    def _passages(self, movement: Movement, speed: float) -> Passages:
        # Measuring needs one trip. A stand-in from long before the window is dropped afterwards.
        tracks = movement.tracks
        if not len(tracks.trip):
            tracks = Tracks(
                np.zeros(2, np.int64),
                self._oldest_needed - np.array([1e4 + 1, 1e4]),
                np.array([-20.0, -10.0]),
                np.full(2, np.nan),
            )
        motion, sight = (
            measure_motion(tracks, *self._state["receiver"]),
            Sight(**self._state["sight"]),
        )
        everyone = measure_passages(tracks, motion, movement.cycles, speed, sight)[0]
        return everyone[inside(movement.windows, everyone.arrival)]

    def _filter(self, until: float, left_at: float | None = None) -> tuple[Floats, Floats, float]:
        """The hidden state at `until`, what its green could have served, and the time. With
        `left_at`, the same for the queue left as that red starts.
        """
        constants = Constants.among(self._state["constants"])
        movement = self._movement(until + constants.headway_s)
        passages = self._passages(movement, constants.free_flow_speed_mps)
        if self._state["paper"]:
            return self._filter_steps(movement, passages, constants, until, left_at)
        return self._filter_rows(movement, passages, until, left_at)

    def _filter_steps(
        self,
        movement: Movement,
        passages: Passages,
        constants: Constants,
        until: float,
        left_at: float | None,
    ) -> tuple[Floats, Floats, float]:
        state, asked = self._state, np.array([until])
        encoding = encode_paper(
            movement, passages, constants, np.array(state["edges"]), state["states"], asked
        )
        events, event = encoding.events, encoding.answers(asked)
        if state["queue_then"]:
            first = np.arange(len(events.live)) == np.argmin(events.warm_up)
            events = events.changed(
                initial=np.array(state["queue_then"]), reset=events.reset | first
            )
        if left_at is not None:
            event = np.flatnonzero(encoding.green_end & (encoding.time <= left_at))[-1:]
        states = run(event_queues(events, np.array([state["unseen"]] * 3), False), "cpu")[0]
        return states[event], encoding.discharged[event], float(encoding.time[event[0]])

    def _filter_rows(
        self, movement: Movement, passages: Passages, until: float, left_at: float | None
    ) -> tuple[Floats, Floats, float]:
        state, steady = self._state, np.ones(SLOTS)
        values: dict[str, Any] = {
            name: np.array(value, float) for name, value in state["parameters"].items()
        }
        values["demand"] = steady
        parameters, edges = Parameters(**values), np.array(state["edges"])
        joins = cycle_joined(passages, movement.cycles)
        layout = lay_out(movement, passages, joins, edges, np.array(state["due_vps"]), steady)
        site = make_site(state["lanes"], movement.cycles, edges, state["states"])

        def opening(red: float) -> np.ndarray:
            return np.array([np.argmax(layout.red > red - 1.5 * CAUGHT_S)])

        if state["queue_then"]:
            reset = layout.rows.reset | (
                np.arange(len(layout.rows.live)) == opening(state["since"])
            )
            site = replace(site, initial=np.array(state["queue_then"]))  # type: ignore[arg-type]
        else:
            reset = layout.rows.reset
        moment = layout.moments(np.array([until]), float(parameters.end_lost_time_s))
        if left_at is not None:
            moment = opening(left_at), np.array([-FAR_S])
        layout = replace(layout, rows=layout.rows.changed(reset=reset))
        states, discharged = run(spatial_queues(parameters, site, layout, *moment, False), "cpu")
        if left_at is None:
            return in_vehicles(states, parameters), discharged, until
        return states, discharged, left_at
