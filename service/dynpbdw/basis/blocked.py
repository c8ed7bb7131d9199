"""The truncation on a large grid: by blocks of columns that stay in cache, on all cores.

The public functions match their namesakes in `truncation` and `symplectic` up to rounding. Each reduces the
problem to the few directions that matter, and leaves that small problem to the kernel.
"""

import math

import numpy as np

from dynpbdw._arrays import Array
from dynpbdw._cores import blocks, in_parallel
from dynpbdw._linalg import NEGLIGIBLE
from dynpbdw.basis import symplectic, truncation

#: Columns at a time. Fewer spend the time in Python, and more outgrow a core's own cache.
_COLUMNS = 2048
#: From this many columns on, blocks are as fast as the kernels even on one core.
LARGE = 8 * _COLUMNS
#: Cholesky QR, done twice, is exact if each row adds at least this share of itself to the earlier ones.
_LEAST_PIVOT = 1e-6


def product(small: Array, wide: Array) -> Array:
    """`small @ wide`."""
    out = np.empty((len(small), wide.shape[1]), wide.dtype)
    in_parallel(lambda block: np.matmul(small, wide[:, block], out=out[:, block]), _blocks(wide))
    return out


def scaled(wide: Array, factors: Array) -> Array:
    """`wide * factors`, for one factor to a column."""
    out = np.empty_like(wide)
    in_parallel(lambda row: np.multiply(wide[row], factors, out=out[row]), range(len(wide)))
    return out


def truncate(
    rows: Array, old: Array, velocity: Array, modes: Array, step: float, mirror: np.bool_
) -> truncation.Truncated:
    """As `truncation.truncate`."""
    predicted = np.linalg.qr(old + step * velocity)[0]
    if (space := _row_space(predicted.conj().T, rows, modes)) is None:
        return truncation.truncate(rows, old, velocity, modes, step, mirror)
    correction, basis, (small_rows, small_modes) = space
    coefficients, mixing, change, size, expected, _ = truncation.truncate(
        small_rows, old, velocity, small_modes, step, np.False_
    )
    modes = product(mixing @ correction, basis)
    return coefficients, modes, change, size, expected, reflect(rows, coefficients, modes) if mirror else 0.0


def reflect(rows: Array, coefficients: Array, modes: Array) -> float:
    """As `truncation.reflect`."""

    def part(block: slice) -> float:
        near = coefficients @ modes[:, block]
        gap = rows[:, block] - near
        np.subtract(near, gap, out=rows[:, block])
        return float(np.vdot(gap, gap).real)

    return math.sqrt(sum(in_parallel(part, _blocks(rows))))


def leading_complex(coefficients: Array, modes: Array, rank: int) -> tuple[Array, Array, float]:
    """As `symplectic.leading_complex`."""
    gram = sum(in_parallel(lambda block: modes[:, block] @ modes[:, block].conj().T, _blocks(modes)))
    root = np.linalg.cholesky(gram + symplectic.GRAM_SHIFT * np.eye(len(modes)))
    weights, _, missed = symplectic.leading_complex(coefficients, root, rank)
    weights /= np.linalg.norm(weights, axis=0) + 1e-300
    if (space := _row_space(weights.conj().T @ coefficients, modes)) is None:
        return symplectic.leading_complex(coefficients, modes, rank)
    correction, basis, (overlaps,) = space
    return coefficients @ overlaps, product(correction, basis), missed


def _row_space(mixing: Array, *wide: Array) -> tuple[Array, Array, list[Array]] | None:
    """Gram-Schmidt on the rows of `mixing @ wide[0]` by Cholesky QR, done twice (Fukaya et al., 2014).

    Returns a small matrix and a wide one whose product has the orthonormal rows, and the coordinates of each
    of `wide` along those. It is None if the rows are dependent or not finite.
    """
    basis = np.empty((len(mixing), wide[0].shape[1]), wide[0].dtype)

    def first(block: slice) -> Array:
        part = np.matmul(mixing, wide[0][:, block], out=basis[:, block])
        return np.asarray(part @ part.conj().T)

    if (inverse := _inverse_root(sum(in_parallel(first, _blocks(basis))))) is None:
        return None

    def second(block: slice) -> list[Array]:
        basis[:, block] = part = inverse @ basis[:, block]
        conjugates = part.conj().T
        return [part @ conjugates, *(matrix[:, block] @ conjugates for matrix in wide)]

    gram, *overlaps = map(sum, zip(*in_parallel(second, _blocks(basis)), strict=True))
    if (correction := _inverse_root(gram)) is None:
        return None
    return correction, basis, [overlap @ correction.conj().T for overlap in overlaps]


def _inverse_root(gram: Array | int) -> Array | None:
    """The inverse of the lower Cholesky factor, unless a row is rounding beside the earlier ones."""
    try:
        root = np.linalg.cholesky(gram)
    except np.linalg.LinAlgError:
        return None
    pivots, lengths = root.diagonal().real, np.linalg.norm(root, axis=1)
    if not (pivots > np.maximum(_LEAST_PIVOT * lengths, NEGLIGIBLE * lengths[0])).all():
        return None
    return np.asarray(np.linalg.inv(root / lengths[:, None]) / lengths)


def _blocks(wide: Array) -> list[slice]:
    return blocks(wide.shape[1], wide.shape[1] // _COLUMNS)
