"""Chebyshev polynomials on the parameter box [-1, 1]^k, fitted to values at the samples."""

import itertools
import math

import numpy as np
from numpy.polynomial.chebyshev import chebder, chebvander

from dynpbdw._numerics import Array

#: Degrees are lowered until the fit is this well conditioned, which keeps Runge's oscillations out.
_MAX_CONDITION = 100.0


class Polynomials:
    """The terms that the samples support. The constant term comes last."""

    def __init__(self, samples: Array) -> None:
        self._degrees, self._highest = _choose_terms(samples)
        self._top = int(self._degrees.max())
        self._slopes = chebder(np.eye(self._top + 1))
        self._at_samples = self.values(samples)
        self._fit = np.linalg.pinv(self._at_samples)

    def __len__(self) -> int:
        return len(self._degrees)

    def fit(self, values: Array) -> tuple[Array, float]:
        """The terms' coefficients for one row of `values` per sample, and an estimate of the fit's error."""
        coefficients = self._fit @ values
        missed = np.linalg.norm(values - self._at_samples @ coefficients) / math.sqrt(len(values))
        # Coefficients decay geometrically, so the first ones left out are a fraction of the last ones kept.
        return coefficients, float(missed + 0.2 * np.linalg.norm(coefficients[self._highest]))

    def values(self, points: Array) -> Array:
        """Shape `(points, terms)`."""
        return _values(points, self._degrees)

    def linearised(self, point: Array) -> Array:
        """The terms at one point in row 0, then their derivative by each parameter."""
        table = np.cos(np.outer(np.arccos(point), np.arange(self._top + 1)))
        slopes = table[:, :-1] @ self._slopes
        rows = np.ones((len(point) + 1, len(self)))
        for axis, degrees in enumerate(self._degrees.T):
            derivative = rows[axis + 1] * slopes[axis, degrees]
            rows *= table[axis, degrees]
            rows[axis + 1] = derivative
        return rows


def _values(points: Array, degrees: Array) -> Array:
    values = np.ones((len(points), len(degrees)))
    for along, axis_degrees in zip(points.T, degrees.T, strict=True):
        values *= chebvander(along, int(axis_degrees.max()))[:, axis_degrees]
    return values


def _choose_terms(samples: Array) -> tuple[Array, Array]:
    """The degrees of each term, and which terms are the highest of their kind."""
    count, axes = samples.shape
    nodes = [np.unique(along.round(12)) for along in samples.T]
    if math.prod(map(len, nodes)) == len(np.unique(samples.round(12), axis=0)):
        tops = [_axis_degree(along) for along in nodes]
        degrees = np.array(list(itertools.product(*(range(top, -1, -1) for top in tops))))
        # Two nodes on an axis say that it is linear, and leave nothing to judge that by.
        return degrees, ((degrees == tops) & (degrees > 1)).any(axis=1)
    # Scattered samples: regression on all terms up to a total degree, with twice as many samples as terms.
    total, degrees = 1, _up_to(1, axes)
    while 2 * math.comb(total + 1 + axes, axes) <= count:
        higher = _up_to(total + 1, axes)
        if np.linalg.cond(_values(samples, higher)) > 10 * _MAX_CONDITION:
            break
        total, degrees = total + 1, higher
    return degrees, degrees.sum(axis=1) >= max(2, total)


def _axis_degree(nodes: Array) -> int:
    degree = min(len(nodes) - 1, 64)
    while degree > 1 and np.linalg.cond(chebvander(nodes, degree)) > _MAX_CONDITION:
        degree -= 1
    return degree


def _up_to(total: int, axes: int) -> Array:
    choices = itertools.combinations_with_replacement(range(axes + 1), total)
    return np.array([np.bincount(choice, minlength=axes + 1)[:axes] for choice in choices])
