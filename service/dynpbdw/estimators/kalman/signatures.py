"""Finding a wrong gain or clock under random forcing: the likelihood-ratio test of Willsky and Jones (1976).

There the estimate follows a faulty gauge, whose own miss stays small, and the next gauge downstream misses
instead. So the test uses a fault's signature s: its effect on all the innovations, through the filter.

A channel is one quantity that one sensor reads. Its readings y are to be corrected to

    y - b0 (y - their mean) - b1 (y - the reading before).

Each of the two terms g has a response r in the estimate, which is carried like one more member:

    r = M r,        s = g e - H r,        r += K s.

Here M is the model's step, linearised about the estimate, and e marks the channel. The correction lowers the
innovations d by `b . s`, so b is a regression of d on s. As s holds the newest reading's own noise, its
instrument is s without that. The channel whose b explains the largest share of `d^T S^-1 d` is the suspect.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dynpbdw._support.arrays import Array
from dynpbdw.ensemble.forecast import Forecaster
from dynpbdw.ensemble.members import Members
from dynpbdw.estimators.base import Correction
from dynpbdw.estimators.kalman.calibration import Suspicion
from dynpbdw.estimators.kalman.innovations import Innovations
from dynpbdw.estimators.kalman.readings import Readings
from dynpbdw.estimators.kalman.tuning import Tuning

#: The fault, as a share of the wave, at which M is taken by differences. Less would meet single precision.
_NUDGE = 0.05
#: In periods: the test's memory, and what a gauge must have seen of waves of like height for the evidence to
#: count in full. With less, the filter's own start passes for a fault, as does one steep wave.
_PERIODS, _FULL_PERIODS = 16.0, 4.0
#: Once all gauges have proved sound, the test pauses for so many periods, as it makes a batch a quarter
#: slower. With more, a small fault that begins later is found later.
_PAUSE = 48.0
#: The evidence for a delay counts for this much beside that for a gain. A model whose waves run a little too
#: fast looks like a late clock; with less, only a long delay is found.
_DELAY_WEIGHT = 1 / 3
#: At the wave's frequency a correction must change the readings by this share, as real gauges are all a
#: little off. It changes them by at most the second factor: a grosser fault is left to `calibration.py`.
_LEAST_FAULT, _LARGEST_FACTOR = 0.15, 2.5
#: The mean `z^2` counts as no less than this, or the noise of still water would decide.
_LEAST_MISFIT = 0.25
#: A correction stays in force on this many times less evidence, or it would come and go.
_HYSTERESIS = 1.5


class Signatures(NamedTuple):
    """What the test remembers. Where it does not run, it has no channels."""

    #: Each channel's quantity and sensor, `(2, channels)`, and its last reading.
    channels: Array
    last: Array
    #: The estimate, `(nodes, fields)`, at the model time `time`; and r, `(channels, 2, nodes, fields)`.
    estimate: Array
    time: float
    responses: Array
    #: For each channel, the summed products under `S^-1` of two instruments, two signatures and d: 5 by 5.
    sums: Array
    #: The sums of 1, the time between batches, y, the first term's square and fourth power, and the second's
    #: square: `(6, channels)`.
    totals: Array
    #: The suspect channel, or -1. Its b, which is 0 unless it is being corrected; and whether it has a fault
    #: that is too gross for that.
    channel: int
    coefficients: Array
    gross: bool = False
    #: The periods for which the test is yet to pause.
    pause: float = 0.0

    @classmethod
    def start(cls, nodes: int, fields: int, tested: Array) -> "Signatures":
        """Before any batch, for the channels that `tested`, `(quantities, sensors)`, marks."""
        count = int(tested.sum())
        return cls(
            np.array(np.nonzero(tested)),
            np.full(count, np.nan),
            np.zeros((nodes if count else 0, fields)),
            math.nan,
            np.zeros((count, 2, nodes, fields)),
            np.zeros((count, 5, 5)),
            np.zeros((6, count)),
            -1,
            np.zeros(2),
        )

    @property
    def corrects(self) -> bool:
        """Whether a correction is in force."""
        return bool(self.coefficients.any())

    @property
    def runs(self) -> bool:
        """Whether it has channels, and does not pause."""
        return len(self.last) > 0 and not self.pause

    def corrected(self, raw: Readings) -> Readings:
        """The `raw` readings with the fault taken off."""
        if not self.corrects:
            return raw
        return replace(raw, values=raw.values - self.coefficients @ self._terms(raw)[self.channel])

    def suspicion(self, shape: tuple[int, ...]) -> Suspicion | None:
        """For the gauges of this `shape`, `(quantities, sensors)`. None where the test does not run."""
        if not len(self.last):
            return None
        marked = np.zeros(shape, bool)
        marked[tuple(self.channels[:, self.channel])] = self.channel >= 0 and not self.corrects
        return Suspicion(marked, self.gross)

    def forecast(self, members: Members, forecaster: Forecaster) -> "Signatures":
        """`r = M r`, up to the time of `members`."""
        if not self.runs or members.time == self.time:
            return self
        moved = forecaster.undisturbed(members, self._nudged(), self.time) if self.responses.any() else None
        # After a pause or a blow-up, the signatures are those of faults that begin now.
        responses = 0 * self.responses if moved is None else (moved[1:] - moved[0]) / _NUDGE
        estimate = members.states.mean(axis=0)
        return self._replace(estimate=estimate, responses=responses.reshape(self.responses.shape))

    def of(self, raw: Readings, predicted: Callable[[Array], Array]) -> Array:
        """s, `(channels, 2, readings)`. `predicted` gives the readings of states, `(readings, states)`."""
        if not self.runs:
            return np.zeros((0, 2, len(raw.values)))
        terms = self._terms(raw)
        readings = predicted(self._nudged()).T
        return np.asarray(terms - (readings[1:] - readings[0]).reshape(terms.shape) / _NUDGE)

    def with_batch(
        self, raw: Readings, signatures: Array, innovations: Innovations, time: float, phase: float
    ) -> "Signatures":
        """With the `raw` readings of the model `time`, in which the wave has turned by `phase` radians."""
        marks, b = self._marks(raw), self.coefficients
        gap = 0.0 if math.isnan(self.time) else time - self.time
        # The sums are for the uncorrected readings, so that they hold whatever b was in force.
        misses = np.tile(innovations.misses + b @ signatures[self.channel], (len(marks), 1, 1))
        newest = marks * innovations.misses / np.where(marks[self.channel], 1 - b.sum(), 1)
        rows = np.hstack([signatures - newest[:, None], signatures, misses]) @ innovations.whitening.T
        # No batch counts for more than two usual ones, so that a breaking wave does not decide.
        weight = 1 / max(1.0, innovations.chi_squared / len(raw.values) / 2)
        read, values = marks.any(axis=1), marks @ raw.values
        first, second = self._terms(raw).sum(axis=2).T
        totals = np.array([read, np.full(len(marks), gap), values, first**2, first**4, second**2])
        kept = math.exp(-phase / (2 * math.pi * _PERIODS)) if gap else 1.0
        return self._replace(
            time=time,
            last=np.where(read, values, self.last),
            sums=kept * self.sums + weight * rows @ rows.swapaxes(1, 2),
            totals=kept * self.totals + totals,
        )

    def judged(self, tuning: Tuning) -> "Signatures":
        """With the channel that is now suspect, and its b if the fault is certain; or pausing."""
        favour = np.where((np.arange(len(self.sums)) == self.channel) & self.corrects, _HYSTERESIS, 1)
        by_gain, by_delay = favour * self._shares()
        best, read = int((by_gain + by_delay).argmax()), np.flatnonzero(self.totals[0] > 1).tolist()
        share, needed = by_gain[best] + _DELAY_WEIGHT * by_delay[best], tuning.signature_share
        certain = share * min(1.0, self._periods(best) / _FULL_PERIODS) ** 2 > needed
        # Of two gauges that disagree, either may be right.
        if certain and len({*self.channels[1, read]}) > 2:
            b = np.linalg.solve(self.sums[best, :2, 2:4] + self._ridges()[best], self.sums[best, :2, 4])
            factor = self._factor(best, b)
            if abs(factor) > _LARGEST_FACTOR or min(factor.real, 1 - b.sum()) < 1 / _LARGEST_FACTOR:
                return self._replace(channel=best, coefficients=np.zeros(2), gross=True)
            if favour[best] * abs(factor - 1) > _LEAST_FAULT:
                return self._replace(channel=best, coefficients=b, gross=False)
        # Weak evidence for a delay may yet be borne out by the gauge's own misses.
        suspect = best if by_delay[best] > by_gain[best] else -1
        none = self._replace(channel=suspect, coefficients=np.zeros(2), gross=False)
        if 2 * share < needed and min(map(self._periods, read), default=0) > _FULL_PERIODS:
            anew = none.forgotten()._replace(responses=0 * self.responses, totals=0 * self.totals)
            return anew._replace(last=np.nan * self.last, time=math.nan, pause=_PAUSE)
        return none

    def paused(self, phase: float, doubt: bool) -> "Signatures":
        """After a batch of `phase` radians in a pause. A `doubt` about some gauge ends that."""
        return self._replace(pause=0.0 if doubt else max(0.0, self.pause - phase / (2 * math.pi)))

    def forgotten(self) -> "Signatures":
        """Without the evidence so far, as for a fault that `calibration.py` has taken over."""
        return self._replace(sums=0 * self.sums, channel=-1, gross=False)

    def effect(self) -> Array:
        """`b . r`: what the correction takes off the estimate, `(nodes, fields)`."""
        return np.tensordot(self.coefficients, self.responses[self.channel], 1)

    def reported(self) -> tuple[Correction, ...]:
        """The correction in force, as the gain and the delay that it undoes at the wave's frequency."""
        if not self.corrects:
            return ()
        quantity, sensor = self.channels[:, self.channel].tolist()
        factor, (count, duration) = (
            self._factor(self.channel, self.coefficients),
            self.totals[:2, self.channel],
        )
        omega = float(self._turn(self.channel) * count / duration)
        gain, delay = 1 / abs(factor), float(np.angle(factor)) / omega
        return (Correction(sensor, quantity, float((1 - gain) * self._means()[self.channel]), gain, delay),)

    def _shares(self) -> Array:
        """The share of `d^T S^-1 d` that the first term explains, and the second adds: `(2, channels)`."""
        systems, products = self.sums[:, :2, :2] + self._ridges(), self.sums[:, :2, 4:]
        first = products[:, 0, 0] ** 2 / systems[:, 0, 0]
        both = (products * np.linalg.solve(systems, products)).sum(axis=(1, 2))
        misfit = float(max(self.sums[0, 4, 4], _LEAST_MISFIT * self.totals[0].sum()))
        return np.array([first / misfit, (both - first) / misfit])

    def _ridges(self) -> Array:
        """They keep terms that cannot be told apart, as in still water, from growing without bound."""
        return np.asarray((1e-10 * self.sums[:, :4, :4].max(axis=(1, 2), keepdims=True) + 1e-300) * np.eye(2))

    def _turn(self, channel: int) -> float:
        """The mean phase from one reading of a channel to its next, in radians."""
        squares, _, changes = self.totals[3:, channel] + 1e-150
        return 2 * math.asin(min(1.0, math.sqrt(changes / squares) / 2))

    def _factor(self, channel: int, b: Array) -> complex:
        """What the correction multiplies a wave of the channel's mean frequency by."""
        return complex(1 - b[0] - b[1] * (1 - np.exp(-1j * self._turn(channel))))

    def _periods(self, channel: int) -> float:
        """Those that a channel has seen of waves of like height, by Kish's effective sample size."""
        squares, fourths = self.totals[3:5, channel] + 1e-150
        return float(self._turn(channel) / (2 * math.pi) * squares**2 / fourths)

    def _terms(self, raw: Readings) -> Array:
        """`g e` for the `raw` readings: `(channels, 2, readings)`. A channel's first reading has none."""
        terms = raw.values - np.column_stack([self._means(), self.last])[..., None]
        return np.where(self._marks(raw)[:, None] & ~np.isnan(terms), terms, 0.0)

    def _means(self) -> Array:
        return np.asarray(self.totals[2] / np.where(self.totals[0] > 0, self.totals[0], np.nan))

    def _marks(self, readings: Readings) -> Array:
        """e: whether each reading is that of each channel, `(channels, readings)`."""
        return np.asarray((self.channels[..., None] == np.array(readings.channels)[:, None]).all(axis=0))

    def _nudged(self) -> Array:
        """The estimate, and then that plus a little of each response."""
        responses = self.responses.reshape(-1, *self.estimate.shape)
        return np.concatenate([self.estimate[None], self.estimate + _NUDGE * responses])
