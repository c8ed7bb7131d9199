"""The estimator `kalman`: an ensemble Kalman filter with nothing to tune. docs/method.md has its equations.

This file chooses among the hypotheses, and reports. The analysis itself is in `analysis.py`.
"""

import math
from bisect import bisect_right
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

import numpy as np

from dynpbdw._support.arrays import Array
from dynpbdw._support.moments import background_of, moments
from dynpbdw.basis.source import Alert, Poll
from dynpbdw.domains.base import embedded, node_positions
from dynpbdw.ensemble.forecast import Forecaster
from dynpbdw.ensemble.members import Members
from dynpbdw.ensemble.model_error import PROBED_MEMBERS
from dynpbdw.estimators.base import Analysis, Background, Belief, LastBatch, Observation
from dynpbdw.estimators.kalman.analysis import Analyser, Verdict
from dynpbdw.estimators.kalman.covariance import CovarianceEstimator
from dynpbdw.estimators.kalman.hypotheses import Hypotheses, Hypothesis, favours_second
from dynpbdw.estimators.kalman.memory import KalmanMemory, Learnt, restored
from dynpbdw.estimators.kalman.quality import verdict_on_gauges
from dynpbdw.estimators.kalman.readings import Wave
from dynpbdw.estimators.kalman.smoother import Smoother
from dynpbdw.estimators.kalman.tuning import Tuning
from dynpbdw.sensing.quantities import Quantities
from dynpbdw.sensing.reading import read

#: A wave this many times as high as any reading, and as the first forecast, has most likely run away.
_RUNAWAY = 100.0
#: After so many batches, a parameter that keeps half of its prior variance is reported.
_PATIENCE = 50
#: After twice as many, a learnt model error of this share of the wave in each batch is reported: any readings
#: fit under it, so that no test of the gauges can fail. Laboratory logs need about a quarter of it.
_ABSORBING_ERROR = 0.06

#: The trace of a batch in which the other hypothesis has taken the lead.
_OTHER_MEMBERS = object()

_BATCH_LEFT_OUT = (
    "the whole batch is at odds with the forecast, and was left out; the next will tell if it was right"
)
_LOST = (
    "the readings are far from the forecast, so the ensemble was widened to find the truth again. If this "
    "recurs, check the sensors, sensors.noise and the model"
)
_RECOVERING = (
    "the filter is still recovering from a gross misfit. Away from the sensors, its error may be several "
    "times the uncertainty"
)
_UNDONE = (
    "the readings fit the ensemble as it was before the last gross misfit, so the corrections since then "
    "were undone. Check the sensors for that time"
)
_FELL_BACK = (
    "most members blew up, so the corrections since the last gross misfit were undone. Check the sensors for "
    "that time, and the model"
)
_ABSORBED = (
    "the readings can be met only with a model error of {:.0%} of the wave in each batch, so the estimate "
    "between the sensors is poor. If this lasts, check the sensors' units, order and positions, and the model"
)
_MISFIT = (
    "the readings do not fit the model; check the sensors and sensors.noise, or set ensemble.model_error "
    'to "auto"'
)


