"""A basis from users' simulations: the leading space of the snapshots, interpolated to each time."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
import scipy

from dynpbdw._support.arrays import Array
from dynpbdw.basis.frame import Frame
from dynpbdw.basis.source import Basis, Poll
from dynpbdw.domains.base import Domain
from dynpbdw.domains.mesh import Mesh
from dynpbdw.records.modes import Record

#: The rank is probed at this many times, for an SVD each. One would not do, as samples often start alike.
_PROBED_TIMES = 9
#: The spline is fitted to this many values at a time, which takes some 20 ms. Fitting a large file at once
#: takes three more copies of it, and holds the GIL for seconds.
_FITTED_VALUES = 2**19


@dataclass(frozen=True, eq=False)
class Snapshots:
    """A user's simulations: every sample's fields at common, increasing `times`."""

    times: Array
    fields: tuple[str, ...]
    #: Shape `(times, samples, *points, fields)`.
    values: Array
    #: Shape `(samples, count)`.
    parameters: Array | None
    #: The machine epsilon of the type in which the file held the values.
    precision: float
    #: True at the nodes that are land, of shape `points`; `values` is 0 there. None if all is water.
    land: Array | None = None
    #: What the fields live on, if not the spec's grid.
    mesh: Mesh | None = None

    @property
    def held_bytes(self) -> int:
        """The memory of the values, and of what is computed from them once for all sessions."""
        return 2 * self.values.nbytes

    @property
    def samples(self) -> int:
        """The number of simulations."""
        return int(self.values.shape[1])

    @property
    def points(self) -> tuple[int, ...]:
        """The number of nodes on each axis."""
        return tuple(self.values.shape[2:-1])

    @property
    def rounding(self) -> float:
        """Singular values below this share of the largest are the file's rounding, or the arithmetic's.

        Rounding errs by at most `precision / sqrt(12)` of a value in RMS. An m by n matrix of such errors has
        the norm `sqrt(m) + sqrt(n)` times that, where the values themselves have about `sqrt(m n)`.
        """
        spread = self.samples**-0.5 + self.values[0, 0].size ** -0.5
        return float(max(1e-13, self.precision / math.sqrt(12) * spread))

    @cached_property
    def spline(self) -> Any:
        """Cubic in time, with one row per sample. Sessions on the same snapshots share it."""
        columns = self.values.reshape(len(self.times), -1)
        coefficients, degree = np.empty_like(columns), min(3, len(self.times) - 1)
        width = max(1, _FITTED_VALUES // len(columns))
        for start in range(0, columns.shape[1], width):
            part = scipy.interpolate.make_interp_spline(
                self.times, columns[:, start : start + width], degree, check_finite=False
            )
            coefficients[:, start : start + width] = part.c
        return scipy.interpolate.BSpline.construct_fast(
            part.t, coefficients.reshape(len(columns), self.samples, -1), degree
        )

    def as_record(self, domain: Domain) -> Record:
        """Its modes in the L2 product of `domain`. Sessions on the same domain share them."""
        if (record := self._records.get(domain)) is None:
            water = self.land is None or ~self.land.ravel()
            values = self.values.reshape(len(self.times), self.samples, domain.size, -1)
            record = self._records[domain] = Record.of(self.times, values, domain, water)
        return record

    @cached_property
    def _records(self) -> WeakValueDictionary[Domain, Record]:
        return WeakValueDictionary()

    def local_polynomial(self, time: float) -> Array:
        """The local polynomial of degree five, whose distance from the spline estimates the spline's error.

        With four times or fewer that would be the spline itself, so one is left out.
        """
        times = self.times
        count = min(6, len(times)) if len(times) > 4 else max(2, len(times) - 1)
        first = min(max(0, int(np.searchsorted(times, time)) - count // 2), len(times) - count)
        near = times[first : first + count].tolist()
        weights = [
            math.prod((time - other) / (own - other) for other in near if other != own) for own in near
        ]
        return np.asarray(weights @ self.values[first : first + count].reshape(count, -1)).reshape(
            self.samples, -1
        )

    @cached_property
    def rank(self) -> int:
        """The most directions that the data holds at any of a few times spread over it."""
        probed = np.unique(np.linspace(0, len(self.times) - 1, _PROBED_TIMES).round().astype(int))
        rows = (self.values[index].reshape(self.samples, -1) for index in probed)
        return max(int(np.linalg.matrix_rank(row, rtol=self.rounding)) for row in rows)


class SnapshotBasis(Basis[None]):
    """The `Basis` of snapshots: their proper orthogonal decomposition (POD) at each time."""

    def __init__(self, snapshots: Snapshots, domain: Domain) -> None:
        self.span = float(snapshots.times[0]), float(snapshots.times[-1])
        self._snapshots, self._nodes = snapshots, domain.size
        self._root_weights = np.sqrt(domain.weights.ravel()).repeat(len(snapshots.fields))

    def start(self) -> None:
        """Every time is reached directly, so the cursor is None."""
        return

    def steps_between(self, cursor: None, time: float) -> int:
        """No time takes any steps."""
        return 0

    def seek(self, cursor: None, time: float, poll: Poll) -> tuple[None, Frame]:
        """V(time), from the SVD of the interpolated snapshots. It holds every direction above rounding."""
        poll()
        time = min(max(time, self.span[0]), self.span[1])
        rows = self._snapshots.spline(time) * self._root_weights
        difference = rows - self._snapshots.local_polynomial(time) * self._root_weights
        columns, strengths, mixing = np.linalg.svd(rows.T, full_matrices=False)
        rank = max(1, int((strengths > self._snapshots.rounding * strengths[0]).sum()))
        modes = np.ascontiguousarray(columns.T[:rank] / self._root_weights).reshape(rank, self._nodes, -1)
        coefficients = np.ascontiguousarray(mixing[:rank].T * strengths[:rank])
        return None, Frame(
            modes, False, coefficients, float(np.linalg.norm(difference)) / math.sqrt(len(rows))
        )

    def dump(self, cursor: None) -> dict[str, Array]:
        """There is nothing to store."""
        return {}

    def load(self, arrays: Mapping[str, Array]) -> None:
        """There is nothing to restore."""
        return
