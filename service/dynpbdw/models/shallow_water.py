"""Shallow water in potential form: `h_t + div(h grad phi) = 0`, `phi_t + |grad phi|^2 / 2 + h = 0`."""

import numpy as np

from dynpbdw._numerics import Array, kernel, subkernel
from dynpbdw.grid import Grid
from dynpbdw.models.base import Fields, Theta
from dynpbdw.models.fused import FusedEnsemble, FusedModel, sweep


class ShallowWater(FusedModel):
    """Nonlinear shallow water in 1D or 2D, from a Gaussian hump at rest."""

    name = "shallow-water"
    fields = ("h", "phi")
    parameters = {"alpha": (1 / 10, 1 / 7), "beta": (0.2, 1.5)}  # noqa: RUF012
    grid = Grid([-30], [30], [1000])
    max_axes = 2

    def initial(self, grid: Grid, theta: Theta) -> Fields:
        radius_squared = sum(x * x for x in grid.coordinates)
        return 1 + theta["alpha"] * np.exp(-theta["beta"] * radius_squared), 0.0

    def rhs(self, state: Array, grid: Grid, theta: Theta) -> Fields:
        h, phi = state
        velocity = [grid.derivative(phi, axis) for axis in range(grid.ndim)]
        outflow = sum(grid.derivative(h * part, axis) for axis, part in enumerate(velocity))
        return -outflow, -h - sum(part * part for part in velocity) / 2

    def hamiltonian(self, state: Array, grid: Grid, theta: Theta) -> Array:
        h, phi = state
        speed_squared = sum(grid.derivative(phi, axis) ** 2 for axis in range(grid.ndim))
        return grid.integrate(h * (speed_squared + h)) / 2

    def fuse(self, grid: Grid, theta: Array) -> FusedEnsemble:
        return FusedEnsemble(self, grid, theta, _sweep, np.tile(0.5 / grid.spacing, (len(theta), 1)))


@subkernel
def _difference(values: Array, out: Array, stride: int, period: int) -> None:
    """`next - previous` along an axis of a flattened array, which wraps every `period` entries."""
    after, inner = values[2 * stride :], out[stride:]
    for i in range(len(after)):
        inner[i] = after[i] - values[i]
    for block in range(0, len(values), period):
        for first in range(block, block + stride):
            last = first + period - stride
            out[first] = values[first + stride] - values[last]
            out[last] = values[first] - values[last - stride]


@subkernel
def _rate(state: Array, out: Array, scratch: Array, constants: Array, points: Array) -> None:
    nodes = len(state) // 2
    h, phi, h_rate, phi_rate = state[:nodes], state[nodes:], out[:nodes], out[nodes:]
    change, flux = scratch[:nodes], scratch[nodes:]
    for i in range(nodes):
        h_rate[i], phi_rate[i] = 0.0, -h[i]
    period = nodes
    for axis in range(len(points)):
        stride, scale = period // points[axis], constants[axis] ** 2
        _difference(phi, change, stride, period)
        for i in range(nodes):
            flux[i] = scale * h[i] * change[i]
            phi_rate[i] -= 0.5 * scale * change[i] ** 2
        _difference(flux, change, stride, period)
        for i in range(nodes):
            h_rate[i] -= change[i]
        period = stride


@kernel
def _sweep(rows: Array, other: Array, nudge: float, step: float, constants: Array, points: Array) -> None:
    sweep(_rate, rows, other, nudge, step, constants, points)
