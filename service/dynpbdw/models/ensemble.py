"""A model at a set of parameter samples, seen as an ODE for a matrix with one row per sample."""

import copy
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from dynpbdw._arrays import Array
from dynpbdw.errors import ModelError
from dynpbdw.grid import Grid
from dynpbdw.models.base import Model, is_hamiltonian


class Ensemble:
    """The general path, in NumPy.

    A row holds the nodal values with the field index last. For a Hamiltonian model the pair (q, p) of a
    node is read as the complex number q + ip, which turns symplectic algebra into complex algebra.
    """

    def __init__(self, model: Model, grid: Grid, theta: Array) -> None:
        """`theta` has one row per sample and one column per entry of `model.parameters`."""
        self.model, self.grid, self.samples = model, grid, theta
        self.symplectic = is_hamiltonian(model)
        self.shape = (len(model.fields), len(theta), *grid.points)
        self.theta = {
            name: np.array(column, dtype=float).reshape(-1, *[1] * grid.ndim)
            for name, column in zip(model.parameters, theta.T, strict=True)
        }

    def as_real(self) -> Self:
        """The same ensemble with real rows."""
        real = copy.copy(self)
        real.symplectic = False
        return real

    def initial(self) -> Array:
        return self._pack("initial", self._call(self.model.initial))

    def rate(self, rows: Array) -> Array:
        return self._pack("rhs", self._call(self.model.rhs, self._state(rows)))

    def advance(self, start: Array, step: float) -> Array:
        """One classical Runge-Kutta step. It may overwrite `start`."""
        first = self.rate(start)
        second = self.rate(start + step / 2 * first)
        third = self.rate(start + step / 2 * second)
        fourth = self.rate(start + step * third)
        return np.asarray(start + step / 6 * (first + 2 * (second + third) + fourth))

    def split(self, step: float) -> "tuple[Ensemble, Callable[[Array, float], Array]] | None":
        """If a linear part is too stiff for `step`: the rest of the model, and that part's exact flow."""
        return None

    def hamiltonian(self, rows: Array) -> Array:
        return np.asarray(self._call(self.model.hamiltonian, self._state(rows)), dtype=float)

    def to_fields(self, rows: Array) -> Array:
        """A view of shape `(samples, fields, *points)`."""
        return np.moveaxis(rows.view(float).reshape(len(rows), *self.grid.points, -1), -1, 1)

    def to_rows(self, fields: Array) -> Array:
        rows = np.array(np.moveaxis(fields, 1, -1), dtype=float, order="C").reshape(len(fields), -1)
        return rows.view(complex) if self.symplectic else rows

    def _state(self, rows: Array) -> Array:
        # A copy, so that a model that writes to its argument harms nothing.
        return np.array(self.to_fields(rows).swapaxes(0, 1), order="C")

    def _call(self, method: Callable[..., Any], *state: Array) -> Any:
        try:
            return method(*state, self.grid, self.theta)
        except Exception as error:
            raise ModelError(
                f"model {self.model.name!r}: {method.__name__}() raised {type(error).__name__}: {error} "
                f"(the state has shape (fields, samples, *points) = {self.shape})"
            ) from error

    def _pack(self, method: str, fields: Any) -> Array:
        count, *shape = self.shape
        packed = np.empty((*shape, count))
        try:
            for index, field in zip(range(count), fields, strict=True):
                np.copyto(packed[..., index], field, casting="same_kind")
        except (TypeError, ValueError) as error:
            raise ModelError(
                f"model {self.model.name!r}: {method}() must return a list of {count} real array(s), one "
                f"per field, each broadcastable to (samples, *points) = {tuple(shape)}: {error}"
            ) from error
        rows = packed.reshape(shape[0], -1)
        return rows.view(complex) if self.symplectic else rows
