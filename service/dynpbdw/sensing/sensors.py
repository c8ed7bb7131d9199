"""Sensors that read Gaussian averages of fields on a grid."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg.lapack import dgesdd

from dynpbdw._arrays import Array
from dynpbdw.basis.frame import Frame
from dynpbdw.grid import Grid
from dynpbdw.sensing.gaussians import averages, axis_weights, overlaps
from dynpbdw.sensing.stability import whiten

#: In widths. The Gaussian's mass beyond it is below rounding.
_EXACT_REACH = 8.0
#: Singular values of the whitened B below this are rounding: the direction is unseen.
_UNSEEN = 1e-10
#: Below this, errors can grow a hundredfold.
LOW_BETA = 0.01


@dataclass(frozen=True, eq=False)
class GramMatrices:
    """The paper's matrices A and B, for sensors at `positions` and the directions of one frame."""

    positions: Array
    #: B, of shape `(fields, sensors, directions)`.
    readings: Array
    #: A, of shape `(sensors, sensors)`: the same for each field.
    gram: Array

    def beta(self, active: Array, dimension: int) -> float:
        """The exact stability constant of the leading directions, from the `active` readings."""
        if np.count_nonzero(active) < dimension:
            return 0.0
        whitened = whiten(self.readings, self.gram, active, np.zeros(len(active)))
        least = float(dgesdd(whitened.reshape(active.size, -1)[:, :dimension], compute_uv=0)[1][-1])
        return least if least > _UNSEEN else 0.0


class Sensors:
    def __init__(self, grid: Grid, width: float) -> None:
        self.grid, self.width = grid, width
        #: The diagonal of A, away from any boundary.
        self.self_overlap = (2 * math.sqrt(math.pi) * width) ** -grid.ndim
        self._exact = self.geometry(np.ones(grid.ndim))

    def geometry(self, strides: Array) -> Array:
        grid = self.grid
        return np.column_stack([grid.lower, grid.spacing, grid.points, grid.periodic, grid.extent, strides])

    def read(self, states: Array, positions: Array) -> Array:
        """From `(states, fields, *points)` to `(states, fields, sensors)`."""
        nodal = states.reshape(*states.shape[:2], -1).swapaxes(1, 2)
        return self._averages(np.ascontiguousarray(nodal, float), False, positions).transpose(2, 0, 1)

    def matrices(self, frame: Frame, positions: Array) -> GramMatrices:
        readings = self._averages(frame.modes, frame.symplectic, positions)
        return GramMatrices(positions, readings, overlaps(self._exact, self.width, positions)[0])

    def smallest_field(self, positions: Array, readings: Array, damping: float) -> Array:
        """The nodal field of least L2 norm with these readings; `damping` is added to the Gram diagonal.

        It takes the Gaussians as the grid sees them, not A, so that its readings are exact on the grid.
        """
        gram = np.ones((len(positions),) * 2)
        shapes: list[Any] = []
        for axis, geometry, along in zip(range(self.grid.ndim), self._exact, positions.T, strict=True):
            weights = axis_weights(geometry, self.width, _EXACT_REACH, along.copy())
            shapes += [weights / self.grid.cells[axis], [0, axis + 1]]
            gram *= weights @ (weights / self.grid.cells[axis]).T
        amplitudes = np.linalg.lstsq(gram + damping * np.eye(len(gram)), readings, rcond=1e-10)[0]
        operands: list[Any] = [amplitudes, [0], *shapes, list(range(1, self.grid.ndim + 1))]
        return np.asarray(np.einsum(*operands, optimize=True)).ravel()

    def _averages(self, modes: Array, symplectic: bool, positions: Array) -> Array:
        return np.asarray(averages(modes, symplectic, self._exact, self.width, _EXACT_REACH, positions, 1)[0])
