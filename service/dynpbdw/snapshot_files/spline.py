"""Snapshots whose spline in time is fitted a block of nodes at a time."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy.interpolate import BSpline, make_interp_spline

from dynpbdw.basis.snapshots import Snapshots

#: Values to fit at once, which takes some 20 ms.
_BLOCK = 2**19


class BlockwiseSnapshots(Snapshots):
    """Fitting a large file at once takes three more copies of it, and holds the GIL for seconds."""

    @cached_property
    def spline(self) -> Any:
        """The spline of `Snapshots`, with its coefficients as the only copy."""
        columns = self.values.reshape(len(self.times), -1)
        coefficients, degree = np.empty_like(columns), min(3, len(self.times) - 1)
        width = max(1, _BLOCK // len(columns))
        for start in range(0, columns.shape[1], width):
            part = make_interp_spline(
                self.times, columns[:, start : start + width], degree, check_finite=False
            )
            coefficients[:, start : start + width] = part.c
        return BSpline.construct_fast(part.t, coefficients.reshape(len(columns), self.samples, -1), degree)
