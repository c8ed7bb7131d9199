"""PBDW: the paper's v*, the state in V(t) that fits the readings best, and its correction u*."""

import math

import numpy as np

from dynpbdw._numerics import Array
from dynpbdw.basis.frame import Frame
from dynpbdw.estimators.base import Fit, Memory, Observation, implausible
from dynpbdw.estimators.least_squares import fit
from dynpbdw.sensing.sensors import UNSEEN, Sensors


class PBDW:
    def __init__(self, sensors: Sensors, dimension: int, noise: Array, corrected: bool) -> None:
        self._sensors, self._dimension, self._noise, self._corrected = sensors, dimension, noise, corrected
        self._variances = np.square(noise).tolist()

    def start(self) -> Memory:
        return {}

    def update(self, memory: Memory, frame: Frame, seen: Observation) -> tuple[Memory, Fit]:
        dimension, view, overlap = (
            min(self._dimension, frame.dimension),
            seen.view,
            self._sensors.self_overlap,
        )
        coordinates, system, ridges, unresolved = fit(
            view.readings,
            view.gram,
            seen.values,
            seen.active,
            self._noise,
            frame.coefficients,
            frame.error,
            overlap,
            dimension,
        )
        if seen.beta == 0:
            error = unresolved / math.sqrt(overlap)
            coordinates = self._underdetermined(system, frame.coefficients[:, :dimension], error)
        fields = frame.combine(coordinates)
        misses = (seen.values - view.readings[..., :dimension] @ coordinates) * seen.active
        if self._corrected:
            for field, active, missed, ridge in zip(fields, seen.active, misses, ridges, strict=True):
                if active.any():
                    field += self._sensors.smallest_field(view.positions[active], missed[active], ridge)
        squares, count = np.vecdot(misses, misses).tolist(), int(np.count_nonzero(seen.active))
        chi_squared = sum(
            square / (variance + 4 * unresolved**2)
            for square, variance in zip(squares, self._variances, strict=True)
        )
        residual = math.sqrt(sum(squares) / max(1, count))
        return memory, Fit(fields, residual, implausible(chi_squared, max(1, count - dimension)))

    def _underdetermined(self, system: Array, ensemble: Array, error: float) -> Array:
        """Fit the directions that are seen. The others take their mean in the ensemble, given those."""
        matrix, mean = system[:, :-1], ensemble.mean(axis=0)
        left, gains, right = np.linalg.svd(matrix, full_matrices=False)
        # Noise scales the whole system down; that makes no direction unseen.
        noisy = self._noise.any()
        count = np.count_nonzero(gains > UNSEEN * (gains[0] if noisy else 1.0))
        gains, seen = gains[:count], right[:count]
        innovation = (system[:, -1] - matrix @ mean) @ left[:, :count]

        anomalies = (ensemble - mean) / math.sqrt(len(ensemble))
        mixing, spread, turn = np.linalg.svd(anomalies @ seen.T * (gains / error), full_matrices=False)
        shift = (mixing @ (spread / (1 + spread**2) * (turn @ innovation) / error)) @ anomalies
        # Exact readings are met exactly, even where the ensemble would not go.
        return np.asarray(mean + shift + (0 if noisy else (innovation / gains - seen @ shift) @ seen))
