"""A saved stream's state, and the migration of earlier versions to it."""

from typing import Any

import numpy as np

from ptsjax.model.priors import BELIEFS, NAMES

FORMAT_VERSION = 2
_STUDENT_SCALE = 0.5**0.5
"""Of the standard deviation, with four degrees of freedom."""


def upgraded(state: dict[str, Any]) -> dict[str, Any]:
    if state["version"] not in (1, FORMAT_VERSION):
        raise ValueError(
            f"its version is {state['version']}, and this ptsjax reads 1 to {FORMAT_VERSION}"
        )
    return _from_version_1(state) if state["version"] == 1 else state


def _from_version_1(old: dict[str, Any]) -> dict[str, Any]:
    """Its calibrated model had Poisson arrivals, no trucks and no pairs, and knew only the unseen
    rate. The present model holds that one as a special case.
    """
    state = {key: old[key] for key in old.keys() - {"sd", "weights", "heeded_s"}}
    state["version"] = FORMAT_VERSION
    if old["paper"]:
        return state
    constants, rates = old["constants"], np.multiply(old["unseen"], old["weights"])
    values = {name: constants.get(name, BELIEFS[name].centre) for name in NAMES[2:]} | {
        "volume_vph": 3600 * rates.mean(),
        "penetration": 1e-6,
        "profile": (rates / rates.mean()).tolist(),
        "same_lane_share": 0.0,
        "capacity_noise": 1.0,
        "headway_noise_s": constants["departure_noise_s"] / np.sqrt(3),
        "free_delay_noise_s": constants["free_delay_noise_s"] * _STUDENT_SCALE,
    }
    return state | {"parameters": values, "due_vps": (1.2 * rates).tolist()}
