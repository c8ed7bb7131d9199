"""The singular directions of a small matrix, for use inside kernels."""

import math

import numpy as np

from dynpbdw._arrays import Array
from dynpbdw._kernels import subkernel


@subkernel
def length_of(vector: Array) -> float:
    total = 0.0
    for i in range(len(vector)):
        total += vector[i].real ** 2 + vector[i].imag ** 2
    return math.sqrt(total)


@subkernel
def _turn(first: Array, second: Array, cosine: float, sine: complex) -> None:
    for i in range(len(first)):
        first[i], second[i] = (
            cosine * first[i] - np.conj(sine) * second[i],
            sine * first[i] + cosine * second[i],
        )


@subkernel
def singular_rotation(rows: Array) -> Array:
    """The unitary matrix that makes `rows` orthogonal, longest first, by Jacobi's method. It spoils `rows`.

    From step to step they are nearly so already, and LAPACK's SVD cannot make use of that.
    """
    count, length = rows.shape
    rotation, squares = np.zeros((count, count), rows.dtype), np.zeros(count)
    for i in range(count):
        rotation[i, i] = 1
    for _ in range(30):
        largest = 0.0
        for i in range(count):
            squares[i] = length_of(rows[i]) ** 2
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
                    _turn(rows[i], rows[j], cosine, cosine * tangent / size * along)
                    _turn(rotation[i], rotation[j], cosine, cosine * tangent / size * along)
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
