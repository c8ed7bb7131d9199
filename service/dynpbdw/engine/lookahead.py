"""All computing ahead. It remembers recent results of the stages, and fills them in before they are needed.

A result is reused only for the very arguments that it was computed from, so none of this changes one.
"""

from collections import deque
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from dynpbdw._arrays import Array
from dynpbdw.basis.frame import Frame
from dynpbdw.basis.source import Poll
from dynpbdw.engine.components import Components
from dynpbdw.engine.readings import Readings
from dynpbdw.engine.stages import Move, Stages, travel_time
from dynpbdw.estimators.base import Analysis, Background, Memory
from dynpbdw.messages.types import Placement
from dynpbdw.placement.planner import Plan
from dynpbdw.sensing.sensors import GramMatrices

_Result = TypeVar("_Result")
#: The basis is kept at least this many steps ahead. More rides out longer stalls, and takes more memory.
_LEAD_STEPS = 32


class _Recent(Generic[_Result]):
    """The last two results of a function: this batch's and the next one's. Threads may share it."""

    def __init__(self) -> None:
        self._entries: deque[tuple[tuple[Any, ...], _Result]] = deque(maxlen=2)

    def get(self, key: tuple[Any, ...], compute: Callable[[], _Result]) -> _Result:
        for known, result in tuple(self._entries):
            if all(map(_same, known, key)):
                return result
        result = compute()
        self._entries.append((key, result))
        return result


def _same(first: Any, second: Any) -> bool:
    """Arrays and numbers by value; frames and plans, which are immutable, by identity."""
    if first is second:
        return True
    if isinstance(first, np.ndarray):
        return bool(first.shape == second.shape and first.tobytes() == second.tobytes())
    return isinstance(first, float) and first == second


class _LastStep(NamedTuple):
    """What the last step leads one to expect of the next."""

    plan: Plan
    memory: Memory
    readings: Readings
    #: Whether the batch kept to the planned positions and to `interval`, as the next then likely will.
    regular: bool


class Lookahead(Stages):
    """The stages, with the work for the next batch done while the client measures."""

    def __init__(self, components: Components) -> None:
        super().__init__(components)
        self._interval = components.spec.interval * components.spec.time_scale
        self._plans, self._matrices = _Recent[Plan](), _Recent[tuple[GramMatrices, float]]()
        #: The last result of `advance`.
        self._ahead: Background | None = None
        self._last: _LastStep | None = None

    def advance(self, cursor: object, time: float, poll: Poll) -> Background:
        # V(t) is a function of t alone, so any cursor that is not past `time` leads to the same one.
        if (ahead := self._ahead) is not None:
            if ahead.time == time:
                return ahead
            if self.components.basis.steps_between(ahead.cursor, time) >= 0:
                cursor = ahead.cursor
        self._ahead = ahead = super().advance(cursor, time, poll)
        return ahead

    def place(
        self, plan: Plan, analysis: Analysis, readings: Readings, poll: Poll, answered: Placement | None
    ) -> Move:
        move = super().place(plan, analysis, readings, poll, answered)
        on_time = travel_time(readings.next_time - readings.time) == travel_time(self._interval)
        regular = on_time and _same(readings.positions, plan.positions)
        self._last = _LastStep(move.plan, analysis.memory, readings, regular)
        return move

    def steer(
        self, plan: Plan, ahead: Background, memory: Memory, origin: Array, active: Array, duration: float
    ) -> Plan:
        steer, used = super().steer, memory if self.components.steering.uses_readings else None
        return self._plans.get(
            (plan, ahead.frame, used, origin, active, duration),
            lambda: steer(plan, ahead, memory, origin, active, duration),
        )

    def stability(self, frame: Frame, positions: Array, active: Array) -> tuple[GramMatrices, float]:
        stability = super().stability
        return self._matrices.get((frame, positions, active), lambda: stability(frame, positions, active))

    def prefetch(self) -> None:
        """Have the cache's threads take the basis beyond the next batch."""
        if (ahead := self._ahead) is not None:
            gap = ahead.time - (self._last.readings.time if self._last else 0.0)
            lead = max(_LEAD_STEPS * self.components.spec.basis.step, 2 * gap)
            self.components.basis.prefetch(ahead.cursor, ahead.time + lead)

    def plan_ahead(self) -> None:
        """Plan the move that the next batch will be answered with, if that needs none of its readings."""
        last = self._last
        if last is None or not last.regular or self.components.steering.uses_readings:
            return
        time, expected = last.readings.next_time + self._interval, last.readings.expected
        if frame := self.components.basis.at_hand(time):
            ahead, duration = Background(time, None, frame), travel_time(self._interval)
            plan = self.steer(last.plan, ahead, last.memory, last.plan.positions, expected, duration)
            self.stability(frame, plan.positions, expected)
