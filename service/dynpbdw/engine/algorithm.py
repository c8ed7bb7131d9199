"""The paper's Algorithm 2 as a pure step: state and batch in, state and estimate out."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from dynpbdw._arrays import Array
from dynpbdw.basis.cache import BasisCache
from dynpbdw.basis.frame import Frame
from dynpbdw.basis.source import Poll
from dynpbdw.engine.intake import Intake, take_in
from dynpbdw.engine.parts import Parts
from dynpbdw.engine.state import Checkpoint, Instant, Move, Prepared, State, dump_state
from dynpbdw.errors import DivergedError
from dynpbdw.estimators.base import Fit, Observation
from dynpbdw.messages.clock import later
from dynpbdw.messages.types import Batch, Estimate, Notice, Parameter, Placement
from dynpbdw.placement.planner import Plan
from dynpbdw.sensing.sensors import LOW_BETA
from dynpbdw.specs.feasibility import check_spec
from dynpbdw.specs.limits import Limits
from dynpbdw.specs.resolve import Catalogue, resolve
from dynpbdw.specs.spec import Spec

#: After this many instants in a row without it, placement stops counting on a reading.
_PRESUMED_DEAD = 5
_MOST_EFFORT = 18


def _never() -> None:
    return None


def _shortened(duration: float) -> float:
    """Cut to 24 bits, so that the rounding of timestamps does not enter placement. Less is always safe."""
    fraction, exponent = math.frexp(duration)
    return math.ldexp(fraction * 2**24 // 1, exponent - 24)


def _same(first: Array, second: Array) -> bool:
    return first is second or np.array_equal(first, second)


@dataclass(frozen=True)
class Context:
    """What the filters of one process share."""

    catalogue: Catalogue
    cache: BasisCache
    limits: Limits


class Engine:
    """It holds no state of a run, so a step that is not kept has changed nothing."""

    def __init__(self, spec: Spec, parts: Parts, limits: Limits) -> None:
        self.spec, self.parts, self._limits = spec, parts, limits
        self._all_active = np.ones((len(parts.fields), spec.sensors.count), bool)
        self._no_silences = np.zeros(self._all_active.shape, int)
        self._usual_duration = _shortened(spec.interval * spec.time_scale)

    @classmethod
    def create(cls, request: object, context: Context, poll: Poll = _never) -> tuple[Self, State]:
        spec, source = resolve(request, context.catalogue)
        check_spec(spec, source, context.limits)
        parts = Parts(spec, source, context.cache)
        first, final = parts.basis.span
        time = 0.0 if first <= 0 <= final else first
        cursor, frame = parts.basis.seek(parts.basis.start(), time, poll)
        plan = parts.first_plan(time, cursor, frame, context.limits, poll)
        if spec.sensors.positions is None:
            found = spec.sensors.model_copy(update={"positions": plan.positions.tolist()})
            spec = spec.model_copy(update={"sensors": found})
        engine = cls(spec, parts, context.limits)
        active, silences = engine._all_active, engine._no_silences
        view = parts.sensors.view(frame, plan.positions)
        prepared = Prepared(time, cursor, frame, view, active)
        stamp = later(spec.start_time, time / spec.time_scale) if time else spec.start_time
        placement = Placement(stamp, plan.positions, view.beta(active, engine._dimension(frame)))
        return engine, State(0, cursor, plan, placement, parts.estimator.start(), silences, None, prepared)

    @classmethod
    def restore(cls, content: bytes, context: Context) -> tuple[Self, State]:
        """Limits that were tightened since do not lock a stored session out."""
        checkpoint = Checkpoint(content)
        spec, source = resolve(checkpoint.spec, context.catalogue)
        parts = Parts(spec, source, context.cache)
        return cls(spec, parts, context.limits), checkpoint.state(parts.basis)

    def dump(self, state: State) -> bytes:
        return dump_state(state, self.parts.basis, self.spec.as_json())

    def step(
        self, state: State, batch: Batch, poll: Poll = _never, answered: Placement | None = None
    ) -> tuple[State, Estimate]:
        """`answered` is the `next` that a stored batch was given: a replay keeps that word."""
        parts = self.parts
        intake = take_in(batch, state, parts, None if answered else self._limits)
        cursor, frame = self._seek(state, intake.time, poll)
        instant, seen = self._observe(state, batch, intake, frame)
        memory, fit = parts.estimator.update(state.memory, frame, seen)
        if not fit.residual + (fit.uncertainty or 0.0) + abs(fit.fields.sum()) < math.inf:
            raise DivergedError(
                f"the estimate at t={batch.t} overflows; check the readings' units and model.parameters"
            )

        silences, active = self._no_silences, self._all_active
        if not intake.complete:
            present = ~np.isnan(intake.values)
            # An empty batch says nothing about any one sensor.
            silences = np.where(present, 0, state.silences + (present.any() and not seen.newest))
            active = silences < _PRESUMED_DEAD
        duration = _shortened(intake.next_time - intake.time)
        next_cursor, next_frame = parts.basis.seek(cursor, intake.next_time, poll)
        regular = batch.positions is None and duration == self._usual_duration
        move = state.foreseen[0] if regular and state.foreseen and not answered else None
        if move is None or move.frame is not next_frame or not _same(move.active, active):
            move = self._move(state.plan, next_frame, intake.positions, active, duration, answered)
        placement = answered or Placement(intake.next_stamp, move.plan.positions, move.beta)
        prepared = Prepared(intake.next_time, next_cursor, next_frame, move.view, active)

        learnt = fit.parameters
        estimate = Estimate(
            seq=state.seq + 1,
            t=batch.t,
            reconstruction=dict(zip(parts.fields, fit.fields.reshape(-1, *parts.grid.points), strict=True)),
            positions=intake.positions,
            beta=seen.beta,
            residual=fit.residual,
            warnings=self._warnings(fit, seen, frame),
            next=placement,
            parameters=None if learnt is None else {name: Parameter(*p) for name, p in learnt.items()},
            uncertainty=fit.uncertainty,
        )
        return State(
            estimate.seq, cursor, move.plan, placement, memory, silences, instant, prepared, regular
        ), estimate

    def prefetch(self, state: State) -> None:
        """Have the basis computed for the next few batches while the client measures."""
        if prepared := state.prepared:
            gap = prepared.time - (state.instant.time if state.instant else 0.0)
            lead = max(32 * self.spec.basis.step, 2 * gap)
            self.parts.basis.prefetch(prepared.cursor, prepared.time + lead)

    def foresee(self, state: State) -> None:
        """Plan the move after next while the client measures: placement needs no readings."""
        if state.regular and (prepared := state.prepared) and not state.foreseen:
            time = prepared.time + self.spec.interval * self.spec.time_scale
            if frame := self.parts.basis.at_hand(time):
                origin, duration = state.next.positions, self._usual_duration
                state.foreseen.append(self._move(state.plan, frame, origin, prepared.active, duration))

    def _move(
        self,
        plan: Plan,
        frame: Frame,
        origin: Array,
        active: Array,
        duration: float,
        answered: Placement | None = None,
    ) -> Move:
        parts, effort = self.parts, max(1, round(min(duration / self.spec.basis.step, _MOST_EFFORT)))
        plan = parts.planner.next(plan, frame, parts.grid.wrap(origin), active, duration, effort)
        if answered:
            plan = replace(plan, positions=answered.positions)
        view = parts.sensors.view(frame, plan.positions)
        return Move(frame, active, plan, view, view.beta(active, self._dimension(frame)))

    def _seek(self, state: State, time: float, poll: Poll) -> tuple[object, Frame]:
        basis, prepared = self.parts.basis, state.prepared
        if prepared and prepared.time == time:
            return prepared.cursor, prepared.frame
        if prepared and basis.steps_between(prepared.cursor, time) >= 0:
            return basis.seek(prepared.cursor, time, poll)
        return basis.seek(state.cursor, time, poll)

    def _observe(
        self, state: State, batch: Batch, intake: Intake, frame: Frame
    ) -> tuple[Instant, Observation]:
        positions, values, newest = intake.positions, intake.values, 0
        if (last := state.instant) and last.time == intake.time:
            heard = last.heard
            newest = int(np.count_nonzero(heard))
            positions = np.vstack([last.positions[heard], positions])
            values = np.hstack([last.values[:, heard], values])
        complete, prepared = intake.complete and not newest, state.prepared
        active = self._all_active if complete else ~np.isnan(values)
        if prepared and prepared.frame is frame and positions is state.next.positions:
            view = prepared.view
            beta = state.next.beta if active is prepared.active else None
        else:
            view, beta = self.parts.sensors.view(frame, self.parts.grid.wrap(positions)), None
        if beta is None:
            beta = view.beta(active, self._dimension(frame))
        seen = Observation(view, values if complete else np.where(active, values, 0.0), active, beta, newest)
        return Instant(batch.t, intake.time, positions, values), seen

    def _dimension(self, frame: Frame) -> int:
        # Snapshots may hold fewer directions at some times, such as a start that all samples share.
        return min(self.spec.basis.dimension, frame.dimension)

    def _warnings(self, fit: Fit, seen: Observation, frame: Frame) -> tuple[Notice, ...]:
        warnings, beta = [], seen.beta
        if beta == 0:
            message = (
                f"{np.count_nonzero(seen.active)} readings do not determine all {self._dimension(frame)} "
                "directions; the unseen ones come from the model's ensemble"
            )
            warnings.append(Notice("underdetermined", message))
        if beta < LOW_BETA and np.count_nonzero(seen.active) >= self._dimension(frame):
            message = f"beta={beta:.2g} lets errors grow by 1/beta; move the sensors or add some"
            warnings.append(Notice("low_beta", message))
        if fit.misfits:
            message = (
                f"the readings do not fit the model (residual {fit.residual:.2g}); check the sensors, "
                "sensors.noise and the ranges in model.parameters"
            )
            warnings.append(Notice("high_residual", message))
        return tuple(warnings)
