"""Localisation whose radius comes from the ensemble itself, after Menetrier and others (2015).

For Gaussian members, the sampling variance of a covariance `P_ij` is `(P_ii P_jj + P_ij^2) / members`. So the
expected squared error of a tapered covariance can be estimated without the true one, and minimised. An
ensemble with members to spare gets none.
"""

from functools import reduce
from typing import NamedTuple

import numpy as np

from dynpbdw._arrays import Array
from dynpbdw.estimators.kalman.readings import MemberReadings
from dynpbdw.grid import Grid

#: Distances, in cells, are pooled in classes a third of an octave wide. These are also the radii to choose
#: from.
_CLASSES = 48
_DISTANCES = 2 ** ((np.arange(_CLASSES) + 0.5) / 3) - 1
_TAPERS = np.exp(-np.square(_DISTANCES / _DISTANCES[:, None]) / 2)
#: The radius over that of least squared error. A square-root filter gains from weak correlations that the
#: estimate takes for noise. From 1.5 to 3, the error in chaos changes by under 5%.
_WIDENING = 2.0
#: With more members than this for each effective dimension there is no taper. Even a wide one bends members
#: off the model's solutions: under intensity readings of Schrodinger's wave, it tripled the error.
_MEMBERS_PER_DIMENSION = 10
#: The statistics remember about five batches, so that the radius widens soon after the filter has converged.
_KEPT = 0.8
#: They are taken at about this many nodes, which bounds their cost.
_PROBED_NODES = 256


class Tapers(NamedTuple):
    """Gaussians of the distance, by which sample covariances are multiplied."""

    #: Shape `(positions, nodes)`.
    to_nodes: Array
    #: Shape `(readings, readings)`.
    between: Array


class Localiser:
    """The tapers on `grid`. They are 0 at nodes that are not `water`."""

    def __init__(self, grid: Grid, water: Array) -> None:
        self._grid, self._water = grid, water
        # An odd stride does not line up with a grid's rows.
        self._probed = slice(None, None, grid.size // _PROBED_NODES | 1)
        self._probes = [along.ravel()[self._probed] for along in grid.coordinates]

    def start(self) -> Array:
        """For each class of distance, the squared covariances and their sampling variance: none yet."""
        return np.zeros((2, _CLASSES))

    def pooled(self, statistics: Array, states: Array, readings: MemberReadings, positions: Array) -> Array:
        """`statistics`, with the covariances of `readings` and `states`, `(members, nodes, fields)`."""
        (members, _, fields), probes = states.shape, states[:, self._probed]
        probes = (probes - probes.mean(axis=0)).reshape(members, -1)
        anomalies = (readings.predicted - readings.predicted.mean(axis=1, keepdims=True)) / readings.noise[
            :, None
        ]
        variances, own = (
            np.einsum("mv,mv->v", probes, probes).reshape(-1, fields),
            np.vecdot(anomalies, anomalies),
        )
        # Each field and each batch counts alike, whatever its units.
        weights = 1 / (variances.sum(axis=0) * own.sum() + 1e-300)
        covariances = (np.square(anomalies @ probes).reshape(-1, fields) @ weights).reshape(len(own), -1)
        sampling = (np.outer(own, variances @ weights) + covariances) / members
        distances = np.sqrt(np.sum(self._squared_distances(positions, self._probes), axis=0))
        classes = np.minimum(3 * np.log2(1 + distances), _CLASSES - 1).astype(int)[readings.positions].ravel()
        sums = [np.bincount(classes, values.ravel(), _CLASSES) for values in (covariances, sampling)]
        return np.asarray(_KEPT * statistics + sums)

    def tapers(self, statistics: Array, states: Array, readings: MemberReadings, positions: Array) -> Tapers:
        """Those of the radius that `statistics` call for, around sensors at `positions`."""
        if len(states) > _MEMBERS_PER_DIMENSION * _effective_dimension(states[:, self._probed]):
            return Tapers(
                np.broadcast_to(self._water, (len(positions), len(self._water))),
                np.ones((len(readings.values),) * 2),
            )
        squared, sampling = statistics
        errors = _TAPERS**2 @ squared - 2 * _TAPERS @ (squared - sampling)
        # Among equals, as before any spread has been seen, the widest.
        decay = -0.5 / (_WIDENING * _DISTANCES[::-1][errors[::-1].argmin()]) ** 2
        factors = [
            np.exp(decay * squares) for squares in self._squared_distances(positions, list(self._grid.axes))
        ]
        to_nodes = reduce(
            lambda left, right: (left[:, :, None] * right[:, None]).reshape(len(left), -1), factors
        )
        places = positions[readings.positions]
        between = np.exp(decay * np.sum(self._squared_distances(places, list(places.T)), axis=0))
        return Tapers(to_nodes * self._water, between)

    def _squared_distances(self, positions: Array, targets: list[Array]) -> list[Array]:
        """For each axis, from `positions` to the coordinates `targets[axis]`, in cells.

        On a periodic axis it is the chord, which keeps a Gaussian of the distance positive definite.
        """
        grid, squares = self._grid, []
        for axis, along in enumerate(targets):
            gaps, turn = along - positions[:, axis, None], grid.extent[axis] / np.pi
            squares.append(
                np.square((turn * np.sin(gaps / turn) if grid.periodic[axis] else gaps) / grid.spacing.min())
            )
        return squares


def _effective_dimension(states: Array) -> float:
    """The participation ratio of the anomalies' spectrum, with each field scaled to the same variance."""
    rows = states.reshape(len(states), -1)
    rows = rows - rows.mean(axis=0)
    sizes = np.sqrt(np.einsum("mv,mv->v", rows, rows).reshape(states.shape[1:]).sum(axis=0))
    rows /= np.tile(sizes + 1e-300, states.shape[1])
    gram = rows @ rows.T
    return float(gram.trace() ** 2 / (np.vdot(gram, gram) + 1e-300))
