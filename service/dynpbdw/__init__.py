"""Dyn-PBDW: online filtering of travelling waves with moving sensors.

The names here and in `dynpbdw.errors` are the public interface. Every other module is internal.
A name is loaded when it is first used, so a client never loads the compiler that `Filter` needs.
"""

from typing import TYPE_CHECKING

from dynpbdw import errors
from dynpbdw._lazy import lazy_names
from dynpbdw.errors import DynPBDWError

if TYPE_CHECKING:
    from dynpbdw.filter import Filter
    from dynpbdw.grid import Grid
    from dynpbdw.messages.query import Prediction
    from dynpbdw.messages.types import Estimate, Notice, Parameter, Placement
    from dynpbdw.models.base import Model
    from dynpbdw.specs.limits import Limits
else:
    __getattr__, __dir__ = lazy_names(
        __name__,
        {
            "filter": ["Filter"],
            "grid": ["Grid"],
            "messages.query": ["Prediction"],
            "messages.types": ["Estimate", "Notice", "Parameter", "Placement"],
            "models.base": ["Model"],
            "specs.limits": ["Limits"],
        },
    )

__all__ = [
    "DynPBDWError",
    "Estimate",
    "Filter",
    "Grid",
    "Limits",
    "Model",
    "Notice",
    "Parameter",
    "Placement",
    "Prediction",
    "errors",
]
