"""Everything that a filter carries from one batch to the next. None of it is ever changed in place."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dynpbdw._arrays import Array
from dynpbdw.estimators.base import Memory
from dynpbdw.messages.clock import Timestamp
from dynpbdw.messages.types import Placement
from dynpbdw.placement.planner import Plan


@dataclass(frozen=True, eq=False)
class Instant:
    """All readings of one time. A further batch with the same `t` adds to them."""

    stamp: Timestamp
    #: The model time.
    time: float
    #: Shape `(sensors, axes)`.
    positions: Array
    #: Shape `(fields, sensors)`, NaN where missing.
    values: Array
    #: The index of the first sensor that the latest batch brought.
    newest: int = 0

    @property
    def reporting(self) -> Array:
        """For each sensor, whether it gave any reading."""
        return np.asarray(~np.isnan(self.values).all(axis=0))


@dataclass(frozen=True, eq=False)
class State:
    """A filter after batch number `seq`."""

    seq: int
    #: Where the basis stands: see `Basis`.
    cursor: Any
    plan: Plan
    next: Placement
    memory: Memory
    #: For how many instants in a row each `(field, sensor)` has been missing.
    silences: Array
    instant: Instant | None = None
