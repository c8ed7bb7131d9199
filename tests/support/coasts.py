"""Users' models with boundaries, land, time and inputs. A server loads this file."""

import numpy as np

from dynpbdw import Grid, Model


class Channel(Model):
    """What enters at the left travels to the right at an unknown speed: `u(x, t) = inflow(t - x / speed)`."""

    name = "channel"
    fields = ("u",)
    parameters = {"speed": (0.9, 1.1)}
    external_inputs = {"inflow": 0.0}
    grid = Grid([0], [4], [81], periodic=False)
    step = 0.025

    def initial(self, grid, theta):
        return [0.0]

    def inflow(self, theta):
        return theta.inputs["inflow"]

    def rhs(self, state, grid, theta):
        (u,), (dx,) = state, grid.spacing
        slope = grid.derivative(u)
        # Summation by parts, with the inflow imposed weakly.
        slope[:, 0] = (u[:, 0] + u[:, 1] - 2 * self.inflow(theta)) / dx
        slope[:, -1] = (u[:, -1] - u[:, -2]) / dx
        return [-theta["speed"] * slope]


def inflow(t):
    return np.sin(np.maximum(t, 0)) ** 4


class TimedChannel(Channel):
    """The same inflow, as a function of the time."""

    name = "timed-channel"
    external_inputs = {}

    def inflow(self, theta):
        return inflow(theta.t)


class Basin(Model):
    """Linear waves on a level of 10, between walls and around a square island."""

    name = "basin"
    fields = ("h", "rate")
    parameters = {"height": (0.5, 1.5)}
    grid = Grid([0, 0], [6, 5], [25, 21], periodic=False)
    step = 0.05

    def land_mask(self, grid):
        x, y = grid.coordinates
        return (abs(x - 3.5) < 0.8) & (abs(y - 2.5) < 1.1)

    def initial(self, grid, theta):
        x, y = grid.coordinates
        level = 10 + theta["height"] * np.exp(-((x - 1) ** 2) - (y - 2) ** 2)
        return [level * ~self.land_mask(grid), 0.0]

    def rhs(self, state, grid, theta):
        (h, rate), water = state, ~self.land_mask(grid)
        # Each node takes its wet neighbours alone, so nothing flows through the shore.
        return [rate, water * (grid.laplacian(h * water) - h * grid.laplacian(water * 1.0))]
