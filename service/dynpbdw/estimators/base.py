"""What the estimators take and give."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, TypeAlias

from dynpbdw._arrays import Array
from dynpbdw.basis.frame import Frame
from dynpbdw.sensing.sensors import GramMatrices

#: Everything an estimator carries from batch to batch. It is never changed in place.
Memory: TypeAlias = Mapping[str, Array]


class Background(NamedTuple):
    """What the model says of one time, before that time's readings."""

    #: The model time.
    time: float
    #: Where the basis stands: see `Basis`.
    cursor: Any
    #: V(t).
    frame: Frame


@dataclass(frozen=True, eq=False)
class Observation:
    """All readings of one instant."""

    matrices: GramMatrices
    #: The paper's z, of shape `(fields, sensors)`, with 0 where `active` is false.
    values: Array
    active: Array
    beta: float
    #: The index of the first sensor that the newest batch brought.
    newest: int = 0


@dataclass(frozen=True, eq=False)
class Analysis:
    """What an estimator makes of one batch."""

    #: Where the basis goes on from: the background's cursor, or an ensemble that the readings corrected.
    cursor: Any
    memory: Memory
    #: The reconstruction, of shape `(fields, nodes)`.
    fields: Array
    #: The RMS of each reading minus that of the reconstruction.
    residual: float
    #: Whether the readings are at odds with the model, beyond noise and the basis's own error.
    misfits: bool
    #: The expected L2 error of `fields`.
    uncertainty: float | None = None
    #: Mean and standard deviation by name.
    parameters: Mapping[str, tuple[float, float]] | None = None


class Estimator(Protocol):
    """From readings to a state. To add one, implement this, and name it in `Spec` and `Components`."""

    def start(self) -> Memory:
        """The memory before any batch. Checkpoints store it by its keys."""

    def update(self, memory: Memory, background: Background, seen: Observation) -> Analysis:
        """The estimate at the background's time. It must change none of its arguments."""


def implausible(chi_squared: float, count: float) -> bool:
    """Whether a sum of `count` squared standard errors is beyond chance and a slightly low stated noise."""
    return chi_squared > 1.25 * count + 6 * math.sqrt(2 * count) + 15


def root_mean_square(values: Array) -> float:
    """Over all entries; 0 if there are none."""
    flat = values.ravel()
    return math.sqrt(flat @ flat / max(1, flat.size))
