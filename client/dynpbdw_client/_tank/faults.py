"""Finding a gauge with a wrong gain or clock, from the runs that each leave one gauge out.

The run without the faulty gauge is the only one that its fault does not reach. So a gain and a delay explain
that gauge's miss better than its neighbours', whose predictions it has spoiled in other ways too.
"""

from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

from dynpbdw._support.arrays import Array

#: In periods. A longer delay cannot be told from a gain of the other sign.
_DELAYS = np.linspace(-0.25, 0.25, 101)
#: A fault must explain this share of the squared miss. With less, the model's errors pass for faults.
_EXPLAINED = 2 / 3
#: As shares of the readings' RMS: the least miss that is reported, and the most that the fit may leave.
#: Beyond that the others say too little of that place, as before the first gauge of a solitary wave.
_LEAST_ERROR, _MOST_LEFT = 0.12, 0.3


class Fault(NamedTuple):
    """The gauge reads `gain * truth(t - delay)`."""

    gauge: int
    gain: float
    delay: float
    #: The RMS of its miss over that of its readings, as they are and once the fault is allowed for.
    error: float
    left: float


def likeliest_fault(times: Array, readings: Array, predicted: Array, period: float) -> Fault | None:
    """From `readings`, `(times, gauges)`, and what the other gauges give for each. Both may have NaN."""
    fits = (
        _fitted(gauge, times, readings[:, gauge], predicted[:, gauge], period * _DELAYS)
        for gauge in range(readings.shape[1])
    )
    faults = [
        fit
        for fit in fits
        if fit
        and fit.error > _LEAST_ERROR
        and fit.left < min(_MOST_LEFT, fit.error * (1 - _EXPLAINED) ** 0.5)
    ]
    return min(faults, key=lambda fault: fault.left / fault.error, default=None)


def _fitted(gauge: int, times: Array, readings: Array, predicted: Array, delays: Array) -> Fault | None:
    """The least-squares gain, at the best of the `delays`. None if there is no wave to fit."""
    known = times[np.isfinite(predicted)]
    if len(known) < 2:
        return None
    used = np.isfinite(readings) & (times >= known[0] + delays[-1]) & (times <= known[-1] + delays[0])
    y, curve = readings[used], CubicSpline(known, predicted[np.isfinite(predicted)])
    delayed, size = curve(times[used] - delays[:, None]), np.linalg.norm(y)
    if not size:
        return None
    gains = delayed @ y / (np.vecdot(delayed, delayed) + 1e-300)
    left = np.linalg.norm(y - gains[:, None] * delayed, axis=1) / size
    best, error = left.argmin(), np.linalg.norm(y - predicted[used]) / size
    return Fault(gauge, float(gains[best]), float(delays[best]), float(error), float(left[best]))
