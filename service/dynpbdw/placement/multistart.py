"""Starting positions for a multistart search, drawn by the leverage scores of the basis."""

import math

import numpy as np
import scipy

from dynpbdw._support.arrays import Array
from dynpbdw.placement.limits import MotionLimits

#: The most nodes to draw from, which bounds the time of a draw on any grid.
_MOST_NODES = 1000
#: How many sensors successive starts move; None is all. Most gains need only one or two to change places.
#: Always moving all, or always two, loses up to 10% of the least beta on shallow water.
_REDRAWN = (1, 2, 3, 1, 2, None)


class StartSampler:
    """Draws starts, `(sensors, axes)`, from allowed nodes. Their number does not grow with the grid's."""

    def __init__(self, limits: MotionLimits, width: float) -> None:
        self._grid = grid = limits.domain
        self._limits = limits
        per_axis = _MOST_NODES ** (1 / grid.ndim)
        picks = [
            np.arange(0, count, max(1, int(2 * width / spacing), math.ceil(count / per_axis)))
            for count, spacing in zip(grid.points, grid.spacing, strict=True)
        ]
        axes = [
            low + cell * np.arange(count)
            for low, cell, count in zip(grid.lower, grid.spacing, grid.points, strict=True)
        ]
        indices = [index.ravel() for index in np.meshgrid(*picks, indexing="ij")]
        positions = np.column_stack([axis[index] for axis, index in zip(axes, indices, strict=True)])
        allowed = ~limits.forbids(positions)
        self._positions = positions[allowed]
        self._nodes = np.ravel_multi_index(indices, grid.points)[allowed]

    def draw(self, modes: Array, current: Array, held: Array, seed: int) -> Array:
        """`current` with some of the sensors that are not `held` moved to random nodes.

        A node's probability is its leverage score: the sum of the squares of `modes` there. With uniform
        draws, Schrodinger's least beta is 9% lower on average, and 27% at worst.
        """
        random = np.random.default_rng(seed)
        redrawn = random.permutation(np.flatnonzero(~held))[: _REDRAWN[seed % len(_REDRAWN)]]
        result = current.copy()
        if len(self._positions):
            values = modes.take(self._nodes, axis=1).reshape(len(modes), -1)
            leverage = np.square(values).sum(axis=0).reshape(len(self._nodes), -1) @ np.ones(modes.shape[2])
            # Exponential races are a weighted draw without replacement.
            order = np.argsort(random.exponential(size=len(leverage)) / (leverage + 1e-300))
            result[redrawn] = self._positions[np.resize(order, len(redrawn))]
        return result

    def packed(self, current: Array) -> Array:
        """A start for when room is short: each movable sensor on the first node that is still free.

        Without it, 2 of 20 tight sets of limits that can be met were refused.
        """
        fixed, result, free = self._limits.fixed, current.copy(), self._positions
        for sensor in np.argsort(~fixed, kind="stable"):
            if not fixed[sensor] and len(free):
                result[sensor] = free[0]
            gaps = np.linalg.norm(self._grid.displacement(result[sensor], free), axis=1)
            free = free[gaps > self._limits.separation]
        return result

    def match(self, origin: Array, target: Array, held: Array) -> Array:
        """`target` with its movable sensors renumbered to travel least, and unwrapped around `origin`.

        This is a linear assignment problem on the squared distances.
        """
        moves = self._grid.displacement(origin[~held, None], target[None, ~held])
        rows, columns = scipy.optimize.linear_sum_assignment(np.square(moves).sum(axis=-1))
        matched = origin.copy()
        matched[~held] += moves[rows, columns]
        return matched
