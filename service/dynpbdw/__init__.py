"""Dyn-PBDW: online filtering of travelling waves with moving sensors.

The names here and in `dynpbdw.errors` are the public interface. Every other module is internal.
"""

from dynpbdw import errors
from dynpbdw.errors import DynPBDWError
from dynpbdw.filter import Filter
from dynpbdw.grid import Grid
from dynpbdw.messages.types import Estimate, Notice, Parameter, Placement
from dynpbdw.models.base import Model
from dynpbdw.specs.limits import Limits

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
    "errors",
]
