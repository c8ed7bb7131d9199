"""The limits on the sensors' motion, and what they leave free in one move."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dynpbdw._arrays import Array
from dynpbdw.grid import Grid
from dynpbdw.placement.projection import CUSHION, Freedom

#: Boxes grow by this share of the domain, so that rounding never puts a sensor inside one.
_MARGIN = 1e-9


@dataclass(frozen=True, eq=False)
class MotionLimits:
    grid: Grid
    separation: float
    #: One flag per sensor.
    fixed: Array
    max_speed: float | None = None
    penalty: float = 0.0
    keep_out: Sequence[tuple[Sequence[float], Sequence[float]]] = ()

    @cached_property
    def boxes(self) -> Array:
        """The forbidden boxes with their margin and periodic images: `(boxes, 2, axes)`."""
        grid = self.grid
        given = np.array(self.keep_out, dtype=float).reshape(-1, 2, grid.ndim)
        centres = given.mean(axis=1)
        given = given + (grid.wrap(centres) - centres)[:, None] + np.outer([-1, 1], _MARGIN * grid.extent)
        shifts = [
            (-extent, 0.0, extent) if wraps else (0.0,)
            for extent, wraps in zip(grid.extent, grid.periodic, strict=True)
        ]
        return np.concatenate([given + shift for shift in itertools.product(*shifts)])

    def forbids(self, positions: Array, *, faces: bool = True) -> Array:
        """For each position, whether it lies in a keep-out box, whose `faces` may count as inside."""
        at, inset = positions[..., None, :], 0.0 if faces else 2 * _MARGIN * self.grid.extent
        return np.asarray(((at > self.boxes[:, 0] + inset) & (at < self.boxes[:, 1] - inset)).all(-1).any(-1))

    def in_the_way(self, positions: Array, duration: float) -> Array:
        """The sensors that could move, and that another may run into. Sensors that jump pass anything."""
        if self.max_speed is None or self.separation == 0:
            return np.zeros(len(positions), bool)
        gaps = np.linalg.norm(self.grid.displacement(positions[:, None], positions), axis=-1)
        near = gaps < CUSHION * self.separation + self.max_speed * duration
        return np.asarray(~self.fixed & (near.sum(axis=1) > 1))

    def freedom(self, origin: Array, held: Array, duration: float | None) -> Freedom:
        """The move from `origin` that takes `duration`, or with None, one at any speed."""
        farthest = math.inf
        if duration is not None and self.max_speed is not None:
            # Less what rounding a position may add to the move.
            rounding = 4e-16 * float(np.abs(origin).max() + self.grid.extent.max())
            farthest = max(0.0, self.max_speed * duration * (1 - 1e-12) - rounding)
        if duration == 0 and self.penalty > 0:
            farthest = 0.0
        reach = np.where(held, 0.0, farthest)
        if len(self.boxes):
            origin = origin.copy()
            # A sensor reported inside a box first leaves it by the shortest way.
            for sensor in np.flatnonzero(self.forbids(origin) & ~self.fixed):
                way = self._exit(origin[sensor]) - origin[sensor]
                length = float(np.linalg.norm(way))
                origin[sensor] += way * min(1.0, farthest / (length or 1.0))
                reach[sensor] = max(0.0, reach[sensor] - length)
        return Freedom(origin, reach, self.boxes, self.separation)

    def _exit(self, position: Array) -> Array:
        candidates = []
        for axis, side in itertools.product(range(self.grid.ndim), range(2)):
            moved = np.tile(position, (len(self.boxes), 1))
            moved[:, axis] = self.boxes[:, side, axis] + (2 * side - 1) * _MARGIN * self.grid.extent[axis]
            candidates.append(moved)
        exits = np.concatenate(candidates)
        exits = exits[~self.forbids(self.grid.wrap(exits)) & self.grid.contains(exits)]
        return exits[np.linalg.norm(exits - position, axis=1).argmin()] if len(exits) else position
