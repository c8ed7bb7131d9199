"""Algorithm 1 from batch to batch: follow the maximum of beta, and search afresh when it fades."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from dynpbdw._arrays import Array
from dynpbdw.basis.frame import Frame
from dynpbdw.placement.ascent import Landscape
from dynpbdw.placement.projection import Freedom
from dynpbdw.placement.search import SEARCH_EVALUATIONS, WORTH_A_JUMP, Search

#: Thresholds on the objective, which is the logarithm of beta squared.
_FADED = 2 * math.log(0.95)
_LEAST_DIP = 0.1
_EXPECTED_FALL = 0.002
_STARTS_PER_SEARCH = 18
_FOLLOW_EVALUATIONS = 12


class Journey(NamedTuple):
    """Sensors that cannot jump, on their way to a better maximum."""

    goal: Array
    pull: float
    #: They turn back where the objective falls below this.
    floor: float


@dataclass(frozen=True, eq=False)
class Plan:
    """Positions for one instant, and what the planner remembers."""

    positions: Array
    velocity: Array
    curvature: Array
    #: The best objective since the last search.
    peak: float
    #: The objective at `positions`.
    value: float
    #: Starts of the current search that are still to be tried.
    starts_left: int = 0
    #: Starts tried so far, which seeds the next.
    draws: int = 0
    journey: Journey | None = None

    @classmethod
    def at_rest(cls, positions: Array, peak: float, draws: int = 0) -> Self:
        return cls(
            positions, np.zeros_like(positions), np.zeros((positions.size,) * 2), peak, peak, draws=draws
        )


class _Move(NamedTuple):
    landscape: Landscape
    freedom: Freedom
    held: Array
    duration: float
    effort: int


class Planner:
    def __init__(self, search: Search) -> None:
        self._search, self._limits, self._grid = search, search.limits, search.limits.grid
        self._static = bool(search.limits.fixed.all())

    def next(
        self, plan: Plan, frame: Frame, origin: Array, active: Array, duration: float, effort: int
    ) -> Plan:
        """The placement for `frame`, a `duration` after the sensors were at `origin`.

        A search is spread over batches, `effort` starts in each, so that none of them is slow.
        """
        limits = self._limits
        if self._static:
            return plan
        held = limits.fixed if np.count_nonzero(active) == active.size else limits.fixed | ~active.any(axis=0)
        if origin is not plan.positions:
            origin = np.where(limits.fixed[:, None], plan.positions, origin)
        still = held if held is limits.fixed else held & ~limits.in_the_way(origin, duration)
        freedom = limits.freedom(origin, still, duration)
        move = _Move(self._search.landscape(frame, active), freedom, held, duration, effort)
        if plan.journey is not None:
            return self._travel(plan, plan.journey, move)
        plan = self._follow(plan, move, self._dragged(move))
        starts_left = plan.starts_left or _STARTS_PER_SEARCH * (plan.value < plan.peak + _FADED)
        if not starts_left or not effort:
            return plan
        for _ in range(min(starts_left, effort)):
            plan = self._try_start(plan, move)
        return replace(plan, peak=plan.value, starts_left=max(0, starts_left - effort))

    def _follow(self, plan: Plan, move: _Move, landscape: Landscape) -> Plan:
        """Climb from where the last velocity leads, with the curvature learnt in earlier batches."""
        origin, curvature = move.freedom.origin, plan.curvature.copy()
        starts = np.array([origin + move.duration * plan.velocity, origin])
        if move.held is not self._limits.fixed:  # A dead sensor that has made way must not coast on.
            starts[0, move.held] = origin[move.held]
        evaluations = _FOLLOW_EVALUATIONS * (1 if move.effort == 1 else 3)
        best, value, _ = self._search.climb(
            starts, landscape, move.freedom, evaluations, curvature, plan.value - _EXPECTED_FALL
        )
        velocity = (best - origin) / move.duration if move.duration > 1e-100 else plan.velocity
        positions, peak = self._grid.wrap(best), max(plan.peak, value)
        return Plan(positions, velocity, curvature, peak, value, plan.starts_left, plan.draws, plan.journey)

    def _try_start(self, plan: Plan, move: _Move) -> Plan:
        """If a fresh start leads higher, jump there, or else set out for it."""
        search, origin, value = self._search, move.freedom.origin, plan.value
        start = search.sites.draw(move.landscape.modes, plan.positions, move.held, plan.draws)
        plan = replace(plan, draws=plan.draws + 1)
        found, promise, _ = search.settle(start, move.held, move.landscape, SEARCH_EVALUATIONS)
        if not promise > value + WORTH_A_JUMP:
            return plan
        target = search.sites.match(origin, found, move.held)
        moved, reached, shortfall = search.climb(
            target[None], self._dragged(move), move.freedom, _FOLLOW_EVALUATIONS
        )
        if shortfall == 0 and reached > value + WORTH_A_JUMP:
            return Plan.at_rest(self._grid.wrap(moved), reached, plan.draws)
        if self._limits.max_speed is not None:
            gain = promise - value
            pull = gain / (float(np.square(target - origin).sum()) + search.length**2)
            journey = Journey(self._grid.wrap(found), pull, value - max(_LEAST_DIP, 1.5 * gain))
            plan = replace(plan, journey=journey)
        return plan

    def _travel(self, plan: Plan, journey: Journey, move: _Move) -> Plan:
        """Draw the sensors to a better maximum by a spring that tightens only when they stall.

        So they cross by a high pass. The straight way there can lead through beta = 0.
        """
        search, origin = self._search, move.freedom.origin
        goal = np.where(move.held[:, None], origin, journey.goal)
        goal, promise, _ = search.settle(goal, move.held, move.landscape, _FOLLOW_EVALUATIONS)
        goal = search.sites.match(origin, goal, move.held)
        drawn = self._follow(plan, move, self._dragged(move)._replace(pull=journey.pull, goal=goal))
        before, after = (
            float(np.linalg.norm(self._grid.displacement(at, goal))) for at in (origin, drawn.positions)
        )
        value = drawn.value + journey.pull * after**2
        barred = journey.pull * search.length**2 > 100
        if barred or not journey.floor < value < promise - WORTH_A_JUMP / 2:
            ended = self._follow(plan, move, self._dragged(move))
            return replace(ended, peak=ended.value, journey=None)
        stalled = before - after < 0.3 * move.freedom.reach.max()
        pull = journey.pull * (1.1**move.effort if stalled else 1.0)
        return replace(drawn, journey=Journey(self._grid.wrap(goal), pull, journey.floor))

    def _dragged(self, move: _Move) -> Landscape:
        if self._limits.penalty == 0 or move.duration == 0:
            return move.landscape
        drag = self._limits.penalty / 2 / move.duration / move.duration
        return move.landscape._replace(drag=min(drag, 1e100))
