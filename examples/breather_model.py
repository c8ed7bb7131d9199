"""The focusing Schrodinger equation `i u_t + u_xx / 2 + |u|^2 u = 0`, u = q + ip, in Fourier space."""

import numpy as np

from dynpbdw import Grid, Model


def second_derivative(values, grid):
    k = 2 * np.pi * np.fft.rfftfreq(grid.points[0], grid.spacing[0])
    return np.fft.irfft(-(k**2) * np.fft.rfft(values), grid.points[0])


class Breather(Model):
    name = "breather"
    fields = ("q", "p")
    parameters = {"amplitude": (1.96, 2.05), "sharpness": (0.97, 1.04)}
    grid = Grid([-5], [5], [256])
    step = np.pi / 4000  # Stable while step * (largest wavenumber)^2 / 2 < 2.8.

    def initial(self, grid, theta):
        (x,) = grid.coordinates
        return theta["amplitude"] / np.cosh(theta["sharpness"] * x), 0.0

    def rhs(self, state, grid, theta):
        force = second_derivative(state, grid) / 2 + (state**2).sum(axis=0) * state
        return -force[1], force[0]

    def hamiltonian(self, state, grid, theta):
        kinetic = -(state * second_derivative(state, grid)).sum(axis=0)
        return grid.integrate(kinetic - (state**2).sum(axis=0) ** 2) / 4
