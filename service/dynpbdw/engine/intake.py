"""Checking a batch against its session, and turning it into arrays and model times."""

import math
from typing import NamedTuple

import numpy as np

from dynpbdw._arrays import Array
from dynpbdw.engine.parts import Parts
from dynpbdw.engine.state import State
from dynpbdw.errors import InvalidMessageError, StaleTimeError, TimeGapError, TooLargeError
from dynpbdw.messages.clock import Timestamp, later, seconds_between
from dynpbdw.messages.types import Batch
from dynpbdw.messages.validation import unknown
from dynpbdw.specs.feasibility import misplaced
from dynpbdw.specs.limits import Limits


class Intake(NamedTuple):
    time: float
    next_stamp: Timestamp
    next_time: float
    #: As reported, or else as planned.
    positions: Array
    #: NaN where missing.
    values: Array
    complete: bool


def take_in(batch: Batch, state: State, parts: Parts, limits: Limits | None) -> Intake:
    """With no `limits`, as in the replay of stored batches, none can refuse the batch."""
    values, positions = _values(batch, parts), _positions(batch, state, parts)
    spec, last = parts.spec, state.instant
    time = seconds_between(spec.start_time, batch.t) * spec.time_scale
    if last is not None and time < last.time:
        raise StaleTimeError(f"t={batch.t} is before the last batch, t={last.stamp}")
    first, final = parts.basis.span
    if time < 0 <= final:
        raise StaleTimeError(f"t={batch.t} is before start_time={spec.start_time}")
    if not first <= time <= final:
        # Timestamps round, so the ends themselves must not be missed by that.
        slack = 1e-6 * min(spec.time_scale, final - first) + 1e-12 * abs(time)
        if not first - slack <= time <= final + slack:
            raise InvalidMessageError(
                f"t={batch.t} is model time {time:.9g}, outside the snapshots, which cover {first:.9g} to "
                f"{final:.9g}; check start_time and time_scale, or upload snapshots that cover it"
            )
    next_stamp = later(batch.t, spec.interval) if batch.next_t is None else batch.next_t
    next_time = seconds_between(spec.start_time, next_stamp) * spec.time_scale
    if next_time < time:
        raise InvalidMessageError(f"next_t: expected t={batch.t} or later, got {next_stamp}")
    if limits is not None:
        _check_work(batch, state, parts, limits, time, next_time)
    complete = all((row := batch.values.get(name)) and None not in row for name in parts.fields)
    return Intake(time, next_stamp, next_time, positions, values, complete)


def _check_work(
    batch: Batch, state: State, parts: Parts, limits: Limits, time: float, next_time: float
) -> None:
    allowed = math.floor(limits.max_work / parts.work_per_step)
    for key, stamp, target in (("t", batch.t, time), ("next_t", batch.next_t, next_time)):
        if stamp is not None and (steps := parts.basis.steps_between(state.cursor, target)) > allowed:
            raise TimeGapError(
                f"{key}={stamp} is {steps:.3g} basis steps ahead, and the limit max_work={limits.max_work:g} "
                f"allows {allowed} per batch. If timestamps are clock times, set start_time (now "
                f"{parts.spec.start_time}) and time_scale; else bridge the gap with empty batches"
            )
    last = state.instant
    total = int(last.heard.sum()) + parts.spec.sensors.count if last and last.time == time else 0
    if total > limits.max_sensors_per_instant:
        raise TooLargeError(
            f"batches at t={batch.t} add up to {total} sensors, past the limit "
            f"max_sensors_per_instant={limits.max_sensors_per_instant}; advance t"
        )


def _values(batch: Batch, parts: Parts) -> Array:
    count = parts.spec.sensors.count
    for name, row in batch.values.items():
        if name not in parts.fields:
            raise InvalidMessageError(f"values: {unknown(name, list(parts.fields), 'field')}")
        if row is not None and len(row) != count:
            raise InvalidMessageError(
                f"values.{name}: expected {count} readings, one per sensor (null if missing), got {len(row)}"
            )
    return np.array([batch.values.get(name) or [None] * count for name in parts.fields], dtype=float)


def _positions(batch: Batch, state: State, parts: Parts) -> Array:
    if batch.positions is None:
        return state.next.positions
    count = parts.spec.sensors.count
    if len(batch.positions) != count:
        raise InvalidMessageError(f"positions: expected {count}, one per sensor, got {len(batch.positions)}")
    if problem := misplaced(batch.positions, parts.grid):
        raise InvalidMessageError(problem)
    return np.array(batch.positions)
