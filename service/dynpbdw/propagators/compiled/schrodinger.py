"""The kernel of `schrodinger`."""

from collections.abc import Callable

import numpy as np

from dynpbdw._jit.kernels import kernel, shared_subkernel
from dynpbdw._support.arrays import Array
from dynpbdw.domains.grid import Grid
from dynpbdw.models.base import Model
from dynpbdw.propagators.compiled.sweep import CompiledModel, sweep
from dynpbdw.propagators.sampled import SampledModel

# Runge-Kutta is stable up to |frequency * step| = 2.83; the rest is left for the cubic term.
_EXPLICIT_LIMIT = 2.6


class CompiledSchrodinger(CompiledModel):
    """On a fine grid it splits the dispersion off, and solves that by FFT."""

    def __init__(self, model: Model, grid: Grid, theta: Array) -> None:
        super().__init__(model, grid, theta, _sweep, theta[:, 1:] / [1, grid.spacing[0] ** 2], reach=1)

    def split(self, step: float) -> tuple[SampledModel, Callable[[Array, float], Array]] | None:
        dispersion, (nodes,), (spacing,) = self.theta["dispersion"], self.grid.points, self.grid.spacing
        if not self.symplectic or 4 * np.abs(dispersion).max() / spacing**2 * step <= _EXPLICIT_LIMIT:
            return None
        shared = (dispersion.min() + dispersion.max()) / 2
        frequency = shared * (2 * np.sin(np.pi * np.arange(nodes) / nodes) / spacing) ** 2

        def disperse(rows: Array, duration: float) -> Array:
            return np.fft.ifft(np.fft.fft(rows) * np.exp(-1j * duration * frequency))

        return CompiledSchrodinger(self.model, self.grid, self.samples - [0, 0, shared]), disperse


@shared_subkernel
def _stage(
    state: Array, base: Array, factor: float, out: Array, scratch: Array, constants: Array, points: Array
) -> None:
    nodes, cubic, coupling = points[0], factor * constants[0], factor * constants[1]
    q, p, p_base, p_out = state, state[nodes:], base[nodes:], out[nodes:]
    for i in range(nodes - 2):
        gain = cubic * (q[i + 1] ** 2 + p[i + 1] ** 2) - 2 * coupling
        q_force = coupling * (q[i] + q[i + 2]) + gain * q[i + 1]
        p_force = coupling * (p[i] + p[i + 2]) + gain * p[i + 1]
        out[i + 1], p_out[i + 1] = base[i + 1] - p_force, p_base[i + 1] + q_force
    for i in range(0, nodes, nodes - 1):
        before, after = (i + nodes - 1) % nodes, (i + 1) % nodes
        gain = cubic * (q[i] ** 2 + p[i] ** 2) - 2 * coupling
        out[i] = base[i] - coupling * (p[before] + p[after]) - gain * p[i]
        p_out[i] = p_base[i] + coupling * (q[before] + q[after]) + gain * q[i]


@kernel
def _sweep(rows: Array, step: float, count: int, constants: Array, points: Array) -> None:
    sweep(_stage, 2, rows, step, count, constants, points)
