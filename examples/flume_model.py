"""Dingemans' flume: weakly nonlinear water waves over a bar, with a wave maker and two sponges.

The equations are the water-wave Hamiltonian in the surface's elevation and potential, expanded to second
order in the steepness (Craig and Sulem, 1993). The grid is periodic, and the sponges make it an open channel.
"""

from functools import cache

import numpy as np

from dynpbdw import Grid, Model

GRAVITY, STILL_LEVEL, PERIOD = 9.81, 0.8, 2.857
#: The bar's corners, and its height there.
BAR = ([11.01, 23.04, 27.04, 33.07], [0.0, 0.6, 0.6, 0.0])
#: Where the wave maker stands, and where the sponges begin.
MAKER, SPONGES = -6.0, (-12.0, 42.0)
#: The source also wanders, in m per square root of a second: no paddle makes a pure sine.
WANDER = 0.002
#: Of a laminar boundary layer, about sqrt(viscosity * frequency / 8), in m/s.
FRICTION = 5e-4
#: Shorter waves are damped, as the expansion does not hold for them.
LARGEST_WAVENUMBER = 8.0


@cache
def operators(grid):
    """Matrices on the nodes: the vertical velocity for a surface potential, d/dx, and the damping."""
    (x,), (points,) = grid.coordinates, grid.points
    k, depth = 2 * np.pi * np.fft.fftfreq(points, grid.spacing[0]), STILL_LEVEL - np.interp(x, *BAR)
    waves, kh = np.exp(1j * np.outer(x, k)), np.outer(depth, k)

    def on_nodes(matrix):
        return (waves @ matrix @ waves.conj().T).real / points

    # Each mode of the potential is a cosh(kz) + b sinh(kz), and no flow through the bottom gives b for a.
    # Over a flat bottom that is the dispersion k tanh(kh). Symmetry makes the energy conserved.
    vertical = on_nodes(k[:, None] * np.linalg.solve(waves * np.cosh(kh), waves * np.sinh(kh)))
    short_waves = on_nodes(np.diag(np.maximum(np.abs(k) - LARGEST_WAVENUMBER, 0)))
    sponges = 2 * (np.maximum(np.maximum(SPONGES[0] - x, x - SPONGES[1]), 0) / 10) ** 2
    return (
        (vertical + vertical.T) / 2,
        on_nodes(np.diag(1j * k)).T,
        short_waves + np.diag(sponges + FRICTION / depth),
    )


class Flume(Model):
    """Waves of a known period, and of unknown amplitude and phase, that run over Dingemans' bar."""

    name = "flume"
    fields = ("level", "phi")
    field_units = {"level": "m", "phi": "m2 s-1"}
    #: The two phases of the wave maker's source, in m/s.
    parameters = {"sine": (-0.08, 0.08), "cosine": (-0.08, 0.08)}
    grid = Grid([-22.0], [54.8], [384])
    step = 0.05

    def initial(self, grid, theta):
        return [STILL_LEVEL, 0.0]

    def rhs(self, state, grid, theta):
        vertical, slope, _ = operators(grid)
        eta, phi = state[0] - STILL_LEVEL, state[1]
        u, w = phi @ slope, phi @ vertical
        return [w - (eta * u) @ slope - (eta * w) @ vertical, -GRAVITY * eta - (u**2 - w**2) / 2]

    def hamiltonian(self, state, grid, theta):
        vertical, slope, _ = operators(grid)
        eta, phi = state[0] - STILL_LEVEL, state[1]
        u, w = phi @ slope, phi @ vertical
        return grid.integrate(phi * w + GRAVITY * eta**2 + eta * (u**2 - w**2)) / 2

    def nonconservative_rhs(self, state, grid, theta):
        (x,), phase = grid.coordinates, 2 * np.pi * theta.t / PERIOD
        rates = (np.array([STILL_LEVEL, 0.0])[:, None, None] - state) @ operators(grid)[2]
        source = theta["sine"] * np.sin(phase) + theta["cosine"] * np.cos(phase)
        rates[0] += source * np.exp(-((x - MAKER) ** 2)) * min(1.0, theta.t / PERIOD)
        return rates

    def random_forcing(self, state, grid, theta, dt, random):
        (x,) = grid.coordinates
        return [
            WANDER * np.sqrt(dt) * random.normal(size=(theta.samples, 1)) * np.exp(-((x - MAKER) ** 2)),
            0.0,
        ]
