"""Dynamic mode decomposition with delays: a vector autoregression of a record's leading coordinates.

    z(k + 1) = B [z(k), ..., z(k + 1 - delays)] + w,      cov(w) = Q

B is fitted by ridge regression. Q comes from residuals that are left out in blocks, as those of the fit
itself are far too small where B has nearly as many entries as the record has frames.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy

from dynpbdw._support.arrays import Array

#: The length of the blocks that are left out. Neighbouring frames give each other away.
_LEFT_OUT = 5
#: Sums over all time are taken over 2 to the power of this many steps.
_DOUBLINGS = 14


@dataclass(frozen=True, eq=False)
class Autoregression:
    """The state is the last few z, newest first."""

    #: B, `(rank, size)`, and Q, `(rank, rank)`.
    coefficients: Array
    noise: Array
    #: The state's covariance over the record.
    climate: Array

    @property
    def rank(self) -> int:
        """The length of z."""
        return len(self.noise)

    @cached_property
    def transition(self) -> Array:
        """The companion matrix A, which advances the state by one step."""
        return self.advanced(np.eye(len(self.climate)))

    def advanced(self, states: Array) -> Array:
        """`A states`."""
        return np.concatenate([self.coefficients @ states, states[: -self.rank]])

    def forecast(self, mean: Array, covariance: Array, steps: int = 1) -> tuple[Array, Array]:
        """The state's mean and covariance so many `steps` later, with no readings."""
        if steps == 1:
            covariance = self.advanced(self.advanced(covariance).T)
            covariance[: self.rank, : self.rank] += self.noise
            return self.advanced(mean), covariance
        # By repeated squaring, so that any gap takes little time.
        power, noise = self.transition, self._padded_noise()
        while steps:
            if steps % 2:
                mean, covariance = power @ mean, power @ covariance @ power.T + noise
            if steps := steps // 2:
                power, noise = power @ power, power @ noise @ power.T + noise
        return mean, covariance

    def stationary(self, inflation: float) -> "Autoregression":
        """With Q times `inflation`, and damped so far that a far forecast varies no more than the record."""
        rank, inflated = self.rank, replace(self, noise=inflation * self.noise)
        lags, total = 1 + np.arange(len(self.climate)) // rank, self.climate[:rank, :rank].trace()
        if inflated.noise.trace() >= total:
            return Autoregression(0 * self.coefficients, self.climate[:rank, :rank], self.climate)

        def damped(log_rate: float) -> Autoregression:
            return replace(inflated, coefficients=self.coefficients * np.exp(-np.exp(log_rate) * lags))

        def excess(log_rate: float) -> float:
            with np.errstate(all="ignore"):
                far = damped(log_rate).forecast(0 * lags, 0 * self.climate, 2**_DOUBLINGS)[1]
            return float(np.log(np.fmin(abs(far[:rank, :rank].trace()) / total, 1e3) + 1e-300))

        # Even the least damping lets a forecast forget its start within the steps that are summed.
        least, most = np.log(4 * 2.0**-_DOUBLINGS), np.log(50.0)
        return damped(
            least if excess(least) <= 0 else scipy.optimize.brentq(excess, least, most, xtol=0.05) + 0.05
        )

    def with_frames(self, count: int, climate: Array) -> "Autoregression":
        """The same with a state of `count` frames, which has this `climate`."""
        padding = count * self.rank - self.coefficients.shape[1]
        return Autoregression(np.pad(self.coefficients, [(0, 0), (0, padding)]), self.noise, climate)

    def _padded_noise(self) -> Array:
        return np.pad(self.noise, (0, len(self.climate) - self.rank))


def lagged(stretches: Sequence[Array], frames: int) -> Array:
    """Each run of so many `frames` in a stretch as one row, newest first."""
    rows = [
        np.hstack([z[frames - 1 - lag : len(z) - lag] for lag in range(frames)])
        for z in stretches
        if len(z) >= frames
    ]
    return np.vstack(rows) if rows else np.empty((0, frames * stretches[0].shape[1]))


def fitted(stretches: Sequence[Array], delays: int, ridge: float) -> Autoregression:
    """For `stretches` of z, each `(frames, rank)`.

    The `ridge` is relative to the largest squared singular value.
    """
    following, past = np.split(lagged(stretches, delays + 1), [stretches[0].shape[1]], axis=1)
    gram = past.T @ past
    squares, axes = np.linalg.eigh(gram)
    whitening = axes / np.sqrt(np.maximum(squares, 0) + ridge * squares[-1] + 1e-300)
    whitened = past @ whitening
    along = whitened.T @ following
    # A block's residuals, had it been left out, are `(I - hat)^-1` times its residuals in the fit.
    whole = len(past) // _LEFT_OUT * _LEFT_OUT
    rows, residuals = (
        each[:whole].reshape(-1, _LEFT_OUT, each.shape[1])
        for each in (whitened, following - whitened @ along)
    )
    misses = np.linalg.solve(np.eye(_LEFT_OUT) - rows @ rows.swapaxes(1, 2), residuals).reshape(whole, -1)
    return Autoregression((whitening @ along).T, misses.T @ misses / whole, gram / len(past))
