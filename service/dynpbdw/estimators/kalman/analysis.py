"""One analysis of one ensemble, with perturbed readings.

Each member is corrected by `x += K (y + e - H x)`, with `K = P H^T S^-1` and a draw e of the noise. The
members' errors then obey the same equation as the estimate's own, whatever K is. So their spread stays honest
where `covariance.py` has averaged or tapered P.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from dynpbdw._support.arrays import Array
from dynpbdw.ensemble.forecast import Forecaster
from dynpbdw.ensemble.members import Members
from dynpbdw.ensemble.model_error import decorrelated
from dynpbdw.estimators.base import Observation, implausible
from dynpbdw.estimators.kalman.adaptation import FIRST_MODEL_ERROR, MOST_MODEL_ERROR, ErrorSizes
from dynpbdw.estimators.kalman.calibration import Fits
from dynpbdw.estimators.kalman.covariance import Averages, CovarianceEstimator, Covariances
from dynpbdw.estimators.kalman.hypotheses import Hypothesis
from dynpbdw.estimators.kalman.innovations import Innovations
from dynpbdw.estimators.kalman.memory import Learnt
from dynpbdw.estimators.kalman.quality import checked, excusable
from dynpbdw.estimators.kalman.readings import Readings, Wave, phase_advance
from dynpbdw.estimators.kalman.signatures import Signatures
from dynpbdw.estimators.kalman.smoother import Trace
from dynpbdw.estimators.kalman.sudden_error import with_sudden_error
from dynpbdw.estimators.kalman.tuning import Tuning
from dynpbdw.sensing.quantities import Quantities
from dynpbdw.sensing.reading import read


class Verdict(NamedTuple):
    """How a batch has fitted the forecast."""

    #: The sensors that are blamed for a reading that was left out; whether one was left out with no blame.
    blamed: Sequence[int] = ()
    excused: bool = False
    #: Whether the other readings missed by more than chance, and by far more.
    misfit: bool = False
    gross: bool = False
    #: The correction, if there was one.
    trace: Trace | None = None


class Analyser:
    """Corrects the members of `forecaster`. `model_error` is the stated size, or None to learn it."""

    def __init__(
        self,
        forecaster: Forecaster,
        quantities: Quantities,
        covariances: CovarianceEstimator,
        model_error: float | None,
        tuning: Tuning,
    ) -> None:
        self._forecaster, self._quantities, self._covariances = forecaster, quantities, covariances
        self._model_error, self._tuning = model_error, tuning

    def started(self, prior: Hypothesis, seen: Observation) -> Hypothesis:
        """With the model error that learning begins at, if `seen` holds the first readings."""
        members, learnt = prior
        if not math.isnan(learnt.time):
            return prior
        first = members.model_error * math.sqrt(members.gap)  # Not 0 in a session of an earlier release.
        if not members.analyses and self._model_error is None and not seen.noise[seen.new].all():
            first = FIRST_MODEL_ERROR
        return Hypothesis(members, learnt._replace(sizes=learnt.sizes._replace(model_error=first)))

    def analysed(
        self, prior: Hypothesis, seen: Observation, lost: Members | None
    ) -> tuple[Hypothesis, Verdict]:
        """The ensemble corrected by the new readings of `seen`, of which there must be some.

        While it searches for its wave, `lost` is an ensemble that still has it.
        """
        members, tuning, estimate = prior.members, self._tuning, self._covariances.estimate
        given, wave, phase, learnt = self._compared(prior, seen)
        raw = learnt.signatures.corrected(given)
        readings = learnt.fits.corrected(raw)
        covariances, averages = estimate(learnt.averages, members, readings, seen)
        kept, innovations, chi_squared, records, fits = checked(
            raw,
            readings,
            covariances.readings,
            learnt.records,
            learnt.fits,
            self._forecaster.forced,
            tuning,
            lost is not None,
            learnt.signatures.suspicion(learnt.fits.faulty.shape),
        )
        excused = ~kept if kept.all() else ~kept & excusable(readings, learnt.records, wave, tuning)
        learnt = learnt._replace(records=records, fits=fits)
        verdict = Verdict(readings.sensors[~kept & ~excused].tolist(), bool(excused.any()))
        if not (count := int(kept.sum())):
            return Hypothesis(members, learnt), verdict
        misfit = implausible(chi_squared, count)

        inflated = None
        if self._model_error != 0 and chi_squared > count + tuning.significant:
            inflated = with_sudden_error(
                members,
                readings,
                kept,
                innovations,
                covariances.taper,
                seen,
                self._quantities,
                self._forecaster,
                tuning,
                wave.sizes,
                lost,
            )
        if inflated:  # The averages do not hold for these members, and learn nothing from them.
            members, readings = inflated
            covariances, fresh = estimate(averages.forgotten(), members, readings, seen)
            between = covariances.readings[np.ix_(kept, kept)]
            innovations = Innovations(readings.misses[kept], between, innovations.noise)
            averages = averages._replace(risk=fresh.risk)
        readings = readings.only(kept)
        test = learnt.signatures.forecast(members, self._forecaster)
        signatures = test.of(given.only(kept), partial(self._predicted, members, readings, seen))
        corrected, responses, following, trace = self._corrected(
            members, averages, readings, kept, covariances, innovations, signatures
        )
        if len(signatures):
            test = test.with_batch(given.only(kept), signatures, innovations, members.time, phase)
            test = test._replace(responses=test.responses + responses)
            corrected, test = self._judged(corrected, test, fits)
        elif test.pause:
            test = test.paused(phase, bool((fits.possible & fits.ready).any()))

        # Batches of one time count once, so that it matters little how readings are grouped.
        calm = 0 if misfit else learnt.calm + (members.time != prior.learnt.time)
        scores = prior.learnt.records.scores[readings.channels]
        sizes = learnt.sizes.adapted(readings, innovations, scores, wave, phase, members.analyses, tuning)
        sizes = sizes.at_least(tuning.least_model_error[bool(inflated)], readings, wave)
        mean = self._quantities.of_mean(corrected.states, corrected.time, corrected.theta)
        sizes = sizes.with_growth(self._growth(learnt.mean, mean) if calm > tuning.calm_batches else 0.0)
        gap = _usual_gap(members.gap, members.time - prior.learnt.time)
        corrected, sizes = self._with_model_error(replace(corrected, gap=gap), sizes)
        learnt = learnt.with_reach(readings)._replace(
            averages=averages if inflated else following, sizes=sizes, signatures=test, mean=mean, calm=calm
        )
        gross = misfit and chi_squared > tuning.gross * count
        return Hypothesis(corrected, learnt), verdict._replace(misfit=misfit, gross=gross, trace=trace)

    def _compared(self, prior: Hypothesis, seen: Observation) -> tuple[Readings, Wave, float, Learnt]:
        """The readings beside the forecast; its scales and phase advance; and the memory at its time."""
        (members, learnt), forecaster = prior, self._forecaster
        on_grid = self._quantities.of(members.states, members.time, members.theta)
        wave = Wave.of(on_grid, forecaster.water)
        mean = self._quantities.of_mean(members.states, members.time, members.theta)
        if math.isnan(learnt.time):
            learnt = learnt._replace(mean=mean, time=members.time, levels=wave.levels, reach=wave.sizes)
        gap, change = members.time - learnt.time, mean - learnt.mean
        phase = phase_advance(change, mean - wave.levels, forecaster.weights)
        noise = learnt.sizes.noise_of(seen.noise, wave, self._tuning)
        raw = Readings.of(seen, on_grid, change / gap if gap > 0 else 0 * change, noise)
        fits = learnt.fits.aged(gap, phase, self._tuning) if gap > 0 else learnt.fits
        return raw, wave, phase, learnt._replace(fits=fits, mean=mean, time=members.time)

    def _corrected(
        self,
        members: Members,
        averages: Averages,
        readings: Readings,
        kept: Array,
        covariances: Covariances,
        innovations: Innovations,
        signatures: Array,
    ) -> tuple[Members, Array, Averages, Trace]:
        """`x += P H^T S^-1 (y + e - H x)`, for each member's state and parameters.

        `readings` and `innovations` are those that are `kept` of all that the `covariances` are for.
        It also gives `K s` for the `signatures` s.
        """
        random, noise = self._forecaster.random(members.analyses, 0, 0), innovations.noise[:, None]
        draws = random.standard_normal(readings.predicted.shape)
        draws = decorrelated(draws, (readings.anomalies / noise).T, members.theta, random)
        amounts = np.zeros((len(members.states), len(kept)))
        amounts[:, kept] = (
            readings.values[:, None] + noise * draws - readings.predicted
        ).T @ innovations.precision
        others = np.zeros((2 * len(signatures), len(kept)))
        others[:, kept] = signatures.reshape(-1, len(noise)) @ innovations.precision
        states, responses, averages = self._covariances.corrected(
            averages, members, covariances, amounts, others
        )
        members = self._forecaster.within_bounds(members, states, members.theta + amounts @ covariances.theta)
        deviations = np.sqrt(innovations.covariance.diagonal() + readings.noise**2)
        trace = Trace(
            readings.channels, readings.anomalies, amounts[:, kept], deviations, 2 * covariances.weight > 1
        )
        return (
            replace(members, analyses=members.analyses + 1),
            responses.reshape(-1, 2, *states.shape[1:]),
            averages,
            trace,
        )

    def _judged(self, members: Members, test: Signatures, fits: Fits) -> tuple[Members, Signatures]:
        """With the test's new b, and the members as if that had always been in force."""
        judged = test.forgotten() if fits.faulty.any() and not test.corrects else test.judged(self._tuning)
        if test.corrects or judged.corrects:
            states = members.states + (test.effect() - judged.effect())
            members = self._forecaster.within_bounds(members, states, members.theta)
        return members, judged._replace(estimate=members.states.mean(axis=0))

    def _predicted(self, members: Members, readings: Readings, seen: Observation, states: Array) -> Array:
        """`H x` for other `states` than those of the `members`: `(readings, states)`."""
        theta = np.tile(members.theta.mean(axis=0), (len(states), 1))
        on_grid = self._quantities.of(states, members.time, theta)
        return np.asarray(read(seen.matrices.stencils, on_grid)[readings.quantities, readings.positions])

    def _growth(self, forecast: Array, corrected: Array) -> float:
        """The share by which an analysis has raised the mean wave. Both are `(nodes, quantities)`.

        It counts only in a calm filter, as corrections also lower a wave that is in the wrong place.
        """
        if self._forecaster.forced:  # A random sea has no one amplitude.
            return 0.0
        errors = self._forecaster.errors
        before, after = (errors.wave_of(mean[:, : len(errors.affected)]).T for mean in (forecast, corrected))
        energies = np.vecdot(before, before)
        shares = np.vecdot(after - before, before)[energies > 0] / energies[energies > 0]
        return float(shares.sum() / max(1, len(shares)))

    def _with_model_error(self, members: Members, sizes: ErrorSizes) -> tuple[Members, ErrorSizes]:
        """The members with the errors for their next forecast, which go by the square root of time."""
        root, size, amplitude = math.sqrt(members.gap), self._model_error or 0.0, 0.0
        if self._model_error is not None:
            sizes = sizes._replace(model_error=min(size * root, MOST_MODEL_ERROR))
        elif root:
            size = sizes.model_error / root
            amplitude = min(self._tuning.amplitude_error * abs(sizes.growth), MOST_MODEL_ERROR) / root
        walk = self._tuning.parameter_walk * size
        members = replace(members, model_error=size, tendency_share=self._tuning.tendency_share)
        return replace(members, amplitude_error=amplitude, parameter_walk=walk), sizes


def _usual_gap(usual: float, latest: float) -> float:
    """A running mean of the gaps between batches, which a pause in the stream moves only a little."""
    if not latest > 0:
        return usual
    return usual + 0.2 * (min(latest, 3 * usual) - usual) if usual else latest
