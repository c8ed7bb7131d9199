"""An ensemble in low-rank form."""

from dataclasses import dataclass, field

import numpy as np
from scipy.linalg.blas import dnrm2

from dynpbdw._arrays import Array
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
        mixing, strengths, rotation = np.linalg.svd(self.coefficients, full_matrices=False)
        return LowRank(
            mixing * strengths, rotation @ self.modes, self.velocity @ rotation.conj().T, self.drift
        )

    def leading(self, rank: int) -> "LowRank":
        coefficients, velocity = self.coefficients[:, :rank].copy(), self.velocity[:, :rank].copy()
        return LowRank(coefficients, self.modes[:rank].copy(), velocity, self.drift)


def norm(values: Array) -> float:
    return float(dnrm2(values.ravel("K").view(float))) if values.size else 0.0
