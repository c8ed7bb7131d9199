"""PBDW: the paper's v*, the state in V(t) that fits the readings best, and its correction u*."""

import math

import numpy as np
from scipy.linalg.lapack import dgesdd

from dynpbdw._numerics import Array
from dynpbdw.basis.frame import Frame
from dynpbdw.estimators.base import Fit, Memory, Observation, implausible, root_mean_square
from dynpbdw.sensing.sensors import UNSEEN, Sensors
from dynpbdw.sensing.stability import whiten

#: Gaussians that overlap more than this stand within a quarter of a width of each other.
_COINCIDING = 0.984
#: The ridge on A that averages such sensors, where the exact A would differentiate their errors.
_COINCIDING_RIDGE = 0.05
#: With noise, a coordinate is expected within this many times its RMS size in the ensemble.
_PRIOR_WIDTH = 3.0
#: The least error granted to the model, as a share of the state.
_MODEL_FLOOR = 2e-5


class PBDW:
    def __init__(self, sensors: Sensors, dimension: int, noise: Array, corrected: bool) -> None:
        self._sensors, self._dimension, self._noise, self._corrected = sensors, dimension, noise, corrected
        self._noisy, self._variances = bool(noise.any()), np.square(noise)[:, None]

    def start(self) -> Memory:
        return {}

    def update(self, memory: Memory, frame: Frame, seen: Observation) -> tuple[Memory, Fit]:
        dimension = min(self._dimension, frame.dimension)
        readings = seen.view.readings[..., :dimension]
        # What V(t) misses of the truth acts as an error on each reading, correlated as A is.
        unresolved = root_mean_square(readings) * _unresolved(frame, dimension) + 1e-30
        ridges = self._sensors.self_overlap * np.minimum(self._noise / unresolved, 1e50) ** 2
        gram = seen.view.gram
        if np.count_nonzero(gram > _COINCIDING * gram.diagonal()) > len(gram):
            ridges = np.maximum(ridges, _COINCIDING_RIDGE * self._sensors.self_overlap)
        system = np.concatenate([readings, seen.values[..., None]], axis=2)
        system = whiten(system, gram, seen.active, ridges).reshape(-1, dimension + 1)
        error = unresolved / math.sqrt(self._sensors.self_overlap)
        coordinates = self._solve(system[:, :-1], system[:, -1], frame.coefficients[:, :dimension], error)

        fields = frame.combine(coordinates)
        misses = (seen.values - readings @ coordinates) * seen.active
        if self._corrected:
            for field, active, missed, ridge in zip(fields, seen.active, misses, ridges, strict=True):
                if active.any():
                    field += self._sensors.smallest_field(seen.view.positions[active], missed[active], ridge)
        count, squares = int(np.count_nonzero(seen.active)), misses * misses
        chi_squared = float((squares / (self._variances + (2 * unresolved) ** 2)).sum())
        residual = math.sqrt(squares.sum() / max(1, count))
        return memory, Fit(fields, residual, implausible(chi_squared, max(1, count - dimension)))

    def _solve(self, matrix: Array, target: Array, ensemble: Array, error: float) -> Array:
        """Least squares, for equations that are each wrong by about `error`."""
        left, gains, right, _ = dgesdd(matrix, full_matrices=len(matrix) < matrix.shape[1])
        # Noise scales the whole system down; that makes no direction unseen.
        seen = int(np.count_nonzero(gains > UNSEEN * (gains[0] if self._noisy else 1.0)))
        along = target @ left[:, :seen]
        if self._noisy:
            mean = ensemble.mean(axis=0)
            scale = _PRIOR_WIDTH * np.sqrt(np.square(ensemble).mean(axis=0) + error**2)
            left, damped, turn = np.linalg.svd(matrix * (scale / error), full_matrices=False)
            innovation = (target - matrix @ mean) / error
            coordinates = mean + scale * ((damped / (1 + damped**2) * (innovation @ left)) @ turn)
        else:
            coordinates = (along / gains[:seen]) @ right[:seen]
        if seen < matrix.shape[1]:
            coordinates = _fill_unseen(
                coordinates, right[:seen], right[seen:], error / gains[:seen], ensemble
            )
        return np.asarray(coordinates)


def _unresolved(frame: Frame, dimension: int) -> float:
    """The RMS L2 distance of the true solutions from the leading directions."""
    energy = np.einsum("sd,sd->d", frame.coefficients, frame.coefficients) / len(frame.coefficients)
    return frame.error + math.sqrt(energy[dimension:].sum()) + _MODEL_FLOOR * math.sqrt(energy[0])


def _fill_unseen(coordinates: Array, seen: Array, unseen: Array, errors: Array, ensemble: Array) -> Array:
    """The unseen directions take their mean in the ensemble, given the seen ones and their `errors`."""
    mean = ensemble.mean(axis=0)
    anomalies = (ensemble - mean) / math.sqrt(len(ensemble))
    left, gains, right = np.linalg.svd(anomalies @ seen.T / errors, full_matrices=False)
    mixture = left @ (gains / (1 + gains**2) * (right @ (seen @ (coordinates - mean) / errors)))
    return np.asarray(seen.T @ (seen @ coordinates) + unseen.T @ (unseen @ (mean + mixture @ anomalies)))
