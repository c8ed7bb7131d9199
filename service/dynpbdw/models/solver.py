"""The high-fidelity solver, which plays the truth: the implicit midpoint rule."""

import math

import numpy as np

from dynpbdw._arrays import Array
from dynpbdw.errors import DivergedError
from dynpbdw.models.ensemble import Ensemble

NONLINEAR_TOLERANCE = 1e-10
_MAX_ITERATIONS = 40
_MAX_HALVINGS = 12


class MidpointSolver:
    """Advances every sample of an ensemble with steps of at most `step`."""

    def __init__(self, ensemble: Ensemble, step: float) -> None:
        self.ensemble, self.step, self.time = ensemble, step, 0.0
        self.rows = ensemble.initial()
        self._smallest_step = step / 2**_MAX_HALVINGS
        self._slope = self._earlier_slope = ensemble.rate(self.rows)
        self._scale = max(1.0, float(np.abs(self.rows).max()))

    def advance(self, time: float) -> Array:
        """The states at `time`, of shape `(samples, fields, *points)`."""
        while time - self.time > 1e-12 * max(1.0, time):
            step = (time - self.time) / max(1, math.ceil((time - self.time) / self.step - 1e-6))
            if self._try(step):
                self.time += step
                continue
            # Fixed-point iteration contracts only where the step resolves the fastest frequency.
            self.step /= 2
            if self.step < self._smallest_step:
                raise DivergedError(
                    f"the truth blew up at model time {self.time:.6g}; check the model and its parameters"
                )
        return self.ensemble.to_fields(self.rows)

    def _try(self, step: float) -> bool:
        slope = 2 * self._slope - self._earlier_slope
        with np.errstate(all="ignore"):
            for _ in range(_MAX_ITERATIONS):
                guess, slope = slope, self.ensemble.rate(self.rows + step / 2 * slope)
                change = np.subtract(slope, guess, out=guess).view(float)
                if step * max(change.max(), -change.min()) <= NONLINEAR_TOLERANCE * self._scale:
                    self.rows = self.rows + step * slope
                    self._earlier_slope, self._slope = self._slope, slope
                    return True
        return False
