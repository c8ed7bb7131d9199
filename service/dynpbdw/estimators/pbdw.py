"""PBDW: the paper's v*, the state in V(t) that fits the readings best, and its correction u*."""

import math

import numpy as np

from dynpbdw._arrays import Array
from dynpbdw.estimators.base import Analysis, Background, Memory, Observation, implausible
from dynpbdw.estimators.least_squares import fit
from dynpbdw.sensing.sensors import LOW_BETA, Sensors

#: A direction seen with this share of the best one's gain needs no help from the ensemble.
_WELL_SEEN = 0.2
#: The multiples of the stated error among which the readings themselves choose.
_ERROR_FACTORS = 2.0 ** np.arange(24)[:, None]
#: Any but the first must be this much likelier, in twice the logarithm: a few readings prove little.
_DOUBT = 6.0 * (_ERROR_FACTORS > 1)


class PBDW:
    def __init__(self, sensors: Sensors, dimension: int, noise: Array, corrected: bool) -> None:
        self._sensors, self._dimension, self._noise, self._corrected = sensors, dimension, noise, corrected
        self._variances = np.square(noise).tolist()

    def start(self) -> Memory:
        return {}

    def update(self, memory: Memory, background: Background, seen: Observation) -> Analysis:
        frame = background.frame
        dimension, matrices, overlap = (
            min(self._dimension, frame.dimension),
            seen.matrices,
            self._sensors.self_overlap,
        )
        coordinates, system, ridges, unresolved = fit(
            matrices.readings,
            matrices.gram,
            seen.values,
            seen.active,
            self._noise,
            frame.coefficients,
            frame.error,
            overlap,
            dimension,
        )
        if seen.beta == 0 or (seen.beta < LOW_BETA and not seen.active.all()):
            error = unresolved / math.sqrt(overlap)
            coordinates = self._conditioned(system, seen.active, frame.coefficients[:, :dimension], error)
        fields = frame.combine(coordinates)
        misses = (seen.values - matrices.readings[..., :dimension] @ coordinates) * seen.active
        if self._corrected:
            for field, active, missed, ridge in zip(fields, seen.active, misses, ridges, strict=True):
                if active.any():
                    field += self._sensors.smallest_field(matrices.positions[active], missed[active], ridge)
        squares, count = np.vecdot(misses, misses).tolist(), int(np.count_nonzero(seen.active))
        chi_squared = sum(
            square / (variance + 4 * unresolved**2)
            for square, variance in zip(squares, self._variances, strict=True)
        )
        residual = math.sqrt(sum(squares) / max(1, count))
        return Analysis(
            background.cursor, memory, fields, residual, implausible(chi_squared, max(1, count - dimension))
        )

    def _conditioned(self, system: Array, active: Array, ensemble: Array, error: float) -> Array:
        """Fit the directions that are well seen. The others take their mean in the ensemble, given all."""
        system, mean = system[active.ravel()], ensemble.mean(axis=0)
        if not len(system):
            return np.asarray(mean)
        matrix, anomalies = system[:, :-1], (ensemble - mean) / math.sqrt(len(ensemble))
        innovation = system[:, -1] - matrix @ mean
        left, spread, mixing = np.linalg.svd(matrix @ anomalies.T / error, full_matrices=False)
        along = innovation @ left / error
        outside = np.square(innovation / error - left @ along).sum()

        # Noise that the spec does not state would be taken for signal, so take the likeliest size of error.
        variances = spread**2 + _ERROR_FACTORS**2
        surprise = _DOUBT + (np.log(variances) + along**2 / variances).sum(axis=1, keepdims=True)
        surprise += (len(system) - len(spread)) * np.log(_ERROR_FACTORS**2) + outside / _ERROR_FACTORS**2
        shift = (spread * along / variances[surprise.argmin()]) @ mixing @ anomalies
        if not self._noise.any():
            # Exact readings are met exactly, even where the ensemble would not go.
            left, gains, right = np.linalg.svd(matrix, full_matrices=False)
            well = gains >= max(_WELL_SEEN * gains[0], LOW_BETA)
            shift += ((innovation - matrix @ shift) @ left[:, well] / gains[well]) @ right[well]
        return np.asarray(mean + shift)
