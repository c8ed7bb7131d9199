"""The paper's motivating example: `u_t + speed u_x = 0` from a Gaussian of unit mass."""

import numpy as np

from dynpbdw._arrays import Array
from dynpbdw._kernels import grid_kernel, subkernel
from dynpbdw.grid import Grid
from dynpbdw.models.base import Fields, Theta
from dynpbdw.models.fused import FusedEnsemble, FusedModel, sweep

# Sixth-order centred differences keep the pulse's shape over hundreds of widths.
_STENCIL = (3 / 4, -3 / 20, 1 / 60)


class Transport(FusedModel):
    """A Gaussian pulse that moves at constant speed, in 1D."""

    name = "transport"
    fields = ("u",)
    parameters = {"width": (0.8, 1.2), "speed": (0.99, 1.01)}  # noqa: RUF012
    grid = Grid([-10], [40], [500])

    def initial(self, grid: Grid, theta: Theta) -> Fields:
        (x,), width = grid.coordinates, theta["width"]
        return [np.exp(-((x / width) ** 2) / 2) / (np.sqrt(2 * np.pi) * width)]

    def rhs(self, state: Array, grid: Grid, theta: Theta) -> Fields:
        (u,) = state
        change = sum(
            weight * (np.roll(u, -offset, -1) - np.roll(u, offset, -1))
            for offset, weight in enumerate(_STENCIL, start=1)
        )
        return [-theta["speed"] * change / grid.spacing[0]]

    def fuse(self, grid: Grid, theta: Array) -> FusedEnsemble:
        return FusedEnsemble(self, grid, theta, _sweep, -theta[:, 1:] / grid.spacing[0] * _STENCIL, reach=3)


@subkernel
def _stage(
    state: Array, base: Array, factor: float, out: Array, scratch: Array, constants: Array, points: Array
) -> None:
    u, nodes = state, len(state)
    near, middle, far = factor * constants[0], factor * constants[1], factor * constants[2]
    for i in range(nodes - 6):
        change = near * (u[i + 4] - u[i + 2]) + middle * (u[i + 5] - u[i + 1]) + far * (u[i + 6] - u[i])
        out[i + 3] = base[i + 3] + change
    for i in range(-3, 3):
        out[i] = base[i]
        for offset in range(1, 4):
            out[i] += factor * constants[offset - 1] * (u[(i + offset) % nodes] - u[(i - offset) % nodes])


@grid_kernel
def _sweep(rows: Array, step: float, count: int, constants: Array, points: Array) -> None:
    sweep(_stage, rows, step, count, constants, points)
