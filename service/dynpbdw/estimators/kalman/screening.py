"""Quality control: which readings the filter leaves out, by cross-validation against the others."""

import math
from typing import NamedTuple

import numpy as np

from dynpbdw._arrays import Array
from dynpbdw.estimators.base import Memory
from dynpbdw.estimators.kalman.readings import MemberReadings
from dynpbdw.estimators.kalman.square_root import Innovations
from dynpbdw.estimators.sensor_scores import standing_out, updated_scores, usual_score

#: In standard deviations. Noise passes it once in two million readings.
_SPIKE = 5.0
#: A sensor whose score is this many times the usual one, so three standard deviations off, is left out.
_SUSPECT = 9.0
#: A reading is stuck if it has repeated exactly this many times, and the forecast has left it by this many
#: times its noise. A coarsely rounded reading of still water repeats too, but the forecast stays with it.
_STUCK_REPEATS = 3
_STUCK_MISS = 2.0


class Screening(NamedTuple):
    """The verdict on one batch."""

    #: For each reading, whether it is used.
    kept: Array
    memory: Memory


def start(shape: tuple[int, ...]) -> Memory:
    """The memory before any batch, for readings of shape `(quantities, sensors)`."""
    return {
        "scores": np.zeros(shape[1]),
        "last_values": np.full(shape, np.nan),
        "repeats": np.zeros(shape, int),
        "stuck": np.zeros(shape, bool),
    }


def suspects(memory: Memory) -> Array:
    """For each `(quantity, sensor)`, whether its next reading will be left out."""
    return np.asarray(memory["stuck"] | standing_out(memory["scores"], _SUSPECT))


def screen(memory: Memory, innovations: Innovations, readings: MemberReadings) -> Screening:
    """Leave out stuck readings, sensors that have long been at odds, and a few spikes if the rest then fit.

    If many miss, the fault is not theirs.
    """
    sensors, values, which = readings.sensors, readings.values, (readings.quantities, readings.sensors)
    repeated = values == memory["last_values"][which]
    last_values, repeats, stuck = (memory[name].copy() for name in ("last_values", "repeats", "stuck"))
    last_values[which], repeats[which] = values, repeated * (repeats[which] + 1)
    stuck[which] = (repeats[which] >= _STUCK_REPEATS) & (
        stuck[which] | (np.abs(innovations.misses) > _STUCK_MISS)
    )
    trusted = ~suspects({**memory, "stuck": stuck})[which]

    kept, count = trusted.copy(), len(set(sensors[trusted].tolist()))
    limit = _SPIKE * math.sqrt(usual_score(memory["scores"]))
    # Of two sensors that disagree, either may be right.
    for left in range(max(count // 4, int(count > 2)), -1, -1):
        standard = np.abs(innovations.only(kept).cross_validated)
        if standard.max(initial=0.0) < limit:
            break
        kept = kept & (sensors != sensors[kept][standard.argmax()]) if left else trusted

    standard = _given(innovations, kept)
    scores = updated_scores(memory["scores"], sensors, standard)
    return Screening(kept, {"scores": scores, "last_values": last_values, "repeats": repeats, "stuck": stuck})


def _given(innovations: Innovations, kept: Array) -> Array:
    """Each reading's miss in standard deviations, given the `kept` ones besides itself."""
    used, standard = innovations.only(kept), np.empty(len(kept))
    standard[kept] = used.cross_validated
    if not kept.all():
        covariance, own = (
            innovations.covariance[np.ix_(~kept, kept)],
            innovations.covariance.diagonal()[~kept],
        )
        variances = 1 + own - np.vecdot(covariance @ used.precision, covariance)
        standard[~kept] = (innovations.misses[~kept] - covariance @ used.weighted) / np.sqrt(
            np.maximum(variances, 1)
        )
    return standard
