"""The kernel of `shallow-water`."""

import numpy as np

from dynpbdw._jit.kernels import kernel, shared_subkernel
from dynpbdw._support.arrays import Array
from dynpbdw.domains.grid import Grid
from dynpbdw.models.base import Model
from dynpbdw.propagators.compiled.sweep import CompiledModel, sweep


def compiled_shallow_water(model: Model, grid: Grid, theta: Array) -> CompiledModel:
    """The model at the rows of `theta`."""
    return CompiledModel(model, grid, theta, _sweep, np.tile(0.5 / grid.spacing, (len(theta), 1)), reach=2)


@shared_subkernel
def _line(state: Array, base: Array, factor: float, out: Array, scale: float) -> None:
    """The stage in 1D. Computing each flux twice is faster than storing it."""
    nodes, scale = len(state) // 2, scale * factor
    h, phi, phi_base, phi_out = state, state[nodes:], base[nodes:], out[nodes:]
    for i in range(nodes - 4):
        outflow = h[i + 3] * (phi[i + 4] - phi[i + 2]) - h[i + 1] * (phi[i + 2] - phi[i])
        out[i + 2] = base[i + 2] - scale * outflow
        phi_out[i + 2] = phi_base[i + 2] - factor * h[i + 2] - scale / 2 * (phi[i + 3] - phi[i + 1]) ** 2
    for near_end in range(-2, 2):
        i, before, after = near_end % nodes, (near_end - 1) % nodes, (near_end + 1) % nodes
        outflow = h[after] * (phi[(i + 2) % nodes] - phi[i]) - h[before] * (phi[i] - phi[(i - 2) % nodes])
        out[i] = base[i] - scale * outflow
        phi_out[i] = phi_base[i] - factor * h[i] - scale / 2 * (phi[after] - phi[before]) ** 2


@shared_subkernel
def _slopes(along_x: Array, along_y: Array, x_out: Array, y_out: Array, columns: int) -> None:
    """`next - previous` along each axis of a flattened plane."""
    nodes = len(y_out)
    for i in range(nodes - 2):
        y_out[i + 1] = along_y[i + 2] - along_y[i]
    for first in range(0, nodes, columns):
        last = first + columns - 1
        y_out[first], y_out[last] = along_y[first + 1] - along_y[last], along_y[first] - along_y[last - 1]
    after, inner = along_x[2 * columns :], x_out[columns:]
    for i in range(nodes - 2 * columns):
        inner[i] = after[i] - along_x[i]
    second, last_row, before_last = (
        along_x[columns:],
        along_x[nodes - columns :],
        along_x[nodes - 2 * columns :],
    )
    last_out = x_out[nodes - columns :]
    for i in range(columns):
        x_out[i], last_out[i] = second[i] - last_row[i], along_x[i] - before_last[i]


@shared_subkernel
def _stage(
    state: Array, base: Array, factor: float, out: Array, scratch: Array, constants: Array, points: Array
) -> None:
    if len(points) == 1:
        _line(state, base, factor, out, constants[0] ** 2)
        return
    nodes, x_scale, y_scale = len(state) // 2, constants[0] ** 2, constants[1] ** 2
    h, phi, phi_base, phi_out = state, state[nodes:], base[nodes:], out[nodes:]
    x, y, x_change, y_change = scratch[:nodes], scratch[nodes : 2 * nodes], scratch[2 * nodes :], out[:nodes]
    _slopes(phi, phi, x, y, points[1])
    for i in range(nodes):
        u, v = x[i], y[i]
        phi_out[i] = phi_base[i] - factor * (h[i] + 0.5 * (x_scale * u * u + y_scale * v * v))
        x[i], y[i] = x_scale * h[i] * u, y_scale * h[i] * v
    _slopes(x, y, x_change, y_change, points[1])
    for i in range(nodes):
        y_change[i] = base[i] - factor * (x_change[i] + y_change[i])


@kernel
def _sweep(rows: Array, step: float, count: int, constants: Array, points: Array) -> None:
    sweep(_stage, 2, rows, step, count, constants, points)