class Kalman:
    """Corrects the members that `forecaster` advances, and their parameters.

    `reads` and `noise` have shape `(quantities, sensors)`. `model_error` is its stated size, or None to learn
    it.
    """

    tuning = Tuning()

    def __init__(
        self,
        forecaster: Forecaster,
        quantities: Quantities,
        reads: Array,
        noise: Array,
        model_error: float | None,
    ) -> None:
        self._forecaster, self._quantities, self._noise = forecaster, quantities, noise
        self._reads, self._exact, domain = reads, model_error == 0, forecaster.propagator.domain
        self._learns = model_error is None
        self._names, self._unknown = (
            list(forecaster.propagator.model.parameters),
            np.flatnonzero(np.less(*forecaster.bounds)),
        )
        covariances = CovarianceEstimator(
            partial(embedded, domain),
            node_positions(domain),
            forecaster.water,
            self._unknown,
            reads,
            self.tuning,
        )
        self._analyser = Analyser(forecaster, quantities, covariances, model_error, self.tuning)

    def start(self, stored: Mapping[str, Array] | None = None) -> KalmanMemory:
        """The memory before any batch, or the `stored` one."""
        forecaster, fields = self._forecaster, len(self._forecaster.propagator.model.fields)
        members, reads = len(forecaster.samples), self._reads
        # Each channel's signatures take two runs of the model without its forcing, which a solver does not
        # offer. Together they must cost well below the members.
        tested = forecaster.forced and forecaster.propagator.repeatable and 5 * reads.sum() <= members
        start = Learnt.start(members, len(forecaster.water), fields, len(self._unknown), reads, tested)
        return restored(start, stored or {})

    def update(self, memory: KalmanMemory, background: Background, seen: Observation) -> Analysis:
        """The corrected ensemble, with its mean, its spread and its parameters."""
        forecast: Members = background.cursor
        verdict, misfit = Verdict(), None
        both, for_other = Hypotheses.of(forecast, memory), False
        if seen.new.any():
            if for_other := self._favours_other(both, seen):
                misfit = _LOST if both.on_trial else _UNDONE
            both = both.decided(for_other, self.tuning.calm_batches)
            both = both._replace(leading=self._analyser.started(both.leading, seen))
            lost = self._lost_wave(both)
            corrected, verdict = self._analyser.analysed(both.leading, seen, lost)
            calm = lost is None and both.leading.learnt.calm >= self.tuning.calm_batches
            both = (
                both.after_gross_misfit(corrected, calm)
                if verdict.gross
                else both._replace(leading=corrected)
            )
            if lost := self._lost_wave(both):
                both = both.searching(lost, self._forecaster, self.tuning.search)
            if verdict.gross and calm:
                verdict = verdict._replace(trace=None)
            if verdict.misfit and not misfit:
                misfit = _BATCH_LEFT_OUT if verdict.gross and calm else _MISFIT if self._exact else _LOST
        analysis = self._summary(both, seen, verdict, _FELL_BACK if forecast.fell_back else misfit)
        return replace(analysis, trace=_OTHER_MEMBERS if for_other or forecast.fell_back else verdict.trace)

    def predict(self, memory: KalmanMemory, ahead: Background, last: LastBatch) -> Belief:
        """The forecast members."""
        members: Members = ahead.cursor
        few = self._quantities.of(
            members.states[:PROBED_MEMBERS], members.time, members.theta[:PROBED_MEMBERS]
        )
        learnt, mean = memory.leading, members.states.mean(axis=0)
        noise = np.where(learnt.records.stuck, np.inf, self._total_noise(learnt, few, self._noise))
        rival = None if members.fallback is None else members.fallback.states.mean(axis=0)
        alerts = (Alert("members_replaced", _FELL_BACK),) if members.fell_back else ()
        return Belief(np.ascontiguousarray(mean.T), members.states, members.theta, noise, rival, alerts)

    def hindsight(self, steps: Sequence[tuple[Any, Any]], reach: int, poll: Poll) -> Callable[[int], Members]:
        """Each stretch in which the same members go on is smoothed by itself."""
        starts = [0, *(i for i, (_, trace) in enumerate(steps) if i and trace is _OTHER_MEMBERS), len(steps)]

        @lru_cache(maxsize=1)
        def smoother(stretch: int) -> Smoother:
            members, traces = zip(*steps[starts[stretch] : starts[stretch + 1]], strict=True)
            return Smoother(
                members, (None, *traces[1:]), self._noise.shape, reach, self._forecaster.water, poll
            )

        def smoothed(index: int) -> Members:
            stretch = bisect_right(starts, index) - 1
            members = smoother(stretch).smoothed(index - starts[stretch])
            return self._forecaster.within_bounds(members, members.states, members.theta)

        return smoothed

    def _lost_wave(self, both: Hypotheses) -> Members | None:
        """The other ensemble, if the leading one has lost a wave that there was no reason to doubt."""
        if self._exact or both.other is None or not both.follows_an_upset:
            return None
        return both.other.members if both.has_lost_its_wave(self._forecaster.errors) else None

    def _total_noise(self, learnt: Learnt, on_grid: Array, stated: Array) -> Array:
        return learnt.sizes.noise_of(stated, Wave.of(on_grid, self._forecaster.water), self.tuning).total

    def _favours_other(self, both: Hypotheses, seen: Observation) -> bool:
        if both.other is None:
            return False
        pair = (both.leading, both.other)
        on_grid = [self._quantities.of(members.states, members.time, members.theta) for members, _ in pair]
        noise = [
            self._total_noise(h.learnt, values, seen.noise) for h, values in zip(pair, on_grid, strict=True)
        ]
        return favours_second(seen, on_grid, noise, self.tuning.significant)

    def _summary(
        self,
        both: Hypotheses,
        seen: Observation,
        verdict: Verdict,
        misfit: str | None,
    ) -> Analysis:
        """The members' statistics. The state counts as determined if its error is under half the wave."""
        (members, learnt), forecaster = both.leading, self._forecaster
        (mean, variance), weights = moments(members.states), forecaster.weights
        wave = mean - background_of(mean, forecaster.water)
        uncertainty = math.sqrt((weights @ variance).sum())
        if forecaster.forced:
            # Far from the sensors such a field can never be known. So it is judged at them, by what they
            # read.
            judged = learnt.records.readings[: mean.shape[1]].any(axis=1)
            judged = judged if judged.any() else np.ones_like(judged)
            near = read(seen.matrices.stencils, variance[None]).mean(axis=(1, 2)) @ judged
            determined = bool(4 * near <= weights @ (variance + wave**2) @ judged / weights.sum())
        else:
            determined = bool(4 * uncertainty**2 <= (weights @ wave**2).sum())
        names, (theta, spread) = self._names, moments(members.theta)
        at_mean = self._quantities.of(mean[None], members.time, theta[None])
        calibration = (*learnt.fits.reported(members.gap), *learnt.signatures.reported())
        at_odds, about_gauges = verdict_on_gauges(verdict.blamed, learnt.fits, calibration, verdict.excused)
        both = both.settled(determined, forecaster.errors)
        lasting = _RECOVERING if both.follows_an_upset and both.is_inflated else self._absorbed(both.leading)
        return Analysis(
            *both.joined(),
            np.ascontiguousarray(mean.T),
            read(seen.matrices.stencils, at_mean)[..., 0],
            misfit=misfit or about_gauges or (None if at_odds else lasting),
            at_odds=at_odds,
            determined=determined,
            uncertainty=uncertainty,
            parameters={names[i]: (float(theta[i]), math.sqrt(spread[i])) for i in self._unknown},
            model_error=members.total_error,
            corrections=calibration,
            alerts=(
                *self._doubtful(theta, spread, members.analyses),
                *self._runaway(both.leading, at_mean[0]),
            ),
        )

    def _absorbed(self, leading: Hypothesis) -> str | None:
        size, settled = leading.learnt.sizes.model_error, leading.members.analyses > 2 * _PATIENCE
        return _ABSORBED.format(size) if self._learns and settled and size > _ABSORBING_ERROR else None

    def _doubtful(self, theta: Array, variances: Array, analyses: int) -> Iterator[Alert]:
        """About the parameters, which have the means `theta`."""
        names, (low, high) = self._names, self._forecaster.bounds
        # A range that ends at 0 holds the members at that end, so reaching it must count too.
        beyond = np.maximum(low - theta, theta - high) + 1e-3 * (high - low) > 2 * np.sqrt(variances)
        for i in self._unknown[beyond[self._unknown]]:
            yield Alert(
                "parameter_range",
                f"the readings put {names[i]} at {theta[i]:.4g} or further, outside its range [{low[i]:g}, "
                f"{high[i]:g}], so its value and std are not to be trusted. Fork the session with a wider "
                "range in model.parameters, or check the model",
            )
        # Their covariance with the readings is 0 if they shape only the random draws, as a sea's height does.
        unmoved = [names[i] for i in self._unknown if 2 * variances[i] > (high[i] - low[i]) ** 2 / 12]
        if unmoved and self._forecaster.forced and analyses > _PATIENCE:
            yield Alert(
                "unidentified",
                f"the readings have not narrowed the range of {', '.join(unmoved)}. A parameter that shapes "
                "only the random waves cannot be learnt, and the estimate mixes its whole range: give it a "
                "value",
            )

    def _runaway(self, leading: Hypothesis, mean: Array) -> Iterator[Alert]:
        """`mean` holds the quantities, `(nodes, quantities)`. Only those that have been read are judged."""
        water, learnt = self._forecaster.water, leading.learnt
        peaks = np.abs((mean - learnt.levels).T * water).max(axis=1)
        reach = np.maximum(learnt.reach, self._noise.max(axis=1))
        for i in np.flatnonzero(
            learnt.records.readings.any(axis=1) & (reach > 0) & (peaks > _RUNAWAY * reach)
        ):
            yield Alert(
                "runaway",
                f"the estimate of {self._quantities.names[i]} departs from its background by "
                f"{peaks[i]:.2g}, and no reading has by more than {reach[i]:.2g}. Unless the wave has yet "
                "to reach the sensors, the model is unstable: lower basis.step, or damp its shortest waves",
            )
