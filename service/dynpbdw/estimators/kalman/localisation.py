"""Localisation whose radius comes from the ensemble itself, after Menetrier and others (2015).

For Gaussian members, the sampling variance of a covariance `P_ij` is `(P_ii P_jj + P_ij^2) / members`. So the
expected squared error of a tapered covariance can be estimated without the true one, and minimised. An
ensemble with members to spare gets a wide taper or none.
"""

import numpy as np

from dynpbdw._arrays import Array
from dynpbdw.grid import Grid

#: Distances, in cells, are pooled in classes a third of an octave wide. These are also the radii to choose
#: from.
CLASSES = 48
_DISTANCES = 2 ** ((np.arange(CLASSES) + 0.5) / 3) - 1
_TAPERS = np.exp(-np.square(_DISTANCES / _DISTANCES[:, None]) / 2)
#: The radius over that of least squared error. A square-root filter gains from weak correlations that the
#: estimate takes for noise; from 1.5 to 3 its error hardly changes.
_WIDENING = 2.0
#: The statistics remember about five batches, so that the radius widens soon after the filter has converged.
_KEPT = 0.8
_PROBED_NODES = 256


def squared_distances(grid: Grid, positions: Array, targets: list[Array]) -> list[Array]:
    """For each axis, from `positions` to the coordinates `targets[axis]`, in cells: `(positions, targets)`.

    On a periodic axis it is the chord, which keeps a Gaussian of the distance positive definite.
    """
    squares, cell = [], grid.spacing.min()
    for axis, along in enumerate(targets):
        gaps, turn = along - positions[:, axis, None], grid.extent[axis] / np.pi
        squares.append(np.square((turn * np.sin(gaps / turn) if grid.periodic[axis] else gaps) / cell))
    return squares


def pooled(statistics: Array, states: Array, anomalies: Array, squares: Array) -> Array:
    """`statistics` after a batch: for each class, the squared covariances and their sampling variance.

    `anomalies` are the readings', `(readings, members)`, and `squares` their squared distances to the nodes
    `probed(nodes)` of `states`, `(members, nodes, fields)`.
    """
    members, _, fields = states.shape
    probes = states[:, probed(states.shape[1])]
    probes = (probes - probes.mean(axis=0)).reshape(members, -1)
    variances, own = (
        np.einsum("mv,mv->v", probes, probes).reshape(-1, fields),
        np.vecdot(anomalies, anomalies),
    )
    # Each field and each batch counts alike, whatever its units.
    weights = 1 / (variances.sum(axis=0) * own.sum() + 1e-300)
    covariances = (np.square(anomalies @ probes).reshape(-1, fields) @ weights).reshape(len(own), -1)
    sampling = (np.outer(own, variances @ weights) + covariances) / members
    classes = np.minimum(3 * np.log2(1 + np.sqrt(squares)), CLASSES - 1).astype(int).ravel()
    sums = [np.bincount(classes, values.ravel(), CLASSES) for values in (covariances, sampling)]
    return np.asarray(_KEPT * statistics + sums)


def probed(nodes: int) -> slice:
    """The nodes that the statistics are taken at. An odd stride does not line up with a grid's rows."""
    return slice(None, None, nodes // _PROBED_NODES | 1)


def radius(statistics: Array) -> float:
    """The standard deviation of the Gaussian taper, in cells."""
    squared, sampling = statistics
    errors = _TAPERS**2 @ squared - 2 * _TAPERS @ (squared - sampling)
    # Among equals, as before any spread has been seen, the widest.
    return float(_WIDENING * _DISTANCES[::-1][errors[::-1].argmin()])
