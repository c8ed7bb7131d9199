"""Kernels that take a stepped ensemble back to low rank. They serve real and complex rows alike."""

import math

import numpy as np

from dynpbdw._numerics import Array, kernel, subkernel

#: A direction this much weaker than the first is rounding.
NEGLIGIBLE = 1e-14
#: Samples at a time: enough for BLAS, and few enough to stay in cache.
_BLOCK = 16


@subkernel
def _length(vector: Array) -> float:
    total = 0.0
    for i in range(len(vector)):
        total += vector[i].real ** 2 + vector[i].imag ** 2
    return math.sqrt(total)


@subkernel
def _remove_earlier(rows: Array, conjugates: Array, index: int) -> float:
    """Take the earlier rows out of row `index`, twice if once loses digits. Returns the length left."""
    row = rows[index]
    length = _length(row)
    for _ in range(3 if index else 0):
        along = np.dot(np.dot(conjugates[:index], row), rows[:index])
        for i in range(len(row)):
            row[i] -= along[i]
        before, length = length, _length(row)
        if length > 0.5 * before:
            break
    return length


@subkernel
def _orthonormalise(rows: Array, spares: Array) -> Array:
    """Gram-Schmidt in place. Returns the conjugates. A row that adds nothing gives way to a spare."""
    conjugates, first = np.empty_like(rows), _length(rows[0])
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


@kernel
def truncate(rows: Array, predicted: Array, modes: Array) -> tuple[Array, Array, Array]:
    """One sweep of subspace iteration on `rows`, from the `predicted` coefficients, one mode to a row.

    Returns the new coefficients, the new modes, and the old `modes` in terms of the new.
    """
    fresh = np.dot(_orthonormalise(predicted, predicted[:0]), rows)
    conjugates = _orthonormalise(fresh, modes).T
    return np.dot(rows, conjugates), fresh, np.dot(modes, conjugates)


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
