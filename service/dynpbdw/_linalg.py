"""Dense linear algebra on small matrices, for use inside kernels."""

import math

import numpy as np

from dynpbdw._arrays import Array
from dynpbdw._kernels import subkernel

#: A direction this much weaker than the first is rounding.
NEGLIGIBLE = 1e-14


@subkernel
def vector_norm(vector: Array) -> float:
    """The Euclidean norm of a real or complex vector."""
    total = 0.0
    for i in range(len(vector)):
        total += vector[i].real ** 2 + vector[i].imag ** 2
    return math.sqrt(total)


@subkernel
def _rotate(first: Array, second: Array, cosine: float, sine: complex) -> None:
    """Apply a plane rotation to two rows, in place."""
    for i in range(len(first)):
        first[i], second[i] = (
            cosine * first[i] - np.conj(sine) * second[i],
            sine * first[i] + cosine * second[i],
        )


@subkernel
def singular_rotation(rows: Array) -> Array:
    """The unitary `(count, count)` matrix that makes `rows` orthogonal, longest first. Overwrites `rows`.

    This is the one-sided Jacobi SVD (Hestenes). From step to step the rows are nearly orthogonal already,
    which LAPACK cannot make use of.
    """
    count, length = rows.shape
    rotation, squares = np.zeros((count, count), rows.dtype), np.zeros(count)
    for i in range(count):
        rotation[i, i] = 1
    for _ in range(30):
        largest = 0.0
        for i in range(count):
            squares[i] = vector_norm(rows[i]) ** 2
        for i in range(count):
            for j in range(i + 1, count):
                along = 0 * rows[0, 0]
                for k in range(length):
                    along += np.conj(rows[i, k]) * rows[j, k]
                size, scale = abs(along), math.sqrt(squares[i] * squares[j])
                if size > 1e-15 * scale > 0:
                    largest, skew = max(largest, size / scale), (squares[j] - squares[i]) / (2 * size)
                    tangent = math.copysign(1.0, skew) / (abs(skew) + math.hypot(1.0, skew))
                    cosine = 1 / math.sqrt(1 + tangent**2)
                    _rotate(rows[i], rows[j], cosine, cosine * tangent / size * along)
                    _rotate(rotation[i], rotation[j], cosine, cosine * tangent / size * along)
                    squares[i], squares[j] = (
                        abs(squares[i] - tangent * size),
                        abs(squares[j] + tangent * size),
                    )
        if largest < 1e-7:  # Convergence is quadratic.
            break
    for i in range(count):
        for j in range(i + 1, count):
            if squares[j] > squares[i]:
                squares[i], squares[j] = squares[j], squares[i]
                for k in range(count):
                    rotation[i, k], rotation[j, k] = rotation[j, k], rotation[i, k]
    return rotation


@subkernel
def cholesky(matrix: Array, active: Array, ridge: float, floor: float) -> Array:
    """The lower Cholesky factor of `matrix + ridge * I`, with its diagonal inverted, for `solve_triangular`.

    A row is left out, and solves to 0, if it is not `active` or if its pivot is below `floor` times its
    diagonal entry.
    """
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
def solve_triangular(factor: Array, values: Array, transposed: np.bool_) -> None:
    """Overwrite `values`, `(size, columns)`, with `L^-1 values` or `L^-T values`, for `L` from `cholesky`.

    `transposed` is a NumPy bool because Numba would compile this once for each literal.
    """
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


@subkernel
def least_squares(columns: Array) -> Array:
    """Least squares by modified Gram-Schmidt. Each row holds one column of the system, the target last."""
    size, length = len(columns) - 1, columns.shape[1]
    upper, solution = np.zeros((size, size + 1)), np.zeros(size)
    for i in range(size):
        for j in range(i, size + 1):
            along = 0.0
            for k in range(length):
                along += columns[i, k] * columns[j, k]
            upper[i, j] = along
            if j > i and upper[i, i] > 0:
                along /= upper[i, i]
                for k in range(length):
                    columns[j, k] -= along * columns[i, k]
    for i in range(size - 1, -1, -1):
        rest = upper[i, size]
        for j in range(i + 1, size):
            rest -= upper[i, j] * solution[j]
        solution[i] = rest / upper[i, i] if upper[i, i] > 0 else 0.0
    return solution


@subkernel
def _remove_earlier(rows: Array, conjugates: Array, index: int) -> float:
    """Take the earlier rows out of row `index`, twice if once loses digits. Returns the length left."""
    row = rows[index]
    length = vector_norm(row)
    for _ in range(3 if index else 0):
        along = np.dot(np.dot(conjugates[:index], row), rows[:index])
        for i in range(len(row)):
            row[i] -= along[i]
        before, length = length, vector_norm(row)
        if length > 0.5 * before:
            break
    return length


@subkernel
def orthonormalise(rows: Array, spares: Array) -> Array:
    """Gram-Schmidt on `rows`, in place, with reorthogonalisation. Returns their conjugates.

    A row that depends on the earlier ones is replaced by one of the unit vectors `spares`.
    """
    conjugates, first = np.empty_like(rows), vector_norm(rows[0])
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
