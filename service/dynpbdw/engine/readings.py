"""Checking a batch against its session, and turning it into arrays and model times."""

import math
from typing import NamedTuple

import numpy as np

from dynpbdw._arrays import Array
from dynpbdw.engine.components import Components
from dynpbdw.engine.state import Instant, State
from dynpbdw.errors import InvalidMessageError, StaleTimeError, TimeGapError, TooLargeError
from dynpbdw.messages.clock import Timestamp, later, seconds_between
from dynpbdw.messages.types import Batch
from dynpbdw.messages.validation import unknown
from dynpbdw.specs.feasibility import misplaced
from dynpbdw.specs.limits import Limits

#: After this many instants in a row without it, placement stops counting on a reading. With readings lost at
#: random one time in five, a live one is given up once in 3,000 instants.
_PRESUMED_DEAD = 5


class Readings(NamedTuple):
    """A batch that has been checked, in arrays and model times."""

    #: The batch, joined to the earlier ones of the same time.
    instant: Instant
    #: Of this batch's sensors: as reported, or else as planned.
    positions: Array
    next_stamp: Timestamp
    next_time: float
    #: `State.silences` after this batch.
    silences: Array

    @property
    def time(self) -> float:
        """The model time of the batch."""
        return self.instant.time

    @property
    def expected(self) -> Array:
        """Which `(field, sensor)` readings placement may count on in the next batch."""
        return self.silences < _PRESUMED_DEAD


def check_batch(batch: Batch, state: State, components: Components, limits: Limits | None) -> Readings:
    """Raise if `batch` cannot follow `state`. With no `limits`, as in a replay, none can refuse it."""
    values, positions = _values(batch, components), _positions(batch, state, components)
    spec, last = components.spec, state.instant
    time = seconds_between(spec.start_time, batch.t) * spec.time_scale
    if last is not None and time < last.time:
        raise StaleTimeError(f"t={batch.t} is before the last batch, t={last.stamp}")
    first, final = components.basis.span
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
        _check_work(batch, state, components, limits, time, next_time)
    instant = _joined(last, Instant(batch.t, time, positions, values))
    present = ~np.isnan(values)
    # An empty batch says nothing about any one sensor.
    silences = np.where(present, 0, state.silences + (present.any() and not instant.newest))
    return Readings(instant, positions, next_stamp, next_time, silences)


def _joined(last: Instant | None, new: Instant) -> Instant:
    if last is None or last.time != new.time:
        return new
    kept = last.reporting
    positions = np.vstack([last.positions[kept], new.positions])
    values = np.hstack([last.values[:, kept], new.values])
    return Instant(new.stamp, new.time, positions, values, int(np.count_nonzero(kept)))


def _check_work(
    batch: Batch, state: State, components: Components, limits: Limits, time: float, next_time: float
) -> None:
    allowed = math.floor(limits.max_work / components.work_per_step)
    for key, stamp, target in (("t", batch.t, time), ("next_t", batch.next_t, next_time)):
        if stamp is not None and (steps := components.basis.steps_between(state.cursor, target)) > allowed:
            raise TimeGapError(
                f"{key}={stamp} is {steps:.3g} basis steps ahead, and the limit max_work={limits.max_work:g} "
                f"allows {allowed} per batch. If timestamps are clock times, set start_time (now "
                f"{components.spec.start_time}) and time_scale; else bridge the gap with empty batches"
            )
    last = state.instant
    total = int(last.reporting.sum()) + components.spec.sensors.count if last and last.time == time else 0
    if total > limits.max_sensors_per_instant:
        raise TooLargeError(
            f"batches at t={batch.t} add up to {total} sensors, past the limit "
            f"max_sensors_per_instant={limits.max_sensors_per_instant}; advance t"
        )


def _values(batch: Batch, components: Components) -> Array:
    count = components.spec.sensors.count
    for name, row in batch.values.items():
        if name not in components.fields:
            raise InvalidMessageError(f"values: {unknown(name, list(components.fields), 'field')}")
        if row is not None and len(row) != count:
            raise InvalidMessageError(
                f"values.{name}: expected {count} readings, one per sensor (null if missing), got {len(row)}"
            )
    return np.array([batch.values.get(name) or [None] * count for name in components.fields], dtype=float)


def _positions(batch: Batch, state: State, components: Components) -> Array:
    if batch.positions is None:
        return state.next.positions
    count = components.spec.sensors.count
    if len(batch.positions) != count:
        raise InvalidMessageError(f"positions: expected {count}, one per sensor, got {len(batch.positions)}")
    if problem := misplaced(batch.positions, components.grid):
        raise InvalidMessageError(problem)
    return np.array(batch.positions)
