"""The cubic Schrodinger equation `i psi_t + dispersion psi_xx + epsilon |psi|^2 psi = 0`, psi = q + ip."""

from collections.abc import Callable

import numpy as np

from dynpbdw._arrays import Array
from dynpbdw._kernels import grid_kernel, subkernel
from dynpbdw.grid import Grid
from dynpbdw.models.base import Fields, Model, Theta
from dynpbdw.models.ensemble import Ensemble
from dynpbdw.models.fused import FusedEnsemble, FusedModel, sweep

# Runge-Kutta is stable up to |frequency * step| = 2.83; the rest is left for the cubic term.
_EXPLICIT_LIMIT = 2.6


class Schrodinger(FusedModel):
    """Cubic Schrodinger equation in 1D, from a soliton-like hump that moves to the right."""

    name = "schrodinger"
    fields = ("q", "p")
    parameters = {"alpha": (0.98, 1.1), "epsilon": (0.98, 1.1), "dispersion": 1.0}  # noqa: RUF012
    grid = Grid([-20 * np.pi], [20 * np.pi], [1000])

    def initial(self, grid: Grid, theta: Theta) -> Fields:
        (x,) = grid.coordinates
        decay = np.exp(-np.abs(theta["alpha"] * x))
        hump = np.sqrt(8) * decay / (1 + decay**2)  # sqrt(2) sech, without overflow
        return hump * np.cos(x / 2), hump * np.sin(x / 2)

    def rhs(self, state: Array, grid: Grid, theta: Theta) -> Fields:
        q, p = state
        force = theta["dispersion"] * grid.laplacian(state) + theta["epsilon"] * (q * q + p * p) * state
        return -force[1], force[0]

    def hamiltonian(self, state: Array, grid: Grid, theta: Theta) -> Array:
        # Forward differences are the ones whose variation is the three-point Laplacian.
        slope = (np.roll(state, -1, -1) - state) / grid.spacing[0]
        density = theta["dispersion"] * (slope**2).sum(0) - theta["epsilon"] / 2 * (state**2).sum(0) ** 2
        return grid.integrate(density) / 2

    def derived_quantities(self, state: Array, grid: Grid, theta: Theta) -> dict[str, Array]:
        return {"intensity": (state**2).sum(0)}

    def fuse(self, grid: Grid, theta: Array) -> FusedEnsemble:
        return _SchrodingerEnsemble(self, grid, theta)


class _SchrodingerEnsemble(FusedEnsemble):
    """On a fine grid it splits the dispersion off, and solves that by FFT."""

    def __init__(self, model: Model, grid: Grid, theta: Array) -> None:
        super().__init__(model, grid, theta, _sweep, theta[:, 1:] / [1, grid.spacing[0] ** 2], reach=1)

    def split(self, step: float) -> tuple[Ensemble, Callable[[Array, float], Array]] | None:
        dispersion, (nodes,), (spacing,) = self.theta["dispersion"], self.grid.points, self.grid.spacing
        if not self.symplectic or 4 * np.abs(dispersion).max() / spacing**2 * step <= _EXPLICIT_LIMIT:
            return None
        shared = (dispersion.min() + dispersion.max()) / 2
        frequency = shared * (2 * np.sin(np.pi * np.arange(nodes) / nodes) / spacing) ** 2

        def disperse(rows: Array, duration: float) -> Array:
            return np.fft.ifft(np.fft.fft(rows) * np.exp(-1j * duration * frequency))

        return _SchrodingerEnsemble(self.model, self.grid, self.samples - [0, 0, shared]), disperse


@subkernel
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


@grid_kernel
def _sweep(rows: Array, step: float, count: int, constants: Array, points: Array) -> None:
    sweep(_stage, rows, step, count, constants, points)
