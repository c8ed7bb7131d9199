"""Users' models, in plain NumPy."""

import numpy as np

from dynpbdw import Grid, Model


class KleinGordon(Model):
    name = "klein-gordon"
    fields = ("q", "p")
    parameters = {"width": (0.9, 1.2), "mass": (0.8, 1.2)}
    grid = Grid([-15], [15], [150])

    def initial(self, grid, theta):
        return [np.exp(-((grid.coordinates[0] / theta["width"]) ** 2)), 0.0]

    def rhs(self, state, grid, theta):
        q, p = state
        return [p, grid.laplacian(q) - theta["mass"] * q]

    def hamiltonian(self, state, grid, theta):
        q, p = state
        return grid.integrate(p**2 - q * grid.laplacian(q) + theta["mass"] * q**2) / 2


class Heat(Model):
    """Three fields on a bounded grid, with a closed form."""

    name = "heat"
    fields = ("a", "b", "c")
    parameters = {"diffusion": (0.05, 0.1), "height": (1.0, 2.0)}
    grid = Grid([0], [np.pi], [41], periodic=False)

    def initial(self, grid, theta):
        (x,) = grid.coordinates
        return [theta["height"] * np.cos(x), np.cos(2 * x), 1.0]

    def rhs(self, state, grid, theta):
        return theta["diffusion"] * grid.laplacian(state)
