"""The localised analysis of the ensemble square-root filter (Whitaker and Hamill, 2002).

All is in units of the readings' noise. With S the readings' anomalies over `sqrt(members - 1)` and
`C = taper * (S S^T) + I`, the mean moves by `P H^T C^-1 d`, and the anomalies by `-P H^T (C + C^1/2)^-1 H X`.
What the parameters explain is exempt from the taper: their effect reaches everywhere, and few members
estimate it well. Without a taper this is the ensemble transform Kalman filter with the symmetric square root.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dynpbdw._arrays import Array

#: Members times values that are corrected at a time: few enough to stay in cache, on any grid.
_BLOCK_VALUES = 2**17


@dataclass(frozen=True, eq=False)
class Innovations:
    """The readings against the forecast."""

    #: d: the readings minus their forecast mean.
    misses: Array
    #: S, of shape `(readings, members)`.
    anomalies: Array
    #: The taper between the readings' positions.
    taper: Array
    #: Orthonormal directions in the space of the members, `(members, count)`, along which nothing is tapered.
    exempt: Array

    @classmethod
    def of(cls, values: Array, predicted: Array, noise: Array, taper: Array, exempt: Array) -> "Innovations":
        """For the readings `values`, and each member's `predicted` ones, `(readings, members)`."""
        mean, members = predicted.mean(axis=1), predicted.shape[1]
        anomalies = (predicted - mean[:, None]) / (noise[:, None] * math.sqrt(members - 1))
        return cls((values - mean) / noise, anomalies, taper, exempt)

    def only(self, kept: Array) -> "Innovations":
        """Those of the `kept` readings."""
        if kept.all():
            return self
        return Innovations(
            self.misses[kept], self.anomalies[kept], self.taper[np.ix_(kept, kept)], self.exempt
        )

    @cached_property
    def covariance(self) -> Array:
        """`C - I`."""
        along = self.anomalies @ self.exempt
        untapered = along @ along.T
        return np.asarray(untapered + (self.anomalies @ self.anomalies.T - untapered) * self.taper)

    @cached_property
    def _spectrum(self) -> tuple[Array, Array]:
        values, vectors = np.linalg.eigh(self.covariance)
        return 1 + np.maximum(values, 0), vectors

    def power(self, exponent: float) -> Array:
        """C to the power `exponent`."""
        values, vectors = self._spectrum
        return np.asarray((vectors * values**exponent) @ vectors.T)

    @cached_property
    def precision(self) -> Array:
        """The inverse of C."""
        return self.power(-1)

    @cached_property
    def weighted(self) -> Array:
        """`C^-1 d`, which is also what the analysis leaves of the misses."""
        return np.asarray(self.precision @ self.misses)

    @property
    def chi_squared(self) -> float:
        """`d^T C^-1 d`, whose mean is the number of readings if the spread is right."""
        return float(self.misses @ self.weighted)

    @property
    def cross_validated(self) -> Array:
        """Each reading's miss given all the others, in standard deviations."""
        return np.asarray(self.weighted / np.sqrt(np.diag(self.precision)))

    @cached_property
    def shrinking(self) -> Array:
        """`S^T (C + C^1/2)^-1`, of shape `(members, readings)`."""
        values, vectors = self._spectrum
        return np.asarray(self.anomalies.T @ (vectors / (values + np.sqrt(values))) @ vectors.T)


def corrected(
    states: Array, innovations: Innovations, taper: Array | None = None, rows: Array | None = None
) -> Array:
    """The analysis of `states`, `(members, nodes, fields)`.

    Reading `i` has the taper `taper[rows[i]]`, by node.
    """
    members, nodes, fields = states.shape
    amounts = innovations.weighted / math.sqrt(members - 1) - innovations.shrinking
    # S is split in two: the part that is tapered, and that along the exempt directions.
    exempt, count = innovations.exempt, len(innovations.misses)
    along = innovations.anomalies @ exempt
    directions = np.vstack([innovations.anomalies - along @ exempt.T, exempt.T])
    amounts = np.hstack([amounts, amounts @ along])
    result, block = (
        np.empty((members, nodes * fields)),
        max(1, _BLOCK_VALUES // (fields * max(members, count))),
    )
    for first in range(0, nodes, block):
        part = states[:, first : first + block].reshape(members, -1)
        # S has mean zero only up to rounding, which a large background would magnify.
        covariance = directions @ (part - part[0])
        if taper is not None:
            for field in range(fields):
                covariance[:count, field::fields] *= taper[rows, first : first + block]
        np.add(part, amounts @ covariance, out=result[:, first * fields : (first + block) * fields])
    return result.reshape(states.shape)
