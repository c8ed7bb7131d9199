"""What the estimators take and give."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Protocol, TypeAlias

from dynpbdw._arrays import Array
from dynpbdw.basis.frame import Frame
from dynpbdw.sensing.sensors import View

#: Everything an estimator carries from batch to batch. It is never changed in place.
Memory: TypeAlias = Mapping[str, Array]


@dataclass(frozen=True, eq=False)
class Observation:
    """All readings of one instant."""

    view: View
    #: Shape `(fields, sensors)`, with 0 where `active` is false.
    values: Array
    active: Array
    beta: float
    #: The index of the first sensor that the newest batch brought.
    newest: int = 0


@dataclass(frozen=True, eq=False)
class Fit:
    #: Shape `(fields, nodes)`.
    fields: Array
    residual: float
    #: Whether the readings are at odds with the model, beyond noise and the basis's own error.
    misfits: bool
    uncertainty: float | None = None
    #: Mean and standard deviation by name.
    parameters: Mapping[str, tuple[float, float]] | None = None


class Estimator(Protocol):
    def start(self) -> Memory: ...

    def update(self, memory: Memory, frame: Frame, seen: Observation) -> tuple[Memory, Fit]: ...


def implausible(chi_squared: float, count: float) -> bool:
    """Whether a sum of `count` squared standard errors is beyond chance and a slightly low stated noise."""
    return chi_squared > 1.25 * count + 6 * math.sqrt(2 * count) + 15


def root_mean_square(values: Array) -> float:
    flat = values.ravel()
    return math.sqrt(flat @ flat / max(1, flat.size))
