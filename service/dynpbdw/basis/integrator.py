"""Dynamical low-rank evolution of the ensemble: the paper's equations for V and C.

The ensemble is `Y = Z U` with orthonormal rows `U`. With complex rows `q + ip` this is the symplectic
evolution, and with real rows the ordinary one. It solves `Y' = F(Y) - N(Y)`, where `N` is the part of the
model's rate that is normal to the matrices of that rank. Steps come in pairs:

    X = flow(Y0),   Y1 = truncate(X),   Y2 = truncate(flow(2 Y1 - X))

`X - Y1` is `step * N`, so the reflection takes `2 step * N` off at the middle of the pair: a midpoint rule.
That is second order in `N`, which is small, and fourth order in the rest; truncating after every step would
be first order. Nothing is inverted, so small singular values do no harm.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.linalg import get_blas_funcs, get_lapack_funcs
from scipy.linalg.blas import dnrm2

from dynpbdw._numerics import Array
from dynpbdw.basis.frame import Frame
from dynpbdw.basis.symplectic import leading_symplectic, projection_is_stiff
from dynpbdw.basis.truncation import NEGLIGIBLE, reflect, truncate
from dynpbdw.errors import DivergedError
from dynpbdw.models.ensemble import Ensemble

#: The most modes that `basis.tolerance` makes the basis carry.
MAX_CARRIED_RANK = 40
_STEPS_PER_CHECK = 16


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


class Integrator:
    """Holds no state between steps, so any thread may use it."""

    def __init__(self, ensemble: Ensemble, rank: int, step: float, tolerance: float | None) -> None:
        self.step = step
        self._symplectic, self._frame_rank = ensemble.symplectic, rank if tolerance is None else None
        if ensemble.symplectic and projection_is_stiff(ensemble):
            ensemble, rank = ensemble.as_real(), min(2 * rank, len(ensemble.samples))
        self._full = ensemble
        split = ensemble.split(step)
        self._explicit = split[0] if split else ensemble
        self._linear_flow = split[1] if split else None
        self._least_rank, self._tolerance = rank, tolerance
        fields, samples, *_ = ensemble.shape
        per_node = 1 if ensemble.symplectic else fields
        self._most_rank = max(rank, min(MAX_CARRIED_RANK, samples, ensemble.grid.size * per_node))
        # Rows are scaled so that their dot product is the L2 product, up to the volume of a whole cell.
        weights = ensemble.grid.weights.ravel()
        self._root_cell = math.sqrt(weights.max())
        self._scale = (
            None if all(ensemble.grid.periodic) else np.sqrt(weights / weights.max()).repeat(per_node)
        )
        self._to_nodal = 1 / self._root_cell if self._scale is None else weights[:, None] ** -0.5
        # Unlike NumPy's, these keep the GIL: for work this small, winning it back would take longer.
        number = complex if ensemble.symplectic else float
        self._svd, self._product = (
            get_lapack_funcs("gesvd", dtype=number),
            get_blas_funcs("gemm", dtype=number),
        )

    def start(self) -> LowRank:
        with np.errstate(all="ignore"):
            rows = self._scaled(self._full.initial())
            if not np.abs(rows).max() < 1e100:
                raise DivergedError("the initial state is not finite; check model.parameters and the grid")
            mixing, strengths, modes = np.linalg.svd(rows, full_matrices=False)
            rank = self._least_rank
            if self._tolerance is not None:
                needed = int((strengths > _threshold(self._tolerance, mixing * strengths)).sum())
                rank = min(max(rank, needed + 1), self._most_rank)
            held = min(rank, int((strengths > 10 * NEGLIGIBLE * strengths[0]).sum()))
            modes = self._complete(rows, modes[:held], rank)
            coefficients, velocity = rows @ modes.conj().T, self._rate(rows) @ modes.conj().T
            if not _norm(velocity) < 1e100:
                raise self._diverged(0.0)
            return self._sorted(LowRank(coefficients, modes, velocity, _norm(strengths[rank:])))

    def advance(self, state: LowRank, index: int) -> LowRank:
        """From lattice time `index * step` to the next."""
        if state.following:
            return state.following
        time, half = index * self.step, self.step / 2
        with np.errstate(all="ignore"):
            if index % _STEPS_PER_CHECK == 0 and index:
                self._check_resolved(state, time)
            if self._linear_flow is None:
                middle, end = self._pair(state, time, self.step)
                return LowRank(middle.coefficients, middle.modes, middle.velocity, middle.drift, end)
            # Strang splitting. The linear flow keeps the rank, so it acts on the modes alone.
            return self._dispersed(self._pair(self._dispersed(state, half), time, half)[1], half)

    def side_step(self, state: LowRank, index: int, duration: float) -> LowRank:
        """From lattice time `index * step` on, by less than a step. Its error is not carried further."""
        with np.errstate(all="ignore"):
            state = self._dispersed(state, duration / 2)
            stepped = self._step(state, state.coefficients @ state.modes, index * self.step, duration)[0]
            return self._dispersed(self._sorted(stepped), duration / 2)

    def frame(self, state: LowRank) -> Frame:
        if not state.frames:
            coefficients, modes, missed = state.coefficients, state.modes, 0.0
            if self._symplectic and not self._full.symplectic:
                rank = self._frame_rank or min(len(modes), self._full.grid.size)
                coefficients, modes, missed = leading_symplectic(coefficients, modes, rank)
            nodal = modes.view(float).reshape(len(modes), self._full.grid.size, -1) * self._to_nodal
            error = (state.drift + missed) * self._root_cell / math.sqrt(len(coefficients))
            state.frames.append(
                Frame(nodal, self._symplectic, coefficients.view(float) * self._root_cell, error)
            )
        return state.frames[0]

    def _pair(self, state: LowRank, time: float, step: float) -> tuple[LowRank, LowRank]:
        middle, rows = self._step(state, state.coefficients @ state.modes, time, step)
        middle = self._sorted(self._adapt(state, middle, rows))
        drift = state.drift + 2 * reflect(rows, middle.coefficients, middle.modes)
        end = self._sorted(self._step(middle, rows, time + step, step)[0])
        return middle, LowRank(end.coefficients, end.modes, end.velocity, drift)

    def _step(self, state: LowRank, rows: Array, time: float, step: float) -> tuple[LowRank, Array]:
        """The flow of `rows`, which lie near `state`: truncated, and in full."""
        old = state.coefficients
        rows = self._scaled(self._explicit.advance(self._unscaled(rows), step))
        coefficients, modes, overlap = truncate(rows, (old + step * state.velocity).T.copy(), state.modes)
        size = _norm(coefficients)
        # A state that starts from nothing may well multiply in its first steps.
        if not size < 1e100 or size > 10 * _norm(old + step * state.velocity) > 0 < time:
            raise self._diverged(time)
        velocity = (coefficients - self._product(1.0, old, overlap)) / step
        return LowRank(coefficients, modes, velocity, state.drift), rows

    def _check_resolved(self, state: LowRank, time: float) -> None:
        """An unstable mode that has taken over would move the state by more than its size in one step."""
        if not self.step * _norm(self._rate(state.coefficients @ state.modes)) <= 2 * _norm(
            state.coefficients
        ):
            raise self._diverged(time)

    def _sorted(self, state: LowRank) -> LowRank:
        """The same ensemble on its singular directions."""
        mixing, strengths, rotation, _ = self._svd(state.coefficients, full_matrices=False)
        coefficients = np.multiply(mixing, strengths, order="C")
        modes = self._product(1.0, state.modes.T, rotation.T).T
        velocity = self._product(1.0, rotation.conj(), state.velocity.T).T
        return LowRank(coefficients, modes, velocity, state.drift)

    def _adapt(self, before: LowRank, state: LowRank, rows: Array) -> LowRank:
        """Keep one mode below the tolerance: it collects what the ensemble is about to need."""
        if self._tolerance is None:
            return state
        threshold, rank = _threshold(self._tolerance, before.coefficients), len(state.modes)
        strengths = np.linalg.norm(before.coefficients[:, -2:], axis=0)
        if strengths[-1] > threshold and rank < self._most_rank:
            mode = _strongest_missed(state.modes, rows, 1)
            gained = rows @ mode.conj().T
            coefficients, velocity = (
                np.hstack([state.coefficients, gained]),
                np.hstack([state.velocity, 0 * gained]),
            )
            return LowRank(coefficients, np.vstack([state.modes, mode]), velocity, state.drift)
        if rank > self._least_rank and strengths[0] < threshold / 10:
            return LowRank(state.coefficients[:, :-1], state.modes[:-1], state.velocity[:, :-1], state.drift)
        return state

    def _complete(self, rows: Array, modes: Array, rank: int) -> Array:
        """Fill a start of too low a rank with the directions in which the ensemble is about to move."""
        if len(modes) == rank:
            return modes
        later, ahead = [rows], self._unscaled(rows)
        for _ in range(rank - len(modes)):
            ahead = self._explicit.advance(ahead.copy(), self.step)
            if self._linear_flow:
                ahead = self._linear_flow(ahead, self.step)
            if not np.abs(ahead).max() < 1e100:
                break
            later.append(self._scaled(ahead))
        moved = np.vstack([later[-1], later[len(later) // 2]])
        return np.vstack([modes, _strongest_missed(modes, moved, rank - len(modes))])

    def _rate(self, rows: Array) -> Array:
        return self._scaled(self._explicit.rate(self._unscaled(rows)))

    def _dispersed(self, state: LowRank, duration: float) -> LowRank:
        if self._linear_flow is None:
            return state
        return replace(state, modes=self._linear_flow(state.modes, duration))

    def _scaled(self, rows: Array) -> Array:
        return rows if self._scale is None else rows * self._scale

    def _unscaled(self, rows: Array) -> Array:
        return rows if self._scale is None else rows / self._scale

    def _diverged(self, time: float) -> DivergedError:
        return DivergedError(
            f"the model blew up at model time {time:.6g}. Most often basis.step={self.step:g} is unstable "
            f"on this grid: create a session with basis.step={self.step / 4:g} or less, or with fewer "
            "grid.points. If that does not help, check model.parameters"
        )


def _norm(values: Array) -> float:
    return float(dnrm2(values.ravel("K").view(float))) if values.size else 0.0


def _threshold(tolerance: float, coefficients: Array) -> float:
    """The tolerance is relative to the spread, so that a large constant background does not blunt it."""
    spread = _norm(coefficients - coefficients.mean(axis=0))
    return max(tolerance * spread, 1000 * NEGLIGIBLE * _norm(coefficients))


def _strongest_missed(modes: Array, rows: Array, count: int) -> Array:
    """The `count` strongest directions of what `modes` miss of `rows`, orthonormal to them."""
    missed = rows - (rows @ modes.conj().T) @ modes
    strongest = np.linalg.eigh(missed @ missed.conj().T)[1][:, : -count - 1 : -1]
    together = np.linalg.qr(np.vstack([modes, strongest.conj().T @ missed]).T)[0]
    return np.ascontiguousarray(together.T[len(modes) :])
