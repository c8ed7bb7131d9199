"""The forecast step: every member is advanced by the full model, and gets its model error."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dynpbdw._support.arrays import Array
from dynpbdw._support.cores import in_parallel
from dynpbdw._support.moments import broadcast, member_blocks
from dynpbdw.ensemble.members import Members
from dynpbdw.ensemble.model_error import ErrorFields, Errors, ForecastError, decorrelated
from dynpbdw.ensemble.replacement import with_replacements
from dynpbdw.errors import DivergedError, ModelError
from dynpbdw.propagators.base import Propagator, Step
from dynpbdw.propagators.flow import step_count

#: Times are rounded to this share of a step, so that a forecast for `next_t` serves a `t` that rounds
#: otherwise.
_TICK = 1e-4
#: A long forecast gets its model error in pieces of a usual gap, but within this many steps: fewer would cost
#: more than the steps do, and more would delay cancelling it.
_PIECE_STEPS = (10, 200)
#: Members' parameters may leave their range by this share of it, as a Gaussian near an end must.
_MARGIN = 0.25


class Forecaster:
    """Advances one member for each row of parameters in `samples`. With a `seed` they are random draws.

    `step` is the model's time step. `bounds` holds the low ends of the parameters' ranges, then the high
    ends. Only the `affected` fields get a model error, and only where there is `water`.
    """

    def __init__(
        self,
        propagator: Propagator,
        samples: Array,
        water: Array,
        step: float,
        seed: int | None,
        bounds: Array,
        affected: Array,
    ) -> None:
        self.propagator, self.samples, self.water = propagator, samples, water
        self._step, self.seed, self.bounds = step, seed, bounds
        self.errors, self.forced = ErrorFields(propagator.domain, water, affected), propagator.forced
        #: The volume of each node's cell, 0 on land.
        self.weights = propagator.domain.weights.ravel() * water
        self._prior = samples.mean(axis=0), (samples - samples[0]).std(axis=0)
        low, high = bounds
        below, above = low - _MARGIN * (high - low), high + _MARGIN * (high - low)
        # A positive parameter, such as a width, stays so.
        self._lowest = np.where(low >= 0, np.maximum(below, low / 2), below)
        self._highest = np.where(high <= 0, np.minimum(above, high / 2), above)

    def start(self) -> Members:
        """The members at time 0."""
        random = None if self.seed is None else self.random()
        stepped = self.propagator.initial(self.samples, random)
        schedule = np.array([[0.0, *self.propagator.model.external_inputs.values()]])
        return with_replacements(Members(0.0, stepped.states, self.samples, schedule), stepped, 0.0, random)

    def random(self, *counters: int) -> np.random.Generator:
        """A generator that depends on the seed and the `counters` alone, so that a replay draws the same."""
        return np.random.default_rng([self.seed or 0, 1, *counters, len(counters)])

    def rounded(self, time: float) -> float:
        """The time that `forecast` reaches when it is asked for `time`."""
        return self._ticks(time) * _TICK * self._step

    def steps_between(self, cursor: Members, time: float) -> int:
        """The time steps from `cursor` to `time`."""
        return step_count(self.rounded(time) - cursor.time, self._step)

    def forecast(self, cursor: Members, time: float, poll: Callable[[], None]) -> Members:
        """The members at `time`, with their fallback. If they blow up, that takes their place."""
        if cursor.fallback is None:
            return self._advanced(cursor, time, poll)
        try:
            fallback = replace(cursor.fallback, schedule=cursor.schedule, doomed=cursor.doomed)
            fallback = self._advanced(fallback, time, poll)
        except (DivergedError, ModelError):
            return self._advanced(replace(cursor, fallback=None), time, poll)
        try:
            return replace(self._advanced(cursor, time, poll), fallback=fallback)
        except (DivergedError, ModelError):
            return replace(fallback, fell_back=True)

    def undisturbed(self, members: Members, states: Array, start: float) -> Array | None:
        """Other `states` at the time of `members`, by the model alone from the time `start`.

        None if they blow up, or if that is more steps than a forecast takes at once.
        """
        duration, theta = members.time - start, np.tile(members.theta.mean(axis=0), (len(states), 1))
        if duration > _PIECE_STEPS[1] * self._step:
            return None
        try:
            step = Step(states, theta, start, duration, members.schedule)
            return self.propagator.advance(step, None, lambda: None).states
        except (DivergedError, ModelError):
            return None

    def _advanced(self, cursor: Members, time: float, poll: Callable[[], None]) -> Members:
        """The members at `time`: the model's flow, its random forcing, and the model error."""
        time = self.rounded(time)
        if time <= cursor.time:
            return cursor
        random = None if self.seed is None else self.random(cursor.analyses, self._ticks(time))
        piece = min(max(cursor.gap, _PIECE_STEPS[0] * self._step), _PIECE_STEPS[1] * self._step)
        pieces = max(1, round((time - cursor.time) / piece))
        duration = (time - cursor.time) / pieces
        for start in (cursor.time + duration * np.arange(pieces)).tolist():
            poll()
            before, cursor = cursor.states, self._flowed(cursor, start, duration, random, poll)
            if random is not None and cursor.model_error:
                cursor = self._with_model_error(cursor, before.mean(axis=0), duration, random)
        return replace(cursor, time=time)

    def _with_model_error(
        self, members: Members, before: Array, duration: float, random: np.random.Generator
    ) -> Members:
        """For `members` whose mean was `before` a `duration` ago. Their states are overwritten."""
        # Each is `q sqrt(duration)` where that is small, and at most 1.
        size, amplitude, walk = (
            math.sqrt(-math.expm1(-(q**2) * duration))
            for q in (members.model_error, members.amplitude_error, members.parameter_walk)
        )
        mean, share = members.states.mean(axis=0), members.tendency_share
        shares = ForecastError(size * math.sqrt(1 - share), size * math.sqrt(share), amplitude)
        errors = self.errors.of_forecast(members.states, members.theta, mean, mean - before, shares, random)
        return self._perturbed(
            members, mean, errors, math.hypot(size, amplitude), walk, random, members.states
        )

    def with_errors(
        self, members: Members, fields: Array, size: float, walk: float, random: np.random.Generator
    ) -> Members:
        """As `_perturbed`, for the errors `size * fields`. Those are overwritten, and the members are not."""
        mean = members.states.mean(axis=0)
        return self._perturbed(members, mean, lambda block: size * fields[block], size, walk, random, fields)

    def _perturbed(
        self,
        members: Members,
        mean: Array,
        errors: Errors,
        size: float,
        walk: float,
        random: np.random.Generator,
        out: Array,
    ) -> Members:
        """The members of this `mean` with `errors` of this `size`, and parameters moved by the share `walk`.

        Both are steps of an Ornstein-Uhlenbeck process. The anomalies become `sqrt(1 - 2 size^2) X + errors`.
        The errors grow with the members' energy, which is that of the mean wave plus the spread's, so the
        spread of a far forecast levels off at the size of the mean wave. The states are written to `out`.
        """
        kept = broadcast(np.sqrt(np.maximum(1 - 2 * size**2 * self.errors.affected, 0)), out)
        rest = (1 - kept) * mean

        def perturb(block: slice) -> None:
            added = errors(block)  # They may be read from `out`.
            np.multiply(members.states[block], kept, out=out[block])
            out[block] += rest
            out[block] += added

        in_parallel(perturb, member_blocks(out))
        theta, (centre, spread) = members.theta, self._prior
        if walk and spread.any():
            draws = decorrelated(random.standard_normal(theta.shape[::-1]), theta[:, :0], theta, random).T
            theta = theta + (math.sqrt(1 - walk**2) - 1) * (theta - centre)
            theta = theta + walk * spread * draws
        return self.within_bounds(members, out, theta)

    def within_bounds(self, members: Members, states: Array, theta: Array) -> Members:
        """With new `states`, which are repaired in place, and parameters held near their ranges."""
        theta = np.minimum(np.maximum(theta, self._lowest), self._highest)
        self.propagator.repair(states, theta, members.time)
        return replace(members, states=states, theta=theta)

    def _flowed(
        self,
        members: Members,
        start: float,
        duration: float,
        random: np.random.Generator | None,
        poll: Callable[[], None],
    ) -> Members:
        """The model's flow of the members, in new arrays."""
        key = members.analyses, self._ticks(start)
        doomed = [member for *step, member in members.doomed.members if tuple(step) == key]
        step = Step(members.states, members.theta, start, duration, members.schedule, members.own, doomed)
        stepped = self.propagator.advance(step, random, poll)
        stepped.failures.update(dict.fromkeys(doomed, ModelError(members.doomed.problem)))
        later = with_replacements(replace(members, time=start + duration), stepped, start, random)
        if self.propagator.repeatable or not stepped.failures:
            return later
        return replace(
            later, failed=(*later.failed, *((*key, member) for member in sorted(stepped.failures)))
        )

    def _ticks(self, time: float) -> int:
        return round(time / (_TICK * self._step))
