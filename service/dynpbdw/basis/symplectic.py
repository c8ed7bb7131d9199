"""The symplectic basis of a model on which the paper's evolution is stiffer than the model itself.

Write the Jacobian as a part that commutes with `i` plus one that conjugates. For waves in canonical form,
such as `q_t = p, p_t = q_xx`, each part has the size `1 / dx^2`, and only their sum has the wave's
frequency `1 / dx`. Projecting on complex coefficients weakens the second part alone, so the paper's
equation for the basis oscillates at `1 / dx^2`, and explicit steps are unstable on fine grids.

Real coefficients keep the balance. So such a model carries 2n modes with real coefficients, which take as
much memory per sample as n complex ones, and its basis is their best orthosymplectic approximation.
"""

import math

import numpy as np
from scipy.linalg.lapack import zgesvd, zpotrf

from dynpbdw._numerics import Array
from dynpbdw.basis.truncation import truncate
from dynpbdw.models.ensemble import Ensemble

#: Up to this ratio of the two frequencies, a step that is accurate for the model suits the projection too.
_TOLERABLE_RATIO = 3.0
_ITERATIONS = 12


def projection_is_stiff(ensemble: Ensemble) -> bool:
    """Compare the two frequencies by power iteration at one initial state. The step plays no part."""
    single = Ensemble(ensemble.model, ensemble.grid, ensemble.samples[-1:])
    with np.errstate(all="ignore"):
        state = single.initial()
        nudge, rate = 1e-6 * (np.linalg.norm(state) or 1.0), single.rate(state)

        def jacobian(direction: Array) -> Array:
            return np.asarray((single.rate(state + nudge * direction) - rate) / nudge)

        whole = conjugating = np.random.default_rng(0).normal(size=(1, 2 * state.size)).view(complex)
        gains = []
        for _ in range(_ITERATIONS):
            whole, conjugating = whole / np.linalg.norm(whole), conjugating / np.linalg.norm(conjugating)
            whole, conjugating = (
                jacobian(whole),
                (jacobian(conjugating) + 1j * jacobian(1j * conjugating)) / 2,
            )
            gains.append(float(np.linalg.norm(whole)))
        # A wave's gains alternate between its two fields, so two of them make its frequency.
        return bool(np.linalg.norm(conjugating) > _TOLERABLE_RATIO * math.sqrt(gains[-1] * gains[-2]))


def leading_symplectic(coefficients: Array, real_modes: Array, rank: int) -> tuple[Array, Array, float]:
    """The `rank` strongest complex modes of a real factorisation, its coefficients, and what they miss."""
    modes = real_modes.view(complex)
    root = zpotrf(modes @ modes.conj().T + 1e-13 * np.eye(len(modes)), lower=True)[0]
    mixing, strengths, _, _ = zgesvd(coefficients @ root, full_matrices=False)
    # The square root is good enough to choose directions; the modes are made from the data itself.
    weights = np.ascontiguousarray(mixing[:, :rank].T @ coefficients)
    overlaps, leading, _ = truncate(modes, weights, modes[:rank])
    return coefficients @ overlaps, leading, math.hypot(*strengths[rank:])
