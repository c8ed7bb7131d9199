"""Dyn-PBDW: online filtering of travelling waves with moving sensors.

The names here and in `dynpbdw.errors` are the public interface. Every other module is internal.
"""

from dynpbdw import errors
from dynpbdw.errors import DynPBDWError
from dynpbdw.filter import Filter
from dynpbdw.grid import Grid
from dynpbdw.models.base import Model
from dynpbdw.protocol.limits import Limits
from dynpbdw.protocol.messages import Estimate, Notice, Parameter, Placement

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
