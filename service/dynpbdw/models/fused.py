"""The compiled path of the built-in models: all Runge-Kutta stages of a sample run while it is in cache."""

from abc import abstractmethod
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from dynpbdw._numerics import Array, subkernel, template
from dynpbdw.grid import Grid
from dynpbdw.models.base import Model
from dynpbdw.models.ensemble import Ensemble

#: (rows, out, nudge, step, constants per sample, points per axis); see `sweep`.
Sweep: TypeAlias = Callable[[Array, Array, float, float, Array, Array], None]


class FusedModel(Model):
    """A built-in model. Its kernel needs a periodic grid."""

    max_axes = 1

    @abstractmethod
    def fuse(self, grid: Grid, theta: Array) -> "FusedEnsemble": ...


class FusedEnsemble(Ensemble):
    def __init__(self, model: Model, grid: Grid, theta: Array, run: Sweep, constants: Array) -> None:
        super().__init__(model, grid, theta)
        self._run = run
        self._constants = np.ascontiguousarray(constants, dtype=float)
        self._points = np.array(grid.points)

    def rate(self, rows: Array) -> Array:
        out = np.empty_like(rows)
        self._run(rows.view(float), out.view(float), 0.0, 0.0, self._constants, self._points)
        return out

    def advance(self, rows: Array, rate: Array, nudge: float, step: float) -> Array:
        self._run(rows.view(float), rate.view(float), nudge, step, self._constants, self._points)
        return rows


def ensemble_of(model: Model, grid: Grid, theta: Array) -> Ensemble:
    return model.fuse(grid, theta) if isinstance(model, FusedModel) else Ensemble(model, grid, theta)


@template
def sweep(
    rate: Callable[[Array, Array, Array, Array, Array], None],
    rows: Array,
    other: Array,
    nudge: float,
    step: float,
    constants: Array,
    points: Array,
) -> None:
    """With `step` 0, write the rate of `rows` to `other`. Else step `rows + nudge * other`, in place."""
    size, nodes = rows.shape[1], 1
    for count in points:
        nodes *= count
    start, total, stage = np.empty(size), np.empty(size), np.empty(size)
    slope, scratch = np.empty(size), np.empty(size)
    for sample in range(len(rows)):
        row = rows[sample]
        if step != 0.0:
            _add(row, nudge, other[sample], total)
            row = total
        _separate(row, start, nodes)
        rate(start, slope, scratch, constants[sample], points)
        if step == 0.0:
            _interleave(slope, other[sample], nodes)
            continue
        _add(start, step / 6, slope, total)
        for index in range(3):
            _add(start, step if index == 2 else step / 2, slope, stage)
            rate(stage, slope, scratch, constants[sample], points)
            _accumulate(total, step / 6 if index == 2 else step / 3, slope)
        _interleave(total, rows[sample], nodes)


@subkernel
def _add(base: Array, factor: float, values: Array, out: Array) -> None:
    for i in range(len(out)):
        out[i] = base[i] + factor * values[i]


@subkernel
def _accumulate(total: Array, factor: float, values: Array) -> None:
    for i in range(len(total)):
        total[i] += factor * values[i]


@subkernel
def _separate(row: Array, planes: Array, nodes: int) -> None:
    """From one or two interleaved fields to one field after the other, where stencils vectorise."""
    if len(row) == nodes:
        for i in range(nodes):
            planes[i] = row[i]
        return
    second = planes[nodes:]
    for i in range(nodes):
        planes[i], second[i] = row[2 * i], row[2 * i + 1]


@subkernel
def _interleave(planes: Array, row: Array, nodes: int) -> None:
    if len(row) == nodes:
        for i in range(nodes):
            row[i] = planes[i]
        return
    second = planes[nodes:]
    for i in range(nodes):
        row[2 * i], row[2 * i + 1] = planes[i], second[i]
