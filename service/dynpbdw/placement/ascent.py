"""The local search: projected BFGS on the soft minimum of the eigenvalues of M."""

import math
from typing import Any, NamedTuple

import numpy as np

from dynpbdw._arrays import Array
from dynpbdw._kernels import kernel, subkernel
from dynpbdw.placement.projection import CUSHION, Freedom, distance, offset, project
from dynpbdw.sensing.gaussians import averages, overlaps
from dynpbdw.sensing.stability import soft_minimum

#: In widths. Enough for a search, which needs six digits.
_REACH = 5.0
_REPULSION = 10.0


class Landscape(NamedTuple):
    """The objective at one instant."""

    modes: Array
    symplectic: bool
    geometry: Array
    width: float
    #: Which readings can be counted on: `(fields, sensors)`.
    active: Array
    #: Added to A, per field.
    ridges: Array
    #: The cost of a squared displacement, in units of beta squared: `lambda / (2 dt^2)`.
    drag: float
    #: A spring of this stiffness draws each sensor to its place in `goal`.
    pull: float
    goal: Array


@subkernel
def _objective(positions: Array, landscape: Landscape, freedom: Freedom, gradient: Array) -> float:
    geometry, (sensors, axes) = landscape.geometry, positions.shape
    readings = averages(
        landscape.modes, landscape.symplectic, geometry, landscape.width, _REACH, positions, 1 + axes
    )
    gram = overlaps(geometry, landscape.width, positions)
    value = soft_minimum(readings, gram, landscape.active, landscape.ridges, gradient)
    if landscape.drag > 0:
        squared, cost = math.exp(value), 0.0
        for i in range(sensors):
            for a in range(axes):
                cost += landscape.drag * (positions[i, a] - freedom.origin[i, a]) ** 2
        # The logarithm keeps the scale of the other case; a move that costs all of beta is no gain.
        net = max(squared - cost, 1e-300)
        value = math.log(net)
        for i in range(sensors):
            for a in range(axes):
                pull = 2 * landscape.drag * (positions[i, a] - freedom.origin[i, a])
                gradient[i, a] = (squared * gradient[i, a] - pull) / net
    if landscape.pull > 0:
        for i in range(sensors):
            for a in range(axes):
                value -= landscape.pull * (positions[i, a] - landscape.goal[i, a]) ** 2
                gradient[i, a] -= 2 * landscape.pull * (positions[i, a] - landscape.goal[i, a])
    cushion = CUSHION * freedom.separation
    for i in range(sensors):
        for j in range(i):
            gap = distance(positions, i, j, geometry)
            if 0 < gap < cushion:
                value -= _REPULSION * (1 - gap / cushion) ** 2
                for a in range(axes):
                    push = 2 * _REPULSION * (1 / gap - 1 / cushion) / cushion
                    gradient[i, a] += push * offset(positions, i, j, a, geometry)
                    gradient[j, a] -= push * offset(positions, i, j, a, geometry)
    for i in range(sensors):
        if freedom.reach[i] == 0:
            for a in range(axes):
                gradient[i, a] = 0.0
    return value


@subkernel
def _reset(inverse: Array, scale: float) -> None:
    for i in range(len(inverse)):
        for j in range(len(inverse)):
            inverse[i, j] = scale if i == j else 0.0


@subkernel
def _learn(inverse: Array, move: Array, change: Array, work: Array) -> None:
    """The BFGS update of the inverse curvature, skipped where the objective is not concave."""
    size, curvature, bent, moved, changed = len(move), 0.0, 0.0, 0.0, 0.0
    for i in range(size):
        work[i] = 0.0
        for j in range(size):
            work[i] += inverse[i, j] * change[j]
        curvature += move[i] * change[i]
        bent += work[i] * change[i]
        moved, changed = moved + move[i] ** 2, changed + change[i] ** 2
    if curvature > 1e-3 * math.sqrt(moved * changed) > 0:
        for i in range(size):
            for j in range(size):
                outer = (1 + bent / curvature) * move[i] * move[j] - work[i] * move[j] - move[i] * work[j]
                inverse[i, j] += outer / curvature


@kernel
def climb(
    starts: Array,
    inverse: Array,
    landscape_items: tuple[Any, ...],
    freedom_items: tuple[Any, ...],
    expected: float,
    length: float,
    tolerance: float,
    evaluations: int,
) -> tuple[Array, float, float]:
    """Ascend from the best of `starts`. Returns positions, objective and shortfall of separation.

    `inverse` is the inverse curvature, updated in place; zeros stand for none yet. No step moves a sensor
    by more than `length`. A start that reaches `expected` spares the later ones. It stops once the
    gain in sight falls below `tolerance`.
    """
    # Numba takes plain tuples from Python ten times faster than named ones.
    landscape, freedom = Landscape(*landscape_items), Freedom(*freedom_items)
    count, sensors, axes = starts.shape
    size = sensors * axes
    best, gradient = starts[0].copy(), np.zeros((sensors, axes))
    trial, trial_gradient = starts[0].copy(), np.zeros((sensors, axes))
    direction, move, change, work = np.zeros(size), np.zeros(size), np.zeros(size), np.zeros(size)
    value, shortfall, fraction, fresh = -math.inf, math.inf, 1.0, inverse[0, 0] <= 0
    if fresh:
        _reset(inverse, 0.1 * length**2)
    for attempt in range(evaluations):
        if value > expected - tolerance:
            count = min(count, attempt)
        flat, flat_best, slope = trial.reshape(size), best.reshape(size), gradient.reshape(size)
        if attempt < count:
            for i in range(size):
                flat[i] = starts[attempt, i // axes, i % axes]
        else:
            gain = longest = 0.0
            for i in range(size):
                direction[i] = 0.0
                for j in range(size):
                    direction[i] += inverse[i, j] * slope[j]
                gain, longest = gain + direction[i] * slope[i], max(longest, abs(direction[i]))
            if not gain > tolerance and attempt > count:
                break
            for i in range(size):
                flat[i] = flat_best[i] + fraction * direction[i] / max(1.0, longest / length)
        trial_shortfall = project(trial, freedom, landscape.geometry)
        trial_value = _objective(trial, landscape, freedom, trial_gradient)
        if attempt >= count and trial_value > value - 1:
            for i in range(size):
                move[i], change[i] = flat[i] - flat_best[i], slope[i] - trial_gradient[i // axes, i % axes]
            _learn(inverse, move, change, work)
        if trial_shortfall < shortfall or (trial_shortfall == shortfall and trial_value > value):
            stalled = attempt > count and (trial_shortfall > 0 or trial_value - value < tolerance / 100)
            best, trial, gradient, trial_gradient = trial, best, trial_gradient, gradient
            value, shortfall, fraction = trial_value, trial_shortfall, 1.0
            if stalled:
                break
        elif attempt >= count:
            if shortfall > 0:  # No room to be had; each further try would cost a full set of sweeps.
                break
            fraction *= 0.3
            if fraction < 0.05 and not fresh:  # A limit may bend the direction downhill; the gradient's not.
                _reset(inverse, 0.1 * length**2)
                fraction, fresh = 1.0, True
    return best, value, shortfall
