"""V(t) as the leading space of an ensemble that is carried in full, and that belongs to one session.

It serves where the ensemble depends on the batches: through the readings, under `kalman`, or through a
model's external inputs. It also serves a model that takes its own time steps.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from dynpbdw._arrays import Array, group, prefixed, unboxed
from dynpbdw._linalg import orthonormalise
from dynpbdw.basis.frame import Frame
from dynpbdw.basis.model_error import ErrorFields, background_of
from dynpbdw.basis.moments import deviations
from dynpbdw.basis.source import Poll
from dynpbdw.errors import DivergedError
from dynpbdw.models.ensemble import Ensemble
from dynpbdw.models.flow import diverged, flow, step_count, step_is_unstable
from dynpbdw.models.fused import ensemble_of

#: Times are rounded to this share of a step, so that a forecast for `next_t` serves a `t` that rounds
#: otherwise.
_TICK = 1e-4
#: A long forecast gets its model error in pieces of a usual gap, but within this many steps: fewer would cost
#: more than the steps do, and more would delay cancelling it.
_PIECE_STEPS = (10, 200)
#: A member has blown up if its wave is this many times the median's, and changes by half in one step. Waiting
#: for overflow would let it spoil an analysis first.
_BLOWN_UP = 10.0


@dataclass(frozen=True, eq=False)
class Members:
    """An ensemble at one time: the cursor of `FullRankBasis`."""

    time: float
    #: Shape `(members, nodes, fields)`.
    states: Array
    #: Shape `(members, parameters)`.
    theta: Array
    #: The external inputs, linear between these rows of a time and one value each, and constant after the
    #: last.
    schedule: Array
    #: How many analyses have corrected it. With the time, this seeds the random draws.
    analyses: int = 0
    #: The size of the model error that a forecast adds: a share of the wave, per square root of model time.
    model_error: float = 0.0
    #: The same for a change in the amplitude of the whole wave.
    amplitude_error: float = 0.0
    #: The usual time between batches, or 0 until it is known.
    gap: float = 0.0
    #: The same ensemble without its latest corrections, while those are in doubt.
    fallback: "Members | None" = None

    @property
    def total_error(self) -> float:
        """`model_error` and `amplitude_error` together."""
        return math.hypot(self.model_error, self.amplitude_error)

    def inputs_at(self, time: float) -> Array:
        """One value for each external input."""
        return np.array([np.interp(time, self.schedule[:, 0], values) for values in self.schedule.T[1:]])

    def with_inputs(self, times: Array, values: Array) -> "Members":
        """The same ensemble with inputs that reach `values`, `(times, inputs)`, at `times`. NaN holds one."""
        rows = [np.append(self.time, self.inputs_at(self.time))]
        for row in np.column_stack([np.maximum(times, self.time), values]):
            rows.append(np.where(np.isnan(row), rows[-1], row))
        schedule = np.array(rows)
        # Of values for one time, the last holds.
        return replace(self, schedule=schedule[np.append(np.diff(schedule[:, 0]) > 0, True)])


class FullRankBasis:
    """Advances every member of `ensemble` with the full model, by steps of at most `step`.

    With a `seed` the members are random draws, of which a frame keeps `dimension` directions. Without one
    they are the samples of the parameter box, and a frame keeps all that they span.
    """

    span = (0.0, math.inf)

    def __init__(
        self, ensemble: Ensemble, water: Array, step: float, dimension: int, seed: int | None
    ) -> None:
        self.errors, self.water = ErrorFields(ensemble.grid, water), water
        self.ensemble, self._step, self._seed = ensemble, step, seed
        self._least_rank = dimension // 2 if ensemble.symplectic else dimension
        self._root_weights = np.sqrt(ensemble.grid.weights.ravel()).repeat(ensemble.shape[0])
        self._scale = self._root_weights * water.repeat(ensemble.shape[0])

    def start(self) -> Members:
        """The members at time 0."""
        ensemble = self.ensemble
        with np.errstate(all="ignore"):
            states = self._states(ensemble.initial(self.random()))
        if not np.abs(states).max() < 1e100:
            raise DivergedError("the initial state is not finite; check model.parameters and the grid")
        return Members(
            0.0, states, ensemble.samples, np.array([[0.0, *ensemble.model.external_inputs.values()]])
        )

    def random(self, *counters: int) -> np.random.Generator | None:
        """A generator that depends on the seed and the `counters` alone, so that a replay draws the same."""
        return (
            None if self._seed is None else np.random.default_rng([self._seed, 1, *counters, len(counters)])
        )

    def rounded(self, time: float) -> float:
        """The time that `seek` reaches when it is asked for `time`."""
        return round(time / (_TICK * self._step)) * _TICK * self._step

    def steps_between(self, cursor: Members, time: float) -> int:
        """The time steps from `cursor` to `time`."""
        return step_count(self.rounded(time) - cursor.time, self._step)

    def seek(self, cursor: Members, time: float, poll: Poll) -> tuple[Members, Frame]:
        """The forecast for `time`, and its leading space."""
        members = self.forecast(cursor, time, poll)
        return members, self._frame(members.states)

    def forecast(self, cursor: Members, time: float, poll: Poll) -> Members:
        """The members at `time`, with their fallback. If they blow up, that takes their place."""
        if cursor.fallback is None:
            return self._advanced(cursor, time, poll)
        try:
            fallback = self._advanced(replace(cursor.fallback, schedule=cursor.schedule), time, poll)
        except DivergedError:
            return self._advanced(replace(cursor, fallback=None), time, poll)
        try:
            return replace(self._advanced(cursor, time, poll), fallback=fallback)
        except DivergedError:
            return fallback

    def at_hand(self, time: float) -> None:
        """Nothing is known beyond the last batch."""

    def prefetch(self, cursor: Members, time: float) -> None:
        """Nothing is known beyond the last batch."""

    def dump(self, cursor: Members) -> dict[str, Array]:
        """The cursor as named arrays, for a checkpoint."""
        arrays = {name: np.asarray(value) for name, value in vars(cursor).items() if name != "fallback"}
        if cursor.fallback is not None:
            arrays |= prefixed("fallback", self.dump(cursor.fallback))
        return arrays

    def load(self, arrays: Mapping[str, Array]) -> Members:
        """The cursor that `dump` gave these arrays for."""
        own, fallback = {name: a for name, a in arrays.items() if "." not in name}, group("fallback", arrays)
        return Members(**unboxed(own), fallback=self.load(fallback) if fallback else None)

    def _advanced(self, cursor: Members, time: float, poll: Poll) -> Members:
        """The members at `time`: the model's flow, its random forcing, and the model error."""
        time = self.rounded(time)
        if time <= cursor.time:
            return cursor
        model, random = self.ensemble.model, self.random(cursor.analyses, round(time / (_TICK * self._step)))
        piece = min(max(cursor.gap, _PIECE_STEPS[0] * self._step), _PIECE_STEPS[1] * self._step)
        pieces = max(1, round((time - cursor.time) / piece))
        states, theta, duration = cursor.states, cursor.theta, (time - cursor.time) / pieces
        lowers = cursor.analyses > 0 and cursor.fallback is None  # A fallback is the better cure.
        for start in cursor.time + duration * np.arange(pieces):
            poll()
            ensemble = ensemble_of(model, self.ensemble.grid, theta).driven_by(
                lambda now: dict(zip(model.external_inputs, cursor.inputs_at(now).tolist(), strict=True))
            )
            states, theta = self._surviving(ensemble, states, start, duration, random, lowers)
            if random is not None and cursor.model_error:
                size, amplitude = math.sqrt(duration) * np.array([cursor.model_error, cursor.amplitude_error])
                states += self.errors.draw(states, theta, random, size, amplitude=amplitude)
        return replace(cursor, time=time, states=states, theta=theta)

    def _surviving(
        self,
        ensemble: Ensemble,
        states: Array,
        start: float,
        duration: float,
        random: np.random.Generator | None,
        lowers: bool,
    ) -> tuple[Array, Array]:
        """The flow of `states`, and their parameters.

        A random member that blows up becomes a copy of another.

        If most do, a correction may have been too violent for the model. With `lowers`, the waves are then
        lowered, by ever larger factors, until it is not.
        """
        level = background_of(states[0], self.water)
        for attempt in range(9 if lowers else 1):
            with np.errstate(all="ignore"):
                later = self._states(flow(ensemble, self._rows(states), start, duration, self._step, random))
                waves = deviations(later, level)
                sizes = np.fmin(np.sqrt(np.vecdot(waves, waves)), np.inf)  # NaN becomes infinite.
            sound, usual = sizes < 1e50, np.sort(sizes)[(len(sizes) - 1) // 2]
            if usual > _BLOWN_UP * np.linalg.norm(states[0] - level) and step_is_unstable(
                ensemble, self._step
            ):
                break
            outsized = sizes > _BLOWN_UP * usual
            if random is not None and (outsized & sound).any():
                # A member that is merely forced before the others owes its rate to that, and not to its
                # state.
                with np.errstate(all="ignore"):
                    own, at_rest = (
                        ensemble.rate(self._rows(each), start + duration)
                        for each in (later, np.zeros_like(later) + level)
                    )
                    rates = np.linalg.norm(own - at_rest, axis=1)
                sound &= ~outsized | (2 * self._step * rates < sizes)
            if sound.all():
                return later, ensemble.samples
            if random is not None and 2 * np.count_nonzero(sound) >= len(sound):
                sources = np.where(
                    sound, np.arange(len(sound)), random.choice(np.flatnonzero(sound), len(sound))
                )
                return later[sources], ensemble.samples[sources]
            level = background_of(self._states(ensemble.initial())[0], self.water)
            states = level + (states - level) / 2.0 ** (2**attempt)
        raise diverged(ensemble, self._step, start)

    def _frame(self, states: Array) -> Frame:
        """The ensemble's singular directions, from its Gram matrix. For `q + ip` they are orthosymplectic."""
        rows = self._rows(states.reshape(len(states), -1) * self._scale)
        squares, mixing = np.linalg.eigh(rows @ rows.conj().T)
        squares, rank = np.maximum(squares[::-1], 0), self._least_rank
        if self._seed is None:  # Below this, the Gram matrix holds only rounding.
            rank = max(rank, int(np.count_nonzero(squares > 1e-14 * squares[0])))
        modes = mixing[:, ::-1][:, : min(rank, rows.shape[1])].conj().T @ rows
        conjugates = orthonormalise(modes, np.eye(*modes.shape, dtype=modes.dtype))
        coefficients, nodal = rows @ conjugates.T, modes.view(float) / self._root_weights
        error = math.sqrt(squares[len(modes) :].sum() / len(rows))
        return Frame(self._states(nodal), self.ensemble.symplectic, coefficients.view(float), error)

    def _rows(self, states: Array) -> Array:
        rows = states.reshape(len(states), -1)
        return rows.view(complex) if self.ensemble.symplectic else rows

    def _states(self, rows: Array) -> Array:
        return rows.view(float).reshape(len(rows), self.ensemble.grid.size, -1)
