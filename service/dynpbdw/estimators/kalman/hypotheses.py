"""Two competing hypotheses after a gross misfit: the truth has changed, or the readings are wrong.

Only later batches can tell which. So the corrected ensemble and the uncorrected one both go on. The leading
one takes the readings and gives the answers, and the model alone advances the other. They change places if a
batch is much likelier under the other. Without that, three batches of zeros lose a wave in 2D for good.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dynpbdw._support.arrays import Array
from dynpbdw.ensemble.forecast import Forecaster
from dynpbdw.ensemble.members import Members
from dynpbdw.ensemble.model_error import ErrorFields
from dynpbdw.estimators.base import Observation
from dynpbdw.estimators.kalman.memory import KalmanMemory, Learnt
from dynpbdw.sensing.reading import read

#: The sensors must see this share of the largest difference between the two, or a real pulse would be
#: forgotten as soon as it had left them. With a third, sensors that stand still can miss it for long.
_VISIBLE = 0.1
#: The other doubles the cost of a forecast, and no newer one is made while it lasts. So it is dropped after
#: this many batches in a row that fit: the first number if they have determined a wave.
_KEPT_BATCHES = (10, 100)
#: Zeros from a logger fit an ensemble that has lost its wave. One with less than this share of the other's
#: has therefore determined none.
_LEAST_WAVE = 1 / 3
#: Any readings fit under a large model error. So one that is inflated to this share of the wave in a batch
#: has determined none either.
_LARGE_ERROR = 0.01


class Hypothesis(NamedTuple):
    """An ensemble with no fallback of its own, and what it has learnt."""

    members: Members
    learnt: Learnt


class Hypotheses(NamedTuple):
    """The members and the memory of the filter, by hypothesis."""

    leading: Hypothesis
    other: Hypothesis | None = None
    #: Whether the other has been corrected by one batch that the leading one has left out.
    on_trial: bool = False
    #: Whether the other has followed readings that a later batch has spoken against.
    refuted: bool = False

    @classmethod
    def of(cls, members: Members, memory: KalmanMemory) -> "Hypotheses":
        """From a forecast. If one has blown up in it, the other leads alone."""
        alone = replace(members, fallback=None, fell_back=False)
        if members.fallback is None or memory.other is None:
            return cls(
                Hypothesis(alone, memory.other if members.fell_back and memory.other else memory.leading)
            )
        return cls(
            Hypothesis(alone, memory.leading),
            Hypothesis(members.fallback, memory.other),
            memory.on_trial,
            memory.refuted,
        )

    def joined(self) -> tuple[Members, KalmanMemory]:
        """The inverse of `of`."""
        members, learnt = self.leading
        if self.other is None:
            return members, KalmanMemory(learnt)
        return replace(members, fallback=self.other.members), KalmanMemory(
            learnt, self.other.learnt, self.on_trial, self.refuted
        )

    @property
    def follows_an_upset(self) -> bool:
        """Whether the leading one has taken a gross misfit for a change of the truth, and may be wrong."""
        return self.other is not None and not (self.on_trial or self.refuted)

    @property
    def is_inflated(self) -> bool:
        """Whether the leading one needs ten times the other's model error to fit the readings."""
        other = self.other
        return (
            other is not None and self.leading.learnt.sizes.model_error > 10 * other.learnt.sizes.model_error
        )

    @property
    def is_overinflated(self) -> bool:
        """Whether the leading one is inflated so far that readings which fit it prove nothing."""
        return self.is_inflated and self.leading.learnt.sizes.model_error >= _LARGE_ERROR

    def decided(self, for_other: bool, calm_batches: float) -> "Hypotheses":
        """Once a batch has favoured one of them. One on trial has a single chance."""
        if self.other is None or not for_other:
            return Hypotheses(self.leading) if self.on_trial else self
        # The winner has taken no readings, and so has learnt nothing of a noise that is not stated. With too
        # low a noise it would soon be overconfident in its turn, and the two would change places for ever.
        sizes = self.other.learnt.sizes
        sizes = sizes._replace(noise=np.maximum(sizes.noise, self.leading.learnt.sizes.noise))
        winner = self.other._replace(learnt=self.other.learnt._replace(sizes=sizes))
        # These readings may be the wrong ones. So a loser that has stood the test of earlier ones is kept.
        # Any other makes way for a copy of the winner, or the next gross misfit would leave no sound one.
        if self.on_trial or (self.leading.learnt.calm >= calm_batches and not self.is_overinflated):
            return Hypotheses(winner, self.leading, refuted=not (self.on_trial or self.refuted))
        return Hypotheses(winner, winner)

    def after_gross_misfit(self, corrected: Hypothesis, calm: bool) -> "Hypotheses":
        """With the leading one `corrected`. If it was `calm`, that is only put on trial."""
        # What the gauges have done holds under both, or one that reports alone would never be found out.
        learnt = self.leading.learnt._replace(calm=0, records=corrected.learnt.records)
        uncorrected = self.leading._replace(learnt=learnt)
        if calm:
            return Hypotheses(uncorrected, self.other or corrected, self.other is None, self.refuted)
        return Hypotheses(corrected, self.other or uncorrected, refuted=self.refuted)

    def has_lost_its_wave(self, errors: ErrorFields) -> bool:
        """Whether the leading one has little left of the wave that the other still carries."""
        if self.other is None:
            return False
        ours, theirs = (
            np.linalg.norm(errors.mean_wave(h.members.states)) for h in (self.leading, self.other)
        )
        return bool(ours < _LEAST_WAVE * theirs)

    def searching(self, lost: Members, forecaster: Forecaster, size: float) -> "Hypotheses":
        """With a model error everywhere in the leading one, of this `size` relative to the `lost` wave.

        Readings that miss a wave show only that it is not at the sensors. It may be anywhere else, and the
        spread must say so. Placement by variance then visits all places in turn.
        """
        members = self.leading.members
        random, everywhere = forecaster.random(members.analyses, 0, 1), np.ones(members.states.shape[1])
        fields = forecaster.errors.smooth(lost.states, members.theta, random, everywhere, at_wave=True)
        members = forecaster.with_errors(members, fields, size, 0.0, random)
        return self._replace(leading=self.leading._replace(members=members))

    def settled(self, determined: bool, errors: ErrorFields) -> "Hypotheses":
        """Without the other, once the leading one has stood the test of the readings."""
        if self.other is None:
            return self
        determined &= not self.is_overinflated
        needed = _KEPT_BATCHES[0 if determined and not self.has_lost_its_wave(errors) else 1]
        return self if self.leading.learnt.calm <= needed else Hypotheses(self.leading)


