"""The kernel of `transport`."""

from dynpbdw._jit.kernels import kernel, shared_subkernel
from dynpbdw._support.arrays import Array
from dynpbdw.domains.grid import Grid
from dynpbdw.models.base import Model
from dynpbdw.models.transport import STENCIL
from dynpbdw.propagators.compiled.sweep import CompiledModel, sweep


def compiled_transport(model: Model, grid: Grid, theta: Array) -> CompiledModel:
    """The model at the rows of `theta`."""
    return CompiledModel(model, grid, theta, _sweep, -theta[:, 1:] / grid.spacing[0] * STENCIL, reach=3)


@shared_subkernel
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


@kernel
def _sweep(rows: Array, step: float, count: int, constants: Array, points: Array) -> None:
    sweep(_stage, 1, rows, step, count, constants, points)
