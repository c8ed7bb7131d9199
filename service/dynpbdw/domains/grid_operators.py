"""The `Operators` of a uniform grid, all of which are tensor products."""

import math
from collections.abc import Sequence
from functools import cached_property, lru_cache

import numpy as np
import scipy
from scipy.sparse import csr_array

from dynpbdw._support.arrays import Array
from dynpbdw.domains.base import geometry
from dynpbdw.domains.grid import Grid
from dynpbdw.domains.grid_stencils import CELL, INTERPOLATED, build
from dynpbdw.domains.operators import Sites, Stencils


class GridOperators:
    """On `grid`, whose nodes are land unless they are `water`."""

    def __init__(self, grid: Grid, water: Array) -> None:
        self._grid, self._water, self._geometry = grid, water, geometry(grid)
        self._land = None if water.all() else ~water

    def stencils(self, positions: Array, widths: Array, interpolate: bool) -> Stencils:
        """Unless they `interpolate`, averages take the paper's cell formula."""
        order = INTERPOLATED if interpolate else CELL
        return build(self._geometry, widths, positions, order, self._land)

    def sites(self, most: int, width: float) -> Sites:
        """Every so-manyth node along each axis."""
        grid = self._grid
        stride = math.ceil((grid.size / most) ** (1 / grid.ndim))
        picks = (slice(None), *[slice(None, None, stride)] * grid.ndim)
        positions = np.stack(grid.coordinates)[picks].reshape(grid.ndim, -1).T.copy()
        modes, axes = ["wrap" if wraps else "nearest" for wraps in grid.periodic], range(1, grid.ndim + 1)
        # A sensor that spans several cells reads less of the short waves than a node does.
        smoothing = width / (stride * grid.spacing) if (width > 2 * stride * grid.spacing).any() else None

        def read(values: Array) -> Array:
            values = values.reshape(len(values), *grid.points, -1)[picks]
            if smoothing is not None:
                values = scipy.ndimage.gaussian_filter(values, smoothing, mode=modes, axes=axes, truncate=2.5)
            return values.reshape(len(values), len(positions), -1)

        return Sites(positions, stride * float(grid.spacing.max()), read)

    def land_boxes(self) -> list[tuple[list[float], list[float]]]:
        """They cover exactly the cells of the land's nodes.

        Each box grows greedily from the first node that is not yet covered, one axis at a time.
        """
        grid, land = self._grid, ~self._water.reshape(self._grid.points)
        left, boxes = land.copy(), []
        while left.any():
            first = np.array(np.unravel_index(left.argmax(), left.shape))
            end = first + 1
            for axis in reversed(range(grid.ndim)):
                while end[axis] < grid.points[axis]:
                    slab = [slice(*ends) for ends in zip(first, end, strict=True)]
                    slab[axis] = slice(end[axis], end[axis] + 1)
                    if not land[tuple(slab)].all():
                        break
                    end[axis] += 1
            left[tuple(slice(*ends) for ends in zip(first, end, strict=True))] = False
            lower, upper = (grid.lower + (corner - 0.5) * grid.spacing for corner in (first, end))
            boxes.append((lower.tolist(), upper.tolist()))
        return boxes

    def sight(self) -> None:
        """The boxes are all."""

    def differences(self, values: Array) -> list[Array]:
        """Forward differences."""
        return [values.take(nodes, axis=-1) - values for nodes in self._next]

    def bumps(self, lengths: Sequence[float]) -> list[csr_array]:
        """Gaussians."""
        return [_bumps(*axis) for axis in zip(self._grid.points, lengths, self._grid.periodic, strict=True)]

    @cached_property
    def _next(self) -> list[Array]:
        """For each axis, every node's next one. Where land or a wall comes first, that is the node itself."""
        grid, water, found = self._grid, self._water, []
        nodes = np.arange(grid.size).reshape(grid.points)
        for axis, wraps in enumerate(grid.periodic):
            following = nodes.take(
                np.arange(grid.points[axis]) + 1, axis, mode="wrap" if wraps else "clip"
            ).ravel()
            found.append(np.where(water & water[following], following, nodes.ravel()))
        return found


@lru_cache(maxsize=32)
def _bumps(points: int, length: float, periodic: bool) -> csr_array:
    """Gaussians a `length` apart along one axis, `(points, bumps)`."""
    count = math.ceil(points / length)
    spacing = points / count
    nearby = np.round(np.arange(points) / spacing).astype(int)[:, None] + np.arange(-3, 4)
    values = np.exp(-np.square((np.arange(points)[:, None] - nearby * spacing) / length))
    columns, count = (nearby % count, count) if periodic else (nearby + 3, count + 7)
    bumps = csr_array((values.ravel(), (np.arange(points).repeat(7), columns.ravel())), (points, count))
    return csr_array(bumps.multiply(bumps.power(2).sum(axis=1)[:, None] ** -0.5))