def favours_second(seen: Observation, on_grid: list[Array], noise: list[Array], threshold: float) -> bool:
    """Whether the second forecast gains `threshold` in twice the log-likelihood, without any one sensor.

    `on_grid` holds the quantities of each one's members, and `noise` each one's, shaped like `seen.values`.
    The readings count as independent.
    """
    predicted = np.array([read(seen.matrices.stencils, each) for each in on_grid])
    forecasts, variances = predicted.mean(axis=-1), predicted.var(axis=-1) + np.square(noise)
    surprises = ((np.square(seen.values - forecasts) / variances + np.log(variances)) * seen.new).sum(axis=1)
    weights, largest = (
        seen.new / noise[1],
        np.abs(on_grid[0].mean(axis=0) - on_grid[1].mean(axis=0)).max(axis=0),
    )
    visible = (np.abs(forecasts[0] - forecasts[1]) * weights).max(axis=0) > _VISIBLE * (
        largest * weights.T
    ).max()
    # Row i marks the positions that are left without sensor i. A lone sensor has to be believed.
    sensors = np.unique(seen.sensors[seen.new.any(axis=0)])
    others = (seen.sensors != sensors[:, None]) | (len(sensors) == 1)
    return bool(((others @ (surprises[0] - surprises[1]) > threshold) & (others @ visible)).all())
