"""KdV solitons, `u_t + 6 u u_x + u_xxx = 0`: a model with one field and no Hamiltonian."""

import numpy as np

from dynpbdw import Grid, Model


class KdV(Model):
    name = "kdv"
    fields = ("u",)
    parameters = {"speed": (0.9, 1.1), "start": (-10.5, -9.5)}
    grid = Grid([-25], [25], [128])
    step = 0.005  # Stable while step * (largest wavenumber)^3 < 2.8.

    def initial(self, grid, theta):
        (x,) = grid.coordinates
        speed = theta["speed"]
        return [speed / 2 / np.cosh(np.sqrt(speed) / 2 * (x - theta["start"])) ** 2]

    def rhs(self, state, grid, theta):
        (u,) = state
        k = 2 * np.pi * np.fft.rfftfreq(grid.points[0], grid.spacing[0])
        flux = 3 * np.fft.rfft(u**2) - k**2 * np.fft.rfft(u)
        return [np.fft.irfft(-1j * k * flux, grid.points[0])]
