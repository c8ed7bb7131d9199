"""Kernels for `M = B^T A^-1 B`, whose least eigenvalue is beta squared, and for its gradient.

Loops replace LAPACK here, as these matrices are so small that calling it costs more than the arithmetic.
"""

import math

import numpy as np

from dynpbdw._arrays import Array
from dynpbdw._kernels import kernel, subkernel

#: A sensor whose Gaussian is this nearly a combination of the others' adds nothing but rounding.
_REDUNDANT = 1e-10


@subkernel
def _factor(matrix: Array, active: Array, ridge: float, floor: float) -> Array:
    """The Cholesky factor of `matrix + ridge`, with an inverted diagonal and zero rows if left out."""
    size = len(matrix)
    factor = np.zeros((size, size))
    for i in range(size):
        if not active[i]:
            continue
        pivot = matrix[i, i] + ridge
        for j in range(i):
            total = matrix[i, j]
            for k in range(j):
                total -= factor[i, k] * factor[j, k]
            factor[i, j] = total * factor[j, j]
            pivot -= factor[i, j] ** 2
        if pivot > floor * matrix[i, i]:
            factor[i, i] = 1 / math.sqrt(pivot)
    return factor


@subkernel
def _solve(factor: Array, values: Array, transposed: np.bool_) -> None:
    """Overwrite `values` with `L^-1 values` or `L^-T values`. A plain bool would compile this twice."""
    size, columns = values.shape
    for step in range(size):
        i = size - 1 - step if transposed else step
        for before in range(step):
            j = size - 1 - before if transposed else before
            entry = factor[j, i] if transposed else factor[i, j]
            if entry != 0.0:
                for c in range(columns):
                    values[i, c] -= entry * values[j, c]
        for c in range(columns):
            values[i, c] *= factor[i, i]


@kernel
def whiten(values: Array, gram: Array, active: Array, ridges: Array) -> Array:
    """`(A + ridge)^(-1/2) values` for each field, with zero rows for readings that are absent."""
    out = values.copy()
    for field in range(len(values)):
        _solve(_factor(gram, active[field], ridges[field], _REDUNDANT), out[field], np.False_)
    return out


@kernel
def soft_minimum(readings: Array, gram: Array, active: Array, ridges: Array, gradient: Array) -> float:
    """`-log(sum(eigenvalue^-4)) / 4` of M, and its gradient by the positions.

    It is the logarithm of beta squared with the kinks smoothed out: the least eigenvalues cross at a
    maximum, where plain ascent stalls. `readings` and `gram` are the results of `averages` and `overlaps`.
    """
    _, fields, sensors, size = readings.shape
    solved = readings[0].copy()
    for field in range(fields):
        factor = _factor(gram[0], active[field], ridges[field], _REDUNDANT)
        _solve(factor, solved[field], np.False_)
        _solve(factor, solved[field], np.True_)
    solved_rows = solved.reshape(fields * sensors, size)
    matrix = np.dot(readings[0].reshape(fields * sensors, size).T, solved_rows)

    inverse, trace = np.zeros((size, size)), 0.0
    for i in range(size):
        inverse[i, i] = 1.0
        trace += matrix[i, i]
    factor = _factor(matrix, np.full(size, True), 1e-13 * trace + 1e-100, 0.0)
    _solve(factor, inverse, np.False_)
    inverse = np.dot(inverse.T, inverse)
    scale = 0.0
    for i in range(size):
        scale += inverse[i, i]
    for i in range(size):
        for j in range(size):
            inverse[i, j] /= scale
    power = np.dot(inverse, inverse)
    power = np.dot(power, power)
    trace = 0.0
    for i in range(size):
        trace += power[i, i]

    # The paper's gradient of beta squared, with c c^T replaced by M^-5 / trace(M^-4).
    pulled = np.dot(solved_rows, np.dot(power, inverse)).reshape(fields, sensors, size)
    for i in range(sensors):
        for a in range(gradient.shape[1]):
            total = 0.0
            for field in range(fields):
                for c in range(size):
                    total += pulled[field, i, c] * readings[a + 1, field, i, c]
                for j in range(sensors):
                    if gram[a + 1, i, j] != 0.0:
                        for c in range(size):
                            total -= pulled[field, i, c] * gram[a + 1, i, j] * solved[field, j, c]
            gradient[i, a] = 2 * total * scale / trace
    return -math.log(trace) / 4 - math.log(scale)
