"""The posterior given every batch so far, at a constant cost per batch and with no forecast of its own."""

import math
from collections.abc import Callable

import numpy as np
from scipy.linalg.lapack import dtpqrt

from dynpbdw._arrays import Array
from dynpbdw.estimators.base import Analysis, Background, Memory, Observation, implausible, root_mean_square
from dynpbdw.estimators.priors import BoxPrior, GaussianPrior, Posterior, unexplained

#: Readings of no stated noise are trusted to this share of the ensemble's spread.
_LEAST_NOISE = 1e-4
#: The share of the surrogate's error that is taken to mimic a change of parameters.
_MIMICRY = 0.1
#: The weight that a batch keeps, per later batch, in the test of recent readings.
_RECALL = 0.9
#: In standard deviations.
_WILD = 10.0
_OUTLYING = 7.0
_OUTSIDE = 4.5
#: If more than one in this many readings is outlying, the fault is the model's.
_ISOLATED = 4
_MOST_OUTLIERS = 4


class Bayes:
    def __init__(self, prior: BoxPrior | GaussianPrior, noise: Array) -> None:
        self._prior, self._noise = prior, noise[:, None]

    def start(self) -> Memory:
        zero = np.zeros(())
        return {**self._prior.start(), "count": zero, "bias": zero, "recent": np.zeros(3)}

    def update(self, memory: Memory, background: Background, seen: Observation) -> Analysis:
        frame = background.frame
        coefficients, fit_error = self._prior.expand(frame)
        surrogate_error = frame.error + fit_error
        anomalies = frame.coefficients - frame.coefficients.mean(axis=0)
        spread = root_mean_square(anomalies) * math.sqrt(frame.dimension)
        # The size of a reading of a field of unit norm that looks like those in the basis.
        gain = root_mean_square(seen.matrices.readings) + 1e-30
        least = gain * (_LEAST_NOISE * spread + 1e-9 * root_mean_square(frame.coefficients)) + 1e-30
        deviations = np.hypot(np.where(self._noise > 0, self._noise, least), gain * surrogate_error + 1e-30)

        new = seen.active & (np.arange(seen.active.shape[1]) >= seen.newest)
        readings, values = seen.matrices.readings[new], seen.values[new]
        deviations = np.broadcast_to(deviations, new.shape)[new]
        # A reading that no parameter could come near would spoil every later estimate: it is only reported.
        samples = readings @ frame.coefficients.T
        reach = 3 * np.ptp(samples, axis=1) + 30 * deviations + gain * spread
        usable = np.abs(values - samples.mean(axis=1)) <= reach
        rows = readings @ coefficients.T
        rows[:, -1] -= np.where(usable, values, 0.0)
        rows /= deviations[:, None]
        mimicry = _MIMICRY * np.square(gain * surrogate_error / deviations)

        def learn(used: Array) -> tuple[Memory, Posterior]:
            following = {
                **memory,
                "factor": _absorb(memory["factor"], rows[used]),
                "count": memory["count"] + np.count_nonzero(used),
                "bias": memory["bias"] + mimicry[used].sum(),
            }
            return self._prior.infer(following, rows[used], coefficients)

        usable, learnt, posterior = _without_outliers(
            learn, usable, lambda posterior: np.abs(values - readings @ posterior.coordinates) / deviations
        )
        misses = values - readings @ posterior.coordinates
        # A wild reading is remembered as a bad one, not as its size, or it would never be forgotten.
        recalled = np.where(usable, misses, _WILD * deviations)
        standard = recalled / deviations
        recent = _RECALL * memory["recent"] + [standard @ standard, len(misses), recalled @ recalled]
        recent_misfit, recent_count, recent_squares = map(float, recent)
        misfits = (
            not usable.all()
            or posterior.outward_gain > _OUTSIDE**2
            or implausible(posterior.chi_squared, float(learnt["count"]))
            or implausible(recent_misfit, recent_count)
        )
        # What the sensors see of a wrong model is a sample of what is wrong everywhere.
        share = unexplained(recent_misfit, recent_count) / (recent_misfit + 1e-300)
        wrong = math.sqrt(share * recent_squares / max(recent_count, 1.0)) / gain
        wrong = max(wrong, root_mean_square(misses * ~usable) / gain)
        return Analysis(
            background.cursor,
            {**learnt, "recent": recent},
            frame.combine(posterior.coordinates),
            root_mean_square((seen.values - seen.matrices.readings @ posterior.coordinates)[seen.active]),
            misfits,
            math.hypot(math.sqrt(posterior.variance), surrogate_error, wrong),
            posterior.parameters,
        )


def _without_outliers(
    learn: Callable[[Array], tuple[Memory, Posterior]], usable: Array, misses: Callable[[Posterior], Array]
) -> tuple[Array, Memory, Posterior]:
    """Leave out a few readings if the rest then fit: kept, one spike would bias and flag the whole run.

    They are judged after the update, so readings that lead out of a wrong valley are not taken for spikes.
    """
    whole, kept = learn(usable), usable.copy()
    memory, posterior = whole
    for left in range(min(_MOST_OUTLIERS, max(1, len(usable) // _ISOLATED)), -1, -1):
        standard = misses(posterior) * kept
        if standard.max(initial=0.0) < _OUTLYING:
            return kept, memory, posterior
        if left:
            kept[standard.argmax()] = False
            memory, posterior = learn(kept)
    return usable, *whole


def _absorb(factor: Array, rows: Array) -> Array:
    """The triangular factor of `factor` stacked on `rows`. Squaring them would lose half the digits."""
    if not len(rows):
        return factor
    return np.ascontiguousarray(dtpqrt(0, min(16, len(factor)), factor, rows)[0])
