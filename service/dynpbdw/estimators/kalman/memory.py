"""Everything that the filter remembers besides its members."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from dynpbdw._support.arrays import Array, group, unflattened
from dynpbdw.estimators.kalman.adaptation import ErrorSizes
from dynpbdw.estimators.kalman.calibration import Fits
from dynpbdw.estimators.kalman.covariance import Averages
from dynpbdw.estimators.kalman.readings import Readings
from dynpbdw.estimators.kalman.screening import Records
from dynpbdw.estimators.kalman.signatures import Signatures


class Learnt(NamedTuple):
    """What the readings so far have taught one ensemble."""

    averages: Averages
    sizes: ErrorSizes
    records: Records
    fits: Fits
    signatures: Signatures
    #: The mean of the quantities after the last readings, `(nodes, quantities)`, and their model time.
    mean: Array
    time: float
    #: For each quantity, the first forecast's background, and the farthest that it or a reading was from
    #: that.
    levels: Array
    reach: Array
    #: The batches in a row that have fitted.
    calm: int = 0

    @classmethod
    def start(
        cls, members: int, nodes: int, fields: int, unknown: int, reads: Array, tested: bool = False
    ) -> "Learnt":
        """Before any batch, for `unknown` parameters and the channels that `reads` marks.

        Those may be `tested` by their signatures.
        """
        shape = reads.shape
        return cls(
            Averages.start(int(reads.sum()), nodes * fields, unknown),
            ErrorSizes(0.0, np.zeros(shape[0]), np.zeros(members)),
            Records.start(shape),
            Fits.start(shape),
            Signatures.start(nodes, fields, reads & tested),
            np.zeros((nodes, shape[0])),
            math.nan,
            np.zeros(shape[0]),
            np.zeros(shape[0]),
        )

    def with_reach(self, readings: Readings) -> "Learnt":
        """With how far these `readings` are from the background."""
        reach = self.reach.copy()
        np.maximum.at(reach, readings.quantities, np.abs(readings.values - self.levels[readings.quantities]))
        return self._replace(reach=reach)


class KalmanMemory(NamedTuple):
    """That of the members, and that of `Members.fallback` if there is one: see `Hypotheses`."""

    leading: Learnt
    other: Learnt | None = None
    on_trial: bool = False
    refuted: bool = False


def restored(start: Learnt, stored: Mapping[str, Array]) -> KalmanMemory:
    """The memory that a checkpoint has `stored`. What that lacks is as at the `start`."""
    if "learnt_noise" in stored:
        other = group("fallback", stored)
        return KalmanMemory(_from_format_2(start, stored), _from_format_2(start, other) if other else None)
    return unflattened(KalmanMemory(start, start if group("other", stored) else None), stored)


def _from_format_2(start: Learnt, stored: Mapping[str, Array]) -> Learnt:
    """Of that filter's memory only the noise has a meaning here. Its model error comes with the members."""
    return start._replace(sizes=start.sizes._replace(noise=stored["learnt_noise"]), calm=int(stored["calm"]))
