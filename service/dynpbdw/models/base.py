"""The interface that a model implements."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import ClassVar, TypeAlias

from dynpbdw._arrays import Array
from dynpbdw.grid import Grid

Theta: TypeAlias = Mapping[str, Array]
Fields: TypeAlias = Array | Sequence[Array | float]


class Model(ABC):
    """A PDE `du/dt = rhs(u; theta)` with a parametrised initial state.

    Methods see many parameter samples at once: `state` has shape `(fields, samples, *points)`, and each
    `theta[name]` has shape `(samples, 1, ...)`, so code that works along the trailing axes broadcasts.
    """

    name: ClassVar[str]
    fields: ClassVar[Sequence[str]]
    #: Defaults for `model.parameters`: a range `(low, high)` or a known value.
    parameters: ClassVar[Mapping[str, float | tuple[float, float]]]
    #: The default grid, on which the model is also checked when it is loaded.
    grid: ClassVar[Grid | None] = None
    #: The default `basis.step`.
    step: ClassVar[float] = 0.01

    @abstractmethod
    def initial(self, grid: Grid, theta: Theta) -> Fields:
        """One array per field, each broadcastable to `(samples, *points)`."""

    @abstractmethod
    def rhs(self, state: Array, grid: Grid, theta: Theta) -> Fields:
        """The time derivative of each field."""

    def hamiltonian(self, state: Array, grid: Grid, theta: Theta) -> Array:
        """Optional, for two fields with `q_t = dH/dp` and `p_t = -dH/dq`: one value per sample."""
        raise NotImplementedError


def is_hamiltonian(model: Model) -> bool:
    return type(model).hamiltonian is not Model.hamiltonian
