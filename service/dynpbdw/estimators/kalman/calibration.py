"""Finding and correcting a gauge that has an offset, a drift, a wrong gain or a late clock.

Such a gauge reads `gain * truth(t - delay) + offset(t)`. To first order in the delay, its miss against the
value p that the model and the other gauges give for it is therefore

    y - p = b0 + b1 (t - now) + b2 p + b3 dp/dt.

That regression is kept for every gauge over the last few wave periods. The sum of squares that it explains is
the generalised likelihood ratio for the fault. A gauge is blamed only if that is most of its misfit, and far
more than the other gauges have: a fault of the model shows at several gauges, or in other shapes than these.
"""

import itertools
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dynpbdw._support.arrays import Array
from dynpbdw.estimators.base import Correction
from dynpbdw.estimators.kalman.readings import Readings
from dynpbdw.estimators.kalman.tuning import Tuning

#: A fit needs this many readings, and this share of its whole stretch of time.
_LEAST_READINGS, _LEAST_COVERED = 12, 0.4
#: The search for another fault begins when the last one's fit has covered this share.
_SETTLED = 0.6
#: A fault must explain this many times the usual gauge's mean `z^2`, which counts as no less than the second
#: number. Under random forcing it takes the last pair, as a gauge that meets the unknown waves first sees the
#: estimate lag behind them.
_STANDS_OUT = ((1.5, 0.25), (3.0, 1.0))
#: Where a gauge has this many times the usual one's, half the usual share will do. So gross a fault drags
#: the estimate along, and p with it, which hides its shape. Breaking waves reach about ten.
_GROSS = 16.0
#: A gauge that reads nothing of a wave has an error of 1 in its gain, and a reversed one of 2.
_GROSS_GAIN = 1.5
#: A term is kept if it explains this many times the variance of a residual: it is three standard errors off.
_SIGNIFICANT = 9.0
_SUBSETS = np.array(list(itertools.product([False, True], repeat=4)))


class Suspicion(NamedTuple):
    """What `signatures.py` makes of the gauges, where it runs.

    Any other gauge is then blamed only for an offset, or for a gain that no neighbour's fault can feign.
    """

    #: Marks at most one, of `(quantities, sensors)`.
    gauges: Array
    certain: bool


