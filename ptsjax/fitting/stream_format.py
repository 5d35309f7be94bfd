"""A saved stream's state, and the migration of earlier versions to it."""

from typing import Any

import numpy as np

from ptsjax.inputs.plans import RED
from ptsjax.model.priors import BELIEFS, NAMES

FORMAT_VERSION = 2
_STUDENT_SCALE = 0.5**0.5
"""Of the standard deviation, with four degrees of freedom."""


def upgraded(state: dict[str, Any]) -> dict[str, Any]:
    if state["version"] not in (1, FORMAT_VERSION):
        raise ValueError(
            f"its version is {state['version']}, and this ptsjax reads 1 to {FORMAT_VERSION}"
        )
    if state["version"] == 1:
        return _from_version_1(state)
    state.get("parameters", {}).setdefault("lane_shunning", 0.0)
    return state


def _from_version_1(old: dict[str, Any]) -> dict[str, Any]:
    """Its calibrated model had Poisson arrivals, no trucks and no pairs, and knew only the unseen
    rate. The present model holds that one as a special case.
    """
    state = {key: old[key] for key in old.keys() - {"sd", "weights", "heeded_s", "rhythm"}}
    red_s, go_s = old["typical_s"]["red"], old["typical_s"]["go"]
    state |= {"version": FORMAT_VERSION, "red_share": red_s / (red_s + go_s)}
    rates = np.multiply(old["unseen"], old["weights"])
    reds = np.array([time for time, colour in old["changes"] if colour == RED])
    if old["rhythm"] and len(reds):  # its profile followed a background cycle, and not the red
        (origin, period_s), edges = old["rhythm"], np.array(old["edges"])
        phases = ((reds[:, None] - origin) / period_s + (edges[1:] + edges[:-1]) / 2) % 1
        rates = rates[np.searchsorted(edges, phases, "right") - 1].mean(axis=0)
    state["unseen"] = rates.tolist()
    if old["paper"]:
        return state
    constants = old["constants"]
    rows_variance = 2 * constants["row_noise_m"] ** 2
    values = {name: constants.get(name, BELIEFS[name].centre) for name in NAMES[2:]} | {
        "volume_vph": 3600 * rates.mean(),
        "penetration": 1e-6,
        "profile": (rates / rates.mean()).tolist(),
        "heavy_share": 0.0,
        "lane_shunning": 0.0,
        "same_lane_share": 0.0,
        "capacity_noise": 1.0,
        "stop_noise_m": np.sqrt(constants["stop_noise_m"] ** 2 + rows_variance),
        "stop_noise_growth": rows_variance / (constants["stop_noise_m"] ** 2 + rows_variance),
        "departure_noise_s": constants["departure_noise_s"] * np.sqrt(5 / 3),
        "departure_noise_growth": 2 / 5,
        "free_delay_noise_s": constants["free_delay_noise_s"] * _STUDENT_SCALE,
    }
    return state | {"parameters": values, "due_vps": (1.2 * rates).tolist()}
