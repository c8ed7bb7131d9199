"""Undoing the corrections of readings that were wrong: a filter with two hypotheses.

A gross misfit means that the truth has changed or that the readings are wrong, and only later batches can
tell which. The filter takes the first view. For the second it keeps the ensemble as it was, which the model
then advances with no readings. Without that, three batches of zeros from a logger lose a wave in 2D for good.
"""

from dataclasses import replace

import numpy as np

from dynpbdw._arrays import group, prefixed
from dynpbdw.basis.full_rank import Members
from dynpbdw.estimators.base import Memory, Observation
from dynpbdw.sensing.quantities import Quantities
from dynpbdw.sensing.sensors import read

#: The fallback is resumed if its misses are under this share of the corrected ensemble's. The sensors must
#: also see this share of the largest difference between the two, or a real pulse would be forgotten as soon
#: as it had left them.
_DECISIVE = 1 / 3
#: It doubles the cost of a forecast, so it is dropped after this many batches in a row that fit: the first
#: number if they have determined the state, and the second in any case.
_KEPT_BATCHES = (10, 100)
#: The group in the filter's memory that holds its memory of that time.
_GROUP = "fallback"


def with_fallback(members: Members, memory: Memory) -> tuple[Members, Memory]:
    """Both with themselves as their fallback, unless they have one."""
    if members.fallback is not None:
        return members, memory
    return replace(members, fallback=members), {**memory, **prefixed(_GROUP, memory)}


def resumed(
    members: Members, memory: Memory, seen: Observation, quantities: Quantities
) -> tuple[Members, Memory]:
    """The forecast and the memory to go on with: the fallback's, if the readings decide for it.

    It stays the fallback even then, as these readings may be wrong too.
    """
    earlier = group(_GROUP, memory)
    if members.fallback is None:
        # If there was one, the members have blown up in the forecast, and it has taken their place.
        return with_fallback(members, earlier) if earlier else (members, memory)
    if not seen.new.any():
        return members, memory
    # Each mean has shape `(nodes, quantities)`. Differences count in units of the noise.
    corrected, uncorrected = (
        quantities.of(each.states, each.time, each.theta).mean(axis=0) for each in (members, members.fallback)
    )
    noise = np.where(seen.noise > 0, seen.noise, earlier["learnt_noise"][:, None])
    weights = seen.new / noise
    predicted = read(seen.matrices.stencils, np.array([corrected, uncorrected]))
    misses = np.linalg.norm((seen.values[..., None] - predicted) * weights[..., None], axis=(0, 1))
    largest = (np.abs(corrected - uncorrected).max(axis=0)[:, None] * weights).max()
    visible = (np.abs(predicted[..., 0] - predicted[..., 1]) * weights).max()
    if misses[1] < _DECISIVE * misses[0] and visible > _DECISIVE * largest:
        return with_fallback(members.fallback, earlier)
    return members, memory


def settled(members: Members, memory: Memory, determined: bool) -> tuple[Members, Memory]:
    """Both without their fallback, once the corrected ensemble has stood the test of the readings."""
    if members.fallback is None or memory["calm"] <= _KEPT_BATCHES[not determined]:
        return members, memory
    return replace(members, fallback=None), {name: memory[name] for name in group(_GROUP, memory)}
