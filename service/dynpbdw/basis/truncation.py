"""Kernels that take a stepped ensemble back to low rank. They serve real and complex rows alike."""

import math
from typing import TypeAlias

import numpy as np

from dynpbdw._arrays import Array
from dynpbdw._kernels import kernel, subkernel
from dynpbdw.basis.jacobi import length_of, singular_rotation
from dynpbdw.models.fused import Sweep

#: A direction this much weaker than the first is rounding.
NEGLIGIBLE = 1e-14
#: Samples at a time: enough for BLAS, and few enough to stay in cache.
_BLOCK = 16
#: Coefficients, modes and velocity; the size, the predicted size, and the distance from the rows.
Settled: TypeAlias = tuple[Array, Array, Array, float, float, float]


@subkernel
def _remove_earlier(rows: Array, conjugates: Array, index: int) -> float:
    """Take the earlier rows out of row `index`, twice if once loses digits. Returns the length left."""
    row = rows[index]
    length = length_of(row)
    for _ in range(3 if index else 0):
        along = np.dot(np.dot(conjugates[:index], row), rows[:index])
        for i in range(len(row)):
            row[i] -= along[i]
        before, length = length, length_of(row)
        if length > 0.5 * before:
            break
    return length


@subkernel
def _orthonormalise(rows: Array, spares: Array) -> Array:
    """Gram-Schmidt in place. Returns the conjugates. A row that adds nothing gives way to a spare."""
    conjugates, first = np.empty_like(rows), length_of(rows[0])
    for index in range(len(rows)):
        row, length = rows[index], _remove_earlier(rows, conjugates, index)
        if length <= NEGLIGIBLE * first:
            for spare in range(len(spares)):
                for i in range(len(row)):
                    row[i] = spares[(index + spare) % len(spares), i]
                length = _remove_earlier(rows, conjugates, index)
                if length > 0.01:
                    break
        scale = 1 / length if length > 0 else 0.0
        for i in range(len(row)):
            row[i] *= scale
            conjugates[index, i] = np.conj(row[i])
    return conjugates


@subkernel
def truncate(rows: Array, predicted: Array, modes: Array) -> tuple[Array, Array, Array]:
    """One sweep of subspace iteration on `rows`, from the `predicted` coefficients, one mode to a row.

    Returns the new coefficients, the new modes, and the old `modes` in terms of the new.
    """
    fresh = np.dot(_orthonormalise(predicted, predicted[:0]), rows)
    conjugates = _orthonormalise(fresh, modes).T
    return np.dot(rows, conjugates), fresh, np.dot(modes, conjugates)


@kernel
def settle(rows: Array, old: Array, velocity: Array, modes: Array, step: float, mirror: np.bool_) -> Settled:
    """Truncate `rows`, a `step` after `old @ modes`. With `mirror`, also `reflect` them in the result."""
    samples, rank = old.shape
    predicted = np.empty((rank, samples), old.dtype)
    for sample in range(samples):
        for c in range(rank):
            predicted[c, sample] = old[sample, c] + step * velocity[sample, c]
    expected = length_of(predicted.reshape(rank * samples))
    coefficients, fresh, overlap = truncate(rows, predicted, modes)
    change = np.dot(old, overlap)
    for sample in range(samples):
        for c in range(rank):
            predicted[c, sample] = coefficients[sample, c]
            change[sample, c] = (coefficients[sample, c] - change[sample, c]) / step
    size = length_of(predicted.reshape(rank * samples))
    rotation = singular_rotation(predicted)
    coefficients, change = np.dot(coefficients, rotation.T), np.dot(change, rotation.T)
    for i in range(rank):
        for j in range(rank):
            rotation[i, j] = np.conj(rotation[i, j])
    fresh = np.dot(rotation, fresh)
    return coefficients, fresh, change, size, expected, reflect(rows, coefficients, fresh) if mirror else 0.0


@kernel
def reflect(rows: Array, coefficients: Array, modes: Array) -> float:
    """Mirror `rows`, in place, in `coefficients @ modes`. Returns how far they were from it."""
    total = 0.0
    for first in range(0, len(rows), _BLOCK):
        near = np.dot(coefficients[first : first + _BLOCK], modes)
        for sample in range(len(near)):
            row, mirror = rows[first + sample], near[sample]
            for i in range(len(row)):
                gap = row[i] - mirror[i]
                row[i] = mirror[i] - gap
                total += gap.real**2 + gap.imag**2
    return math.sqrt(total)


@kernel
def compiled_pair(
    sweep: Sweep, constants: Array, points: Array, old: Array, velocity: Array, modes: Array, step: float
) -> tuple[Settled, Settled]:
    """Two steps in one call. While a session is served, each return to Python waits long for the GIL."""
    rows = np.dot(old, modes)
    sweep(rows.view(np.float64), step, constants, points)
    middle = settle(rows, old, velocity, modes, step, np.True_)
    sweep(rows.view(np.float64), step, constants, points)
    return middle, settle(rows, middle[0], middle[2], middle[1], step, np.False_)
