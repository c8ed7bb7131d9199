"""`kalman` for a record: the exact Kalman filter of its autoregression, and the exact smoother.

    x += K (y - H x),      P -= K H P,      K = P H^T S^-1,      S = H P H^T + R

R holds the sensor's noise, and the variance at its place of what the modes leave out. Gauges are screened and
calibrated as in the ensemble filter.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from dynpbdw._support.arrays import Array, unflattened
from dynpbdw.basis.record import Gaussian, LearntBasis
from dynpbdw.basis.source import Poll
from dynpbdw.estimators.base import Analysis, Background, Belief, LastBatch, Observation, Reduced, implausible
from dynpbdw.estimators.kalman.calibration import Fits
from dynpbdw.estimators.kalman.quality import checked, verdict_on_gauges
from dynpbdw.estimators.kalman.readings import Readings, phase_advance
from dynpbdw.estimators.kalman.screening import Records
from dynpbdw.estimators.kalman.tuning import Tuning
from dynpbdw.sensing.networks import UNSTATED_NOISE
from dynpbdw.sensing.reading import read

#: The running means remember about twenty batches.
_KEPT = 0.95
_MISFIT = (
    "the readings do not behave as the record does; check the sensors and sensors.noise, or learn from a "
    "record that includes such conditions"
)


class LinearMemory(NamedTuple):
    """What the filter remembers besides its state."""

    records: Records
    fits: Fits
    #: For each field, the variance of the noise of sensors that state none.
    noise: Array
    #: z after the last readings, and their model time.
    coordinates: Array
    time: float = math.nan
    #: The running sums of chi-squared, and of the number of readings.
    chi_squared: float = 0.0
    readings: float = 0.0


class Trace(NamedTuple):
    """What the smoother needs of one analysis: H, `S^-1`, `S^-1 d` and K."""

    operator: Array
    precision: Array
    weighted: Array
    gain: Array


class LinearKalman:
    """`unresolved`, `(nodes, fields)`, is the variance that the modes leave out, in their units.

    `noise` is the stated one, `(fields, sensors)`.
    """

    tuning = Tuning()

    def __init__(self, basis: LearntBasis, unresolved: Array, noise: Array) -> None:
        self._basis, self._record, self._noise, record = basis, basis.record, noise, basis.record
        self._modes, self._unresolved = record.modes[: basis.model.rank], unresolved * record.scales**2
        by_field = np.moveaxis(self._modes, 2, 0)
        #: The L2 products of the modes in the fields' own units.
        self._gram = sum(
            scale**2 * (each * record.weights) @ each.T
            for scale, each in zip(record.scales, by_field, strict=True)
        )
        self._usual_unresolved = record.weights @ self._unresolved / record.weights.sum()
        self._variation = self._total_variance(basis.model.climate[: len(self._modes), : len(self._modes)])

    def start(self, stored: Mapping[str, Array] | None = None) -> LinearMemory:
        """The memory before any batch, or the `stored` one."""
        shape, least = self._noise.shape, np.square(UNSTATED_NOISE * self._record.scales)
        return unflattened(
            LinearMemory(Records.start(shape), Fits.start(shape), least, np.zeros(len(self._modes))),
            stored or {},
        )

    def update(self, memory: LinearMemory, background: Background, seen: Observation) -> Analysis:
        """The corrected state."""
        state, time, trace, blamed, misfit = background.cursor, background.time, None, list[int](), False
        modes = seen.matrices.readings * self._record.scales[:, None, None]
        level, gap = read(seen.matrices.stencils, self._record.mean[None])[..., 0], time - memory.time
        if seen.new.any():
            state = replace(state, origin=time) if math.isnan(state.origin) else state
            state, memory, trace, blamed, misfit = self._analysed(state, memory, time, seen, modes, level)
        at_time = self._basis.coordinates(state, time)
        coordinates, variance = (
            at_time @ state.mean,
            self._total_variance(at_time @ state.covariance @ at_time.T),
        )
        calibration = memory.fits.reported(gap if gap > 0 else self._record.step)
        at_odds, about_gauges = verdict_on_gauges(blamed, memory.fits, calibration)
        return Analysis(
            state,
            memory,
            self._fields(coordinates),
            level + modes @ coordinates,
            misfit=_MISFIT if misfit else about_gauges,
            at_odds=at_odds,
            determined=variance <= self._variation / 4,
            uncertainty=math.sqrt(variance),
            parameters={},
            corrections=calibration,
            trace=trace,
        )

    def predict(self, memory: LinearMemory, ahead: Background, last: LastBatch) -> Belief:
        """The forecast, with a square root of its covariance."""
        state, at_time = ahead.cursor, self._basis.coordinates(ahead.cursor, ahead.time)
        variances, axes = np.linalg.eigh(at_time @ state.covariance @ at_time.T)
        own = np.where(self._noise > 0, self._noise**2, memory.noise[:, None])
        noise = np.where(memory.records.stuck, np.inf, np.sqrt(own + self._usual_unresolved[:, None]))
        root = np.ascontiguousarray((axes * np.sqrt(np.maximum(variances, 0))).T)
        spread = Reduced(root, self._modes, self._record.scales, self._unresolved)
        return Belief(self._fields(at_time @ state.mean), noise=noise, reduced=spread)

    def hindsight(
        self, steps: Sequence[tuple[Any, Any]], reach: int, poll: Poll
    ) -> Callable[[int], Gaussian]:
        """The smoother of Bryson and Frazier, which equals Rauch, Tung and Striebel's and inverts no
        covariance.
        """
        size, smoothed = len(steps[0][0].mean), []
        # The gradient and the curvature of the later readings' misfit, by the state.
        slope, curvature, frame = np.zeros(size), np.zeros((size, size)), steps[-1][0].frame
        for state, trace in reversed(steps):
            poll()
            power = np.linalg.matrix_power(self._basis.model.transition, frame - state.frame)
            slope, curvature, frame = power.T @ slope, power.T @ curvature @ power, state.frame
            known = state.covariance
            smoothed.append(
                replace(state, mean=state.mean + known @ slope, covariance=known - known @ curvature @ known)
            )
            if trace is not None:
                kept = np.eye(size) - trace.gain @ trace.operator
                slope = kept.T @ slope + trace.operator.T @ trace.weighted
                curvature = kept.T @ curvature @ kept + trace.operator.T @ trace.precision @ trace.operator
        return smoothed[::-1].__getitem__

    def _analysed(
        self,
        state: Gaussian,
        memory: LinearMemory,
        time: float,
        seen: Observation,
        modes: Array,
        level: Array,
    ) -> tuple[Gaussian, LinearMemory, Trace | None, list[int], bool]:
        """With the trace, the sensors that were left out, and whether the others fit badly."""
        where, at_time, gap = np.nonzero(seen.new), self._basis.coordinates(state, time), time - memory.time
        operator, predicted = modes[where] @ at_time, at_time @ state.mean
        cross, stated = operator @ state.covariance, seen.noise[where] > 0
        covariance, change = cross @ operator.T, predicted - memory.coordinates
        unresolved = np.abs(read(seen.matrices.stencils, self._unresolved[None])[..., 0][where])
        variances = np.where(stated, seen.noise[where] ** 2, memory.noise[where[0]]) + unresolved
        # Two predictions, one standard deviation apart in all, stand for the members.
        pair = (level[where] + operator @ state.mean)[:, None] + np.outer(
            np.sqrt(np.abs(covariance.diagonal()) / 2), [-1, 1]
        )
        slopes = modes[where] @ change / gap if gap > 0 else np.zeros(len(pair))
        # All that it knows of a gauge's place is learnt, so its misses are judged as a model's are.
        raw = Readings(
            seen.values[where],
            np.sqrt(variances),
            stated,
            unresolved / variances,
            pair,
            slopes,
            where[0],
            where[1],
            seen.sensors[where[1]],
        )
        phase = phase_advance(change[:, None], predicted[:, None], np.ones(len(change)))
        fits = memory.fits.aged(gap, phase, self.tuning) if gap > 0 else memory.fits
        readings = fits.corrected(raw)
        kept, innovations, chi_squared, records, fits = checked(
            raw, readings, covariance, memory.records, fits, True, self.tuning
        )
        memory, blamed = memory._replace(records=records, fits=fits), readings.sensors[~kept].tolist()
        if not kept.any():
            return state, memory, None, blamed, False

        gain = cross[kept].T @ innovations.precision
        covariance = state.covariance - gain @ cross[kept]
        state = replace(
            state, mean=state.mean + gain @ innovations.misses, covariance=(covariance + covariance.T) / 2
        )
        # Desroziers and others (2005): the mean of `d R S^-1 d` is the true R.
        surplus = (innovations.noise**2 * innovations.weighted * innovations.misses - unresolved[kept])[
            ~stated[kept]
        ]
        fields = where[0][kept][~stated[kept]]
        counts, least = (
            np.bincount(fields, minlength=len(memory.noise)),
            np.square(UNSTATED_NOISE * self._record.scales),
        )
        latest = np.where(
            counts > 0, np.bincount(fields, surplus, len(counts)) / np.maximum(counts, 1), memory.noise
        )
        memory = memory._replace(
            noise=np.maximum(
                _KEPT * memory.noise + (1 - _KEPT) * np.minimum(latest, 10 * memory.noise), least
            ),
            coordinates=at_time @ state.mean,
            time=time,
            chi_squared=_KEPT * memory.chi_squared + min(chi_squared, self.tuning.gross * kept.sum()),
            readings=_KEPT * memory.readings + kept.sum(),
        )
        misfit = implausible(chi_squared / self.tuning.heavy_tails, int(kept.sum())) or implausible(
            memory.chi_squared / 2, memory.readings
        )
        return (
            state,
            memory,
            Trace(operator[kept], innovations.precision, innovations.weighted, gain),
            blamed,
            misfit,
        )

    def _fields(self, coordinates: Array) -> Array:
        return np.asarray(
            (self._record.mean + self._record.scales * np.tensordot(coordinates, self._modes, 1)).T
        )

    def _total_variance(self, covariance: Array) -> float:
        """The expected squared L2 error, for this `covariance` of z."""
        return float(
            np.vdot(self._gram, covariance) + self._usual_unresolved.sum() * self._record.weights.sum()
        )
