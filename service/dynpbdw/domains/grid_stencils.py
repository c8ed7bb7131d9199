"""The observation operator on a grid: each reading as a weighted sum of nodal values.

A reading is the Gaussian average, or the point value, of the field's piecewise Lagrange interpolant. With
one node to a piece that is the paper's cell formula, which is of second order.
"""

import math

import numpy as np
from scipy.special import erf

from dynpbdw._jit.kernels import kernel, shared_subkernel, subkernel
from dynpbdw._support.arrays import Array
from dynpbdw.domains.base import EXTENT, LOWER, PERIODIC, POINTS, SPACING
from dynpbdw.domains.operators import Stencils

#: Nodes to a piece of the interpolant. At 8 points per wavelength, 8 give an error of 1e-4 and 2 of 8e-2.
#: More would gain little, and oscillate more at steep fronts.
INTERPOLATED = 8
CELL = 1
#: In widths. The Gaussian's mass beyond it is below rounding.
_REACH = 8.0
#: An interpolant that gives land more than this share of its weight makes way for a narrower one.
_NEGLIGIBLE_LAND = 1e-5
#: Exact for the interpolant, and good to 1e-11 for a Gaussian over up to two widths.
_GAUSS_NODES, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(8)


@shared_subkernel
def _add_lagrange(at: float, scale: float, order: int, last: int, first: int, weights: Array) -> None:
    """Add `scale` times the Lagrange weights at `at`, in cells.

    `last` is the last node, or -1 if periodic.
    """
    start = math.floor(at + 1 - order / 2)
    if last >= 0:
        order = min(order, last + 1)
        start = min(max(start, 0), last + 1 - order)
    for j in range(order):
        weight = scale
        for k in range(order):
            if k != j:
                weight *= (at - start - k) / (j - k)
        weights[start + j - first] += weight


@subkernel
def _line(x: float, axis: Array, width: float, order: int, first: int, weights: Array) -> None:
    """On one axis, add the weights of the nodes from `first` on, up to a common factor."""
    at, sigma = (x - axis[LOWER]) / axis[SPACING], width / axis[SPACING]
    last = -1 if axis[PERIODIC] > 0 else int(axis[POINTS]) - 1
    low, high = at - _REACH * sigma, at + _REACH * sigma
    if last >= 0:
        low, high = max(low, 0.0), min(high, axis[EXTENT] / axis[SPACING])
    if not high > low:
        _add_lagrange(at, 1.0, order, last, first, weights)
        return
    while low < high:  # Piece by piece, as the interpolant has a kink between them.
        end = min(math.floor(low) + 1.0, low + 2 * sigma, high)
        for g in range(len(_GAUSS_NODES)):
            point = low + (end - low) * (1 + _GAUSS_NODES[g]) / 2
            density = math.exp(-0.5 * ((point - at) / sigma) ** 2)
            _add_lagrange(point, (end - low) * _GAUSS_WEIGHTS[g] * density, order, last, first, weights)
        low = end


@kernel
def _lines(x: Array, axis: Array, widths: Array, orders: Array, firsts: Array, weights: Array) -> None:
    """`_line` for each sensor. `weights` has shape `(sensors, nodes)`."""
    for s in range(len(x)):
        _line(x[s], axis, widths[s], orders[s], firsts[s], weights[s])


def _cell_masses(x: Array, axis: Array, widths: Array, window: Array) -> Array:
    """The cell formula on one axis: twice each Gaussian's mass in the cells of its row of `window`."""
    edges = axis[SPACING] * (window[:, :1] + np.arange(-0.5, window.shape[1]))
    if not axis[PERIODIC]:
        edges = edges.clip(0, axis[EXTENT])
    reach = _REACH * widths[:, None]
    masses = erf((edges - (x - axis[LOWER])[:, None]).clip(-reach, reach) / (2**0.5 * widths[:, None]))
    return np.asarray(masses[:, 1:] - masses[:, :-1])


def _axis_weights(x: Array, axis: Array, widths: Array, orders: Array, window: Array) -> Array:
    """On one axis, the weights of the nodes in `window`, `(sensors, nodes)`. Each row's sum is 1."""
    cells, weights = (orders == CELL) & (widths > 0), np.zeros(window.shape)
    if not cells.all():
        _lines(x, axis, widths, orders, window[:, 0].copy(), weights)
    if cells.any():
        weights[cells] = _cell_masses(x[cells], axis, widths[cells], window[cells])
    return np.asarray(weights / weights.sum(axis=1, keepdims=True))


def build(geometry: Array, widths: Array, positions: Array, highest: int, land: Array | None) -> Stencils:
    """H for sensors with these `widths`, from interpolants of up to the order `highest`.

    Point sensors always interpolate. Near `land`, which has a flag for each node, the order falls until the
    stencil is clear of it. The lowest order, whose weights are positive, averages over the water alone.
    """
    count, widest = len(positions), np.where(widths > 0, highest, INTERPOLATED)
    axes = list(zip(np.ascontiguousarray(positions.T), geometry, strict=True))
    windows = [_window(x, axis, widths, widest) for x, axis in axes]
    nodes = np.zeros((count, 1), int)
    for window, points in zip(windows, geometry[:, POINTS].astype(int), strict=True):
        nodes = _rows(nodes[:, :, None] * points + window[:, None] % points)

    def of_order(orders: Array) -> tuple[Array, Array, Array | float]:
        """The weights of `nodes`, scaled to the water; their sum over water; and their size over land."""
        weights, dry = np.ones((count, 1)), 0.0
        for (x, axis), window in zip(axes, windows, strict=True):
            line = _axis_weights(x, axis, widths, orders, window)
            weights = _rows(weights[:, :, None] * line[:, None])
        if land is None:
            return weights, np.ones(count), dry
        dry, weights = np.vecdot(np.abs(weights), land[nodes]), np.where(land[nodes], 0.0, weights)
        wet = weights.sum(axis=1)
        return weights / np.where(wet > 0, wet, np.inf)[:, None], wet, dry

    orders, (weights, water, dry) = widest, of_order(widest)
    while land is not None and (falls := (dry >= _NEGLIGIBLE_LAND) & (orders > CELL + (widths == 0))).any():
        orders = np.maximum(orders - 2 * falls, CELL)
        weights, water, dry = of_order(orders)
    corrections = np.zeros_like(weights)
    if (interpolated := widest > CELL).any():
        lower = np.where(orders > 2, orders - 2, np.where(interpolated, 3 - orders, CELL))
        corrections = weights - of_order(lower)[0]
    used = np.logical_or(weights, corrections)
    starts = np.zeros(count + 1, int)
    starts[1:] = used.sum(axis=1).cumsum()
    return Stencils(starts, nodes[used], weights[used], corrections[used], water)


def _window(x: Array, axis: Array, widths: Array, orders: Array) -> Array:
    """The nodes that each sensor can read on one axis, unwrapped: `(sensors, the most that any reads)`."""
    at, reach = (x - axis[LOWER]) / axis[SPACING], _REACH / axis[SPACING] * widths + orders / 2
    # With a node to spare at each end, as the kernel may round otherwise and checks no index.
    first, end = np.floor(at - reach), np.floor(at + reach) + 2
    if not axis[PERIODIC]:
        first = np.maximum(0, np.minimum(first, axis[POINTS] - orders))
        end = np.minimum(axis[POINTS], np.maximum(end, orders))
    return np.asarray(first.astype(int)[:, None] + np.arange(int((end - first).max(initial=1))))


def _rows(values: Array) -> Array:
    return values.reshape(len(values), values.shape[1] * values.shape[2])
