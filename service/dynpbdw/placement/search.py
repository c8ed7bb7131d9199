"""The objective of one session's sensors, and local searches on it."""

import math

import numpy as np

from dynpbdw._arrays import Array
from dynpbdw.basis.frame import Frame
from dynpbdw.placement.ascent import Landscape, climb
from dynpbdw.placement.draws import Sites
from dynpbdw.placement.limits import MotionLimits
from dynpbdw.placement.projection import Freedom
from dynpbdw.sensing.sensors import Sensors

#: In shares of A's diagonal. Without it, sensors pair up to imitate a derivative, which noise ruins.
_RIDGE = 0.05
_NOISY_RIDGE = 0.25
_TOLERANCE = 1e-3
#: The least gain of the objective, the logarithm of beta squared, for which sensors change places.
WORTH_A_JUMP = 2 * math.log(1.01)
SEARCH_EVALUATIONS = 24


class Search:
    def __init__(self, sensors: Sensors, limits: MotionLimits, dimension: int, noise: Array) -> None:
        grid = sensors.grid
        self.limits, self.sites = limits, Sites(limits, sensors.width)
        #: The longest step of a search.
        self.length = max(3 * sensors.width, float(grid.spacing.max()))
        self._width, self._dimension = sensors.width, dimension
        # A search needs no more than two nodes per width, however fine the grid.
        self._geometry = sensors.geometry(np.maximum(1, sensors.width // grid.spacing))
        # A field that is noisier than another counts for less, by the ratio of their variances.
        relative = np.minimum(noise / noise[noise > 0].min(initial=np.inf), 100)
        self._ridges = sensors.self_overlap * np.maximum(_RIDGE, _NOISY_RIDGE * relative**2)

    def landscape(self, frame: Frame, active: Array | None = None) -> Landscape:
        if active is None:
            active = np.ones((len(self._ridges), len(self.limits.fixed)), bool)
        # With too few readings for all directions, serve the strongest.
        dimension = min(self._dimension, max(1 + frame.symplectic, int(np.count_nonzero(active))))
        modes, no_goal = frame.leading_modes(dimension), self._geometry
        return Landscape(
            modes, frame.symplectic, self._geometry, self._width, active, self._ridges, 0.0, 0.0, no_goal
        )

    def climb(
        self,
        starts: Array,
        landscape: Landscape,
        freedom: Freedom,
        evaluations: int,
        curvature: Array | None = None,
        expected: float = math.inf,
    ) -> tuple[Array, float, float]:
        if curvature is None:
            curvature = np.zeros((starts[0].size,) * 2)
        return climb(
            starts, curvature, (*landscape,), (*freedom,), expected, self.length, _TOLERANCE, evaluations
        )

    def settle(
        self, start: Array, held: Array, landscape: Landscape, evaluations: int
    ) -> tuple[Array, float, float]:
        """The maximum near `start`, wherever the sensors are now."""
        freedom = self.limits.freedom(self.limits.grid.wrap(start), held, None)
        return self.climb(freedom.origin[None], landscape, freedom, evaluations)
