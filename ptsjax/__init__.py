"""Volume, probe penetration and queues at traffic signals, from a few GPS trajectories.

The names below and the functions of `ptsjax.figures` are the public API. They load on first
use, so that the command can set up JAX before it is imported.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ptsjax.api import estimate, sufficiency
    from ptsjax.errors import InputError
    from ptsjax.fitting.fit import Fit
    from ptsjax.fitting.stream import QueueStream
    from ptsjax.inputs.study import load_study, make_study
    from ptsjax.model.likelihood import log_likelihood
    from ptsjax.model.numpyro_model import numpyro_model
    from ptsjax.report.results import Results

__version__ = "0.1.0"
__all__ = [
    "Fit",
    "InputError",
    "QueueStream",
    "Results",
    "estimate",
    "load_study",
    "log_likelihood",
    "make_study",
    "numpyro_model",
    "sufficiency",
]
_HOMES = {
    "Fit": "fitting.fit",
    "InputError": "errors",
    "QueueStream": "fitting.stream",
    "Results": "report.results",
    "estimate": "api",
    "load_study": "inputs.study",
    "log_likelihood": "model.likelihood",
    "make_study": "inputs.study",
    "numpyro_model": "model.numpyro_model",
    "sufficiency": "api",
}


def __getattr__(name: str) -> Any:
    if name == "figures":
        return import_module("ptsjax.figures")
    if name not in _HOMES:
        raise AttributeError(f"module 'ptsjax' has no attribute {name!r}")
    return getattr(import_module(f"ptsjax.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "figures"]
