"""The compiled path of the built-in models: all Runge-Kutta stages of a sample run while it is in cache."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from dynpbdw._jit.kernels import subkernel
from dynpbdw._support.arrays import Array
from dynpbdw._support.cores import blocks, in_parallel
from dynpbdw.domains.grid import Grid
from dynpbdw.models.base import Model
from dynpbdw.propagators.sampled import SampledModel

#: `(state, base, factor, out, scratch, constants, points)`: sets `out = base + factor * rhs(state)` for one
#: sample, whose fields lie one after the other.
Stage: TypeAlias = Callable[[Array, Array, float, Array, Array, Array, Array], None]
#: `sweep` for one model's stage.
Sweep: TypeAlias = Callable[[Array, float, int, Array, Array], None]
#: The values times steps that a core is given at a time. That is about half a millisecond of work, which is
#: ten times what it takes to wake a thread.
_BLOCK_WORK = 200_000
#: A large grid is stepped in strips of about this many nodes, whose stages stay in cache. A strip is at least
#: the second number of times as long as its halo, which its neighbour computes too.
_STRIP_NODES, _STRIP_HALOS = 2**16, 8


class CompiledModel(SampledModel):
    """An ensemble whose rates and steps come from the kernel `run`, with one row of `constants` a sample.

    A node's rate depends on the nodes within `reach` of it along each axis.
    """

    def __init__(
        self, model: Model, grid: Grid, theta: Array, run: Sweep, constants: Array, reach: int
    ) -> None:
        super().__init__(model, grid, theta)
        self._run, self._halo = run, 4 * reach
        self._constants = np.ascontiguousarray(constants, dtype=float)
        self._points = np.array(grid.points)
        strips = min(grid.size // _STRIP_NODES, grid.points[0] // (_STRIP_HALOS * self._halo))
        self._strips = blocks(grid.points[0], strips)

    def rate(self, rows: Array, time: float = 0.0) -> Array:
        return self.advance(rows.copy(), 0.0)

    def advance(self, start: Array, step: float, time: float = 0.0, count: int = 1) -> Array:
        rows = start.view(float)

        def whole(block: slice) -> None:
            self._run(rows[block], step, count, self._constants[block], self._points)

        def by_strips(sample: int) -> None:
            for _ in range(count):
                self._step_strips(rows[sample].reshape(self._points[0], -1), step, sample)

        if len(self._strips) > 1:
            in_parallel(by_strips, range(len(rows)))
        else:
            in_parallel(whole, blocks(len(rows), rows.size * count // _BLOCK_WORK))
        return start

    def _step_strips(self, state: Array, step: float, sample: int) -> None:
        """One step of a sample's `state`, in place, strip by strip along its first axis.

        Each strip is stepped with a halo, as if the two were a periodic grid. The error that this makes at
        the halo's edge travels a stencil's reach in each stage, and so never gets to the strip.
        """
        halo, constants = self._halo, self._constants[sample : sample + 1]
        padded = [
            np.vstack([state[: own.start or None][-halo:], state[own], state[own.stop % len(state) :][:halo]])
            for own in self._strips
        ]
        for own, strip in zip(self._strips, padded, strict=True):
            self._run(strip.reshape(1, -1), step, 1, constants, np.array([len(strip), *self._points[1:]]))
            state[own] = strip[halo:-halo]


@subkernel
def sweep(
    stage: Stage, fields: int, rows: Array, step: float, count: int, constants: Array, points: Array
) -> None:
    """Overwrite each row with `count` classical Runge-Kutta steps or, if `step` is 0, with its rate.

    A row has its `fields` node by node. A stage has one after the other, where stencils vectorise.
    """
    size, nodes = rows.shape[1], rows.shape[1] // fields
    # With its stages' states in place of their slopes, each stage is one pass: from `states[k]` to the next,
    # and from the last to the first. A rate is the last stage alone. One call of `stage` compiles sooner.
    states, scratch, first = np.empty((4, size)), np.empty(2 * size), 0 if step else 3
    for sample in range(len(rows)):
        for i in range(nodes):
            for field in range(fields):
                states[first, field * nodes + i] = rows[sample, fields * i + field]
        for index in range(first, 4 * count if step else 4):
            k, base = index % 4, 0
            factor = step if k == 2 else step / 2
            if k == 3:
                factor, base = step / 6 if step else 1.0, 1
                for i in range(size):
                    blend = (states[1, i] + 2 * states[2, i] + states[3, i] - states[0, i]) / 3
                    states[1, i] = blend if step else 0.0
            stage(states[k], states[base], factor, states[(k + 1) % 4], scratch, constants[sample], points)
        for i in range(nodes):
            for field in range(fields):
                rows[sample, fields * i + field] = states[0, field * nodes + i]
