"""PBDW's fit as one kernel."""

import math

import numpy as np

from dynpbdw._arrays import Array
from dynpbdw._kernels import kernel, subkernel
from dynpbdw.sensing.stability import whiten

#: Gaussians that overlap more than this stand within a quarter of a width of each other.
_COINCIDING = 0.984
#: The ridge on A that averages such sensors, where the exact A would differentiate their errors.
_COINCIDING_RIDGE = 0.05
#: With noise, a coordinate is expected within this many times its RMS size in the ensemble.
_PRIOR_WIDTH = 3.0
#: The least error granted to the model, as a share of the state.
_MODEL_FLOOR = 2e-5


@subkernel
def _solve(columns: Array) -> Array:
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


@kernel
def fit(
    readings: Array,
    gram: Array,
    values: Array,
    active: Array,
    noise: Array,
    ensemble: Array,
    basis_error: float,
    self_overlap: float,
    dimension: int,
) -> tuple[Array, Array, Array, float]:
    """The coordinates of v*; the weighted system, target last; the ridges; and a reading's model error."""
    fields, sensors = values.shape
    samples, directions = ensemble.shape
    mean, energy = np.zeros(directions), np.zeros(directions)
    for sample in range(samples):
        for c in range(directions):
            mean[c] += ensemble[sample, c] / samples
            energy[c] += ensemble[sample, c] ** 2 / samples
    system, gain, tail, ridges = np.empty((fields, sensors, dimension + 1)), 0.0, 0.0, np.zeros(fields)
    count = max(1, int(np.count_nonzero(active))) * dimension
    for i in range(sensors):
        for field in range(fields):
            system[field, i, dimension] = values[field, i]
            for c in range(dimension):
                system[field, i, c] = readings[field, i, c]
                gain += active[field, i] * readings[field, i, c] ** 2 / count
        for j in range(i):
            if gram[i, j] > _COINCIDING * math.sqrt(gram[i, i] * gram[j, j]):
                for field in range(fields):
                    if active[field, i] and active[field, j]:
                        ridges[field] = _COINCIDING_RIDGE
    for c in range(dimension, directions):
        tail += energy[c]

    # What V(t) misses of the truth acts as an error on each reading, correlated as A is.
    missed = basis_error + math.sqrt(tail) + _MODEL_FLOOR * math.sqrt(energy[0])
    unresolved, noisy = math.sqrt(gain) * missed + 1e-30, False
    for field in range(fields):
        ridges[field] = self_overlap * max((noise[field] / unresolved) ** 2, ridges[field])
        noisy = noisy or noise[field] > 0
    rows = whiten(system, gram, active, ridges).reshape(fields * sensors, dimension + 1)
    columns, error = np.zeros((dimension + 1, len(rows) + dimension)), unresolved / math.sqrt(self_overlap)
    for c in range(dimension + 1):
        for k in range(len(rows)):
            columns[c, k] = rows[k, c]
        if noisy and c < dimension:
            columns[c, len(rows) + c] = error / (_PRIOR_WIDTH * math.sqrt(energy[c] + missed**2) + 1e-30)
            columns[dimension, len(rows) + c] = columns[c, len(rows) + c] * mean[c]
    return _solve(columns), rows, ridges, unresolved
