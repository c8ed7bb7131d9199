"""Dynamical low-rank evolution of the ensemble: the paper's equations for V and C.

The ensemble is `Y = Z U` with orthonormal rows `U`. With complex rows `q + ip` this is the symplectic
evolution, and with real rows the ordinary one. It solves `Y' = F(Y) - N(Y)`, where `N` is the part of the
model's rate that is normal to the matrices of that rank, by the symmetric splitting

    Y_next = truncate(flow(Y - step / 2 * N(Y)))

in which the truncation removes the other half of `N`. That is second order in `N`, which is small, and
fourth order in the rest. Nothing is inverted, so small singular values do no harm.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import qr

from dynpbdw._numerics import Array
from dynpbdw.basis.frame import Frame
from dynpbdw.errors import DivergedError
from dynpbdw.models.ensemble import Ensemble

#: The most modes that `basis.tolerance` makes the basis carry.
MAX_CARRIED_RANK = 40
_NULL_SINGULAR_VALUE = 1e-13


@dataclass(frozen=True, eq=False)
class LowRank:
    """The ensemble `(mixing * strengths) @ modes`, as a singular value decomposition."""

    mixing: Array
    strengths: Array
    modes: Array
    #: What the start left out plus the time integral of |N|, which bounds the error of a neutral flow.
    drift: float

    @property
    def nbytes(self) -> int:
        return self.mixing.nbytes + self.modes.nbytes


class Integrator:
    """Holds no state between steps, so any thread may use it."""

    def __init__(self, ensemble: Ensemble, rank: int, step: float, tolerance: float | None) -> None:
        self.step = step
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
        self._root_cell = float(np.sqrt(weights.max()))
        self._scale = (
            None if all(ensemble.grid.periodic) else np.sqrt(weights / weights.max()).repeat(per_node)
        )

    def start(self) -> LowRank:
        with np.errstate(all="ignore"):
            rows = self._scaled(self._full.initial())
            if not np.abs(rows).max() < 1e100:
                raise DivergedError("the initial state is not finite; check model.parameters and the grid")
            mixing, strengths, modes = np.linalg.svd(rows, full_matrices=False)
            rank = self._least_rank
            if self._tolerance is not None:
                needed = int((strengths > _threshold(self._tolerance, mixing, strengths)).sum())
                rank = min(max(rank, needed + 1), self._most_rank)
            held = min(rank, int((strengths > _NULL_SINGULAR_VALUE * strengths[0]).sum()))
            modes = self._complete(rows, modes[:held], rank)
            return _decompose(rows @ modes.conj().T, modes, float(np.linalg.norm(strengths[rank:])))

    def advance(self, state: LowRank, time: float, step: float) -> LowRank:
        """From `time` to `time + step`."""
        with np.errstate(all="ignore"):
            mixing, modes = state.mixing, self._disperse(state.modes, step / 2)
            coefficients = mixing * state.strengths
            rows = coefficients @ modes
            rate = self._scaled(self._explicit.rate(self._unscaled(rows)))
            speed = np.linalg.norm(rate.view(float).ravel())
            # An unstable mode that has taken over moves the state by more than its size in one step.
            if not speed < 1e100 or (time > 0 and step * speed > 2 * np.linalg.norm(state.strengths)):
                raise self._diverged(time)

            # rate - N = mixing @ turning + shifting @ modes
            turning = mixing.conj().T @ rate
            along = rate @ modes.conj().T
            shifting = along - mixing @ (mixing.conj().T @ along)
            normal_squared = speed**2 - np.vdot(turning, turning).real - np.vdot(shifting, shifting).real
            left = np.concatenate([coefficients + step / 2 * shifting, step / 2 * mixing], axis=1)
            np.matmul(left, np.concatenate([modes, turning]), out=rows)
            rows = self._scaled(
                self._explicit.advance(self._unscaled(rows), self._unscaled(rate), -step / 2, step)
            )

            # An Euler step predicts the new coefficients well enough for one projection to truncate.
            spanning = _orthonormal(coefficients + step * along).conj().T @ rows
            if not abs(spanning.sum()) < 1e100:
                raise self._diverged(time)
            modes = self._adapt(state, rows, _orthonormal(spanning.T).T)
            drift = state.drift + step * float(np.sqrt(max(normal_squared, 0.0)))
            return _decompose(rows @ modes.conj().T, self._disperse(modes, step / 2), drift)

    def frame(self, state: LowRank, time: float) -> Frame:
        rank, samples = len(state.modes), len(state.mixing)
        modes = self._unscaled(state.modes).view(float) * (1 / self._root_cell)
        coefficients = np.ascontiguousarray(state.mixing * (state.strengths * self._root_cell))
        return Frame(
            time,
            modes.reshape(rank, self._full.grid.size, -1),
            self._full.symplectic,
            coefficients.view(float),
            state.drift * self._root_cell / samples**0.5,
        )

    def _adapt(self, state: LowRank, rows: Array, modes: Array) -> Array:
        """Keep one mode below the tolerance: it collects what the ensemble is about to need."""
        if self._tolerance is None:
            return modes
        threshold, rank = _threshold(self._tolerance, state.mixing, state.strengths), len(modes)
        if state.strengths[-1] > threshold and rank < self._most_rank:
            return _extended(modes, rows, 1)
        if rank > self._least_rank and state.strengths[-2] < threshold / 10:
            return modes[:-1]
        return modes

    def _complete(self, rows: Array, modes: Array, rank: int) -> Array:
        """Fill a start of too low a rank with the directions in which the ensemble is about to move."""
        if len(modes) == rank:
            return modes
        later, ahead = [rows], self._unscaled(rows)
        for _ in range(rank - len(modes)):
            ahead = self._disperse(self._explicit.advance(ahead.copy(), ahead, 0.0, self.step), self.step)
            if not np.abs(ahead).max() < 1e100:
                break
            later.append(self._scaled(ahead))
        return _extended(modes, np.concatenate([later[-1], later[len(later) // 2]]), rank - len(modes))

    def _disperse(self, modes: Array, duration: float) -> Array:
        return modes if self._linear_flow is None else self._linear_flow(modes, duration)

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


def _threshold(tolerance: float, mixing: Array, strengths: Array) -> float:
    """The tolerance is relative to the spread, so that a large constant background does not blunt it."""
    spread = float(np.linalg.norm((mixing - mixing.mean(axis=0)) * strengths))
    return max(tolerance * spread, 100 * _NULL_SINGULAR_VALUE * float(strengths[0]))


def _orthonormal(columns: Array) -> Array:
    return np.asarray(qr(columns, mode="economic", check_finite=False)[0])


def _extended(modes: Array, rows: Array, count: int) -> Array:
    """`modes` and the `count` strongest directions of what they miss of `rows`."""
    missed = rows - (rows @ modes.conj().T) @ modes
    strongest = np.linalg.eigh(missed @ missed.conj().T)[1][:, : -count - 1 : -1]
    return _orthonormal(np.concatenate([modes, strongest.conj().T @ missed]).T).T


def _decompose(coefficients: Array, modes: Array, drift: float) -> LowRank:
    mixing, strengths, rotation = np.linalg.svd(coefficients, full_matrices=False)
    return LowRank(mixing, strengths, rotation @ modes, drift)
