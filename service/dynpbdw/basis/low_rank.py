"""An ensemble in low-rank form."""

from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np
from scipy.linalg import get_blas_funcs, get_lapack_funcs
from scipy.linalg.blas import dnrm2

from dynpbdw._numerics import Array
from dynpbdw.basis.frame import Frame


@dataclass(frozen=True, eq=False)
class LowRank:
    """The ensemble `coefficients @ modes`. The columns of `coefficients` are orthogonal, longest first."""

    coefficients: Array
    modes: Array
    #: The rate of `coefficients` over the last step, which predicts the next.
    velocity: Array
    #: What the start left out plus the time integral of |N|, which bounds the error of a neutral flow.
    drift: float
    #: In the middle of a pair of steps: its end.
    following: "LowRank | None" = None
    #: Its frame, once that has been asked for.
    frames: list[Frame] = field(default_factory=list, init=False)

    @property
    def nbytes(self) -> int:
        """With its frame."""
        return 3 * self.coefficients.nbytes + 2 * self.modes.nbytes

    def sorted(self) -> "LowRank":
        """The same ensemble on its singular directions."""
        svd = _routines(self.modes.dtype)[0]
        mixing, strengths, rotation, _ = svd(self.coefficients, full_matrices=False)
        coefficients = np.multiply(mixing, strengths, order="C")
        modes, velocity = product(self.modes.T, rotation.T).T, product(rotation.conj(), self.velocity.T).T
        return LowRank(coefficients, modes, velocity, self.drift)

    def leading(self, rank: int) -> "LowRank":
        coefficients, velocity = self.coefficients[:, :rank].copy(), self.velocity[:, :rank].copy()
        return LowRank(coefficients, self.modes[:rank].copy(), velocity, self.drift)


def norm(values: Array) -> float:
    return float(dnrm2(values.ravel("K").view(float))) if values.size else 0.0


def product(left: Array, right: Array) -> Array:
    return _routines(left.dtype)[1](1.0, left, right)  # type: ignore[no-any-return]


@cache
def _routines(number: np.dtype[Any]) -> tuple[Any, Any]:
    """Unlike NumPy's, these keep the GIL: for work this small, winning it back would take longer."""
    return get_lapack_funcs("gesvd", dtype=number), get_blas_funcs("gemm", dtype=number)