class Fits(NamedTuple):
    """The regression for each gauge. The first two axes of each array are `(quantities, sensors)`."""

    #: The weighted sums of the products of `(1, t - now, p - reference, dp/dt, y - p)`: 5 by 5.
    sums: Array
    #: The number of readings in them, and the share of the full stretch of time that they cover.
    counts: Array
    covered: Array
    #: The weighted sum of the squared standard misses, each counted up to 9, so that one event adds little.
    lasting: Array
    #: A value of p from when the fit began, which keeps a large background out of the sums.
    references: Array
    #: The mean square that the last fit has explained, or 0 where the misfit was too small to try one.
    explained: Array
    #: Whether the gauge has been found to be off.
    faulty: Array

    @classmethod
    def start(cls, shape: tuple[int, ...]) -> "Fits":
        """Before any batch."""
        zero = np.zeros(shape)
        return cls(np.zeros((*shape, 5, 5)), zero, zero, zero, zero, zero, np.zeros(shape, bool))

    @property
    def ready(self) -> Array:
        """For each gauge, whether its fit has seen enough."""
        return np.asarray((self.counts >= _LEAST_READINGS) & (self.covered >= _LEAST_COVERED))

    @property
    def usable(self) -> Array:
        """For each gauge, whether it is sound, or its fault is known well enough to be corrected."""
        return np.asarray(~self.faulty | self.ready)

    @property
    def possible(self) -> Array:
        """For each gauge, whether a fault may yet prove to be the cause of its misses."""
        return np.asarray(~self.ready | (2 * self.explained * self.counts > self.sums[..., 4, 4]))

    def aged(self, gap: float, phase: float, tuning: Tuning) -> "Fits":
        """A time `gap` later, in which the wave has turned by `phase` radians."""
        kept, shift = math.exp(-phase / (2 * math.pi * tuning.calibration_periods)), np.eye(5)
        shift[1, 0] = -gap
        return self._replace(
            sums=kept * shift @ self.sums @ shift.T,
            counts=kept * self.counts,
            lasting=kept * self.lasting,
            covered=1 - kept * (1 - self.covered),
        )

    def with_readings(self, raw: Readings, expected: Array, scales: Array) -> "Fits":
        """With the `raw` readings, for which p is `expected`. Each row is divided by its scale."""
        which, (sums, counts, references) = (
            raw.channels,
            (a.copy() for a in (self.sums, self.counts, self.references)),
        )
        references[which] = np.where(counts[which] > 0, references[which], expected)
        rows = np.column_stack([_terms(expected - references[which], raw.slopes), raw.values - expected])
        rows /= scales[:, None]
        sums[which] += rows[:, :, None] * rows[:, None]
        counts[which] += 1
        lasting = self.lasting.copy()
        lasting[which] += np.minimum(rows[:, 4] ** 2, _SIGNIFICANT)
        return self._replace(sums=sums, lasting=lasting, counts=counts, references=references)

    def judged(self, forced: bool, tuning: Tuning, suspicion: Suspicion | None = None) -> "Fits":
        """With the gauge that is now found to be off, if any, and without those that are right again."""
        ready, counts, (factor, floor) = self.ready, np.maximum(self.counts, 1), _STANDS_OUT[forced]
        misfit, sound = self.sums[..., 4, 4] / counts, ready & ~self.faulty
        usual = max(floor, float(np.sort(misfit[sound])[(sound.sum() - 1) // 2])) if sound.any() else math.inf
        explained, gains = np.zeros((2, *ready.shape))
        for gauge in zip(*np.nonzero(ready & (self.faulty | (misfit > factor * usual))), strict=True):
            b = _fit(self.sums[gauge], counts[gauge])
            explained[gauge], gains[gauge] = b @ self.sums[gauge][:4, 4] / counts[gauge], abs(b[2])
        faulty = self.faulty & ~(ready & (explained < (usual / factor if sound.any() else floor)))
        share = tuning.explained_share * np.where(misfit > _GROSS * usual, 0.5, 1)
        enough = np.maximum(factor * usual, share * (misfit - usual))
        # The estimate follows a faulty gauge, so its neighbours miss too, by less.
        worst = sound & (misfit == (misfit * sound).max())
        found = worst & (explained > enough) & (self.lasting > factor * floor * counts)
        if suspicion:
            by_offset = 2 * self.sums[..., 0, 4] ** 2 > self.sums[..., 0, 0] * explained * counts
            found &= suspicion.gauges | by_offset | (gains > _GROSS_GAIN)
            found = suspicion.gauges & sound if suspicion.certain else found
        # Where half of the gauges seem off, the fault is the model's.
        found &= 2 * (faulty.any(axis=0).sum() + 1) < (self.counts > 0).any(axis=0).sum()
        if not found.any() and not (self.faulty & (self.covered < _SETTLED)).any():
            return self._replace(explained=explained, faulty=faulty)
        # For the same reason the sums so far understate its fault, and the others' hold the estimate's error
        # until that has settled. So all that are not in use start anew.
        kept = (np.where(self.faulty.T, old.T, 0.0).T.copy() for old in self[:-1])
        return Fits._make([*kept, faulty | found])

    def corrected(self, raw: Readings) -> Readings:
        """The readings with their gauges' faults taken off."""
        which = raw.channels
        if not (known := (self.faulty & self.ready)[which]).any():
            return raw
        values, noise, forecast = raw.values.copy(), raw.noise.copy(), raw.forecast
        for index in np.flatnonzero(known):
            gauge = which[0][index], which[1][index]
            sums, count = self.sums[gauge], self.counts[gauge]
            b = _fit(sums, count)
            fault = _terms(forecast[index] - self.references[gauge], raw.slopes[index]) @ b
            gain = math.copysign(max(abs(1 + b[2]), 1e-6), 1 + b[2])
            values[index] = forecast[index] + (values[index] - forecast[index] - fault) / gain
            left = math.sqrt(max(0.0, sums[4, 4] - b @ sums[:4, 4]) / sums[0, 0])
            noise[index] = max(noise[index], left / abs(gain))
        return replace(raw, values=values, noise=noise)

    def reported(self, gap: float) -> tuple[Correction, ...]:
        """The corrections in force. `gap` is the time step of the differences that stand for dp/dt."""
        found = []
        for gauge in zip(*np.nonzero(self.faulty & self.ready), strict=True):
            sums = self.sums[gauge]
            b = _fit(sums, self.counts[gauge])
            gain, delay = 1 + b[2], 0.0
            if b[3] and (variance := sums[2, 2] - sums[0, 2] ** 2 / sums[0, 0]) > 0:
                # At the wave's own frequency, the last two terms are exactly a gain and a delay.
                omega, sign = math.sqrt(sums[3, 3] / variance), math.copysign(1, gain)
                transfer = sign * (gain + b[3] * (1 - np.exp(-1j * omega * gap)) / gap)
                gain, delay = sign * abs(transfer), -np.angle(transfer) / omega
            level = self.references[gauge] + sums[0, 2] / sums[0, 0]
            offset = b[0] + b[2] * (level - self.references[gauge]) + (1 - gain) * level
            found.append(Correction(int(gauge[1]), int(gauge[0]), float(offset), float(gain), float(delay)))
        return tuple(found)


def _terms(values: Array, slopes: Array) -> Array:
    """The four regressors at the present time, along the last axis."""
    return np.stack([np.ones_like(values), np.zeros_like(values), values, slopes], axis=-1)


def _fit(sums: Array, count: float) -> Array:
    """The least-squares b, over the subset of terms that is best once each has paid for its significance."""
    scales = np.sqrt(sums.diagonal()[:4]) + 1e-300
    gram, right = sums[:4, :4] / scales / scales[:, None], _SUBSETS * (sums[:4, 4] / scales)
    # The ridge keeps terms that cannot be told apart, as in still water, from growing without bound.
    systems = gram * _SUBSETS[:, :, None] * _SUBSETS[:, None] + 1e-10 * np.eye(4)
    fits = np.linalg.solve(systems, right[..., None])[..., 0]
    left = sums[4, 4] - np.vecdot(fits, right)
    variance = max(left.min(), 1e-9 * sums[4, 4]) / count
    return np.asarray(fits[np.argmin(left + _SIGNIFICANT * variance * _SUBSETS.sum(axis=1))] / scales)
