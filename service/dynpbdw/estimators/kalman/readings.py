"""A batch's readings beside what each member predicts for them."""

from typing import NamedTuple

import numpy as np

from dynpbdw._arrays import Array
from dynpbdw.estimators.base import Observation
from dynpbdw.estimators.kalman.square_root import Innovations
from dynpbdw.sensing.sensors import interpolation_errors, read


class MemberReadings(NamedTuple):
    """One entry, or row, for each reading."""

    values: Array
    #: Its standard deviation, with the error of interpolating the field.
    noise: Array
    #: Shape `(readings, members)`.
    predicted: Array
    #: The indices of its quantity, its position in the `Observation`, and its sensor.
    quantities: Array
    positions: Array
    sensors: Array

    @classmethod
    def of(cls, seen: Observation, on_grid: Array, assumed: Array) -> "MemberReadings":
        """The new readings of `seen`. `on_grid` holds the members' quantities, `(members, nodes, ...)`.

        `assumed` is the noise of each quantity, for where the spec states none.
        """
        stencils, where = seen.matrices.stencils, np.nonzero(seen.new)
        noise = np.where(seen.noise[where] > 0, seen.noise[where], assumed[where[0]])
        # A few members give the size of the interpolation's error well enough.
        noise = np.sqrt(noise**2 + np.square(interpolation_errors(stencils, on_grid[:8])[where]).mean(axis=1))
        return cls(
            seen.values[where],
            noise,
            read(stencils, on_grid)[where],
            where[0],
            where[1],
            seen.sensors[where[1]],
        )

    def only(self, kept: Array) -> "MemberReadings":
        """The `kept` ones."""
        return MemberReadings(*(column[kept] for column in self))

    def innovations(self, taper: Array, exempt: Array) -> Innovations:
        """Against the members' mean, with this `taper` between them."""
        return Innovations.of(self.values, self.predicted, self.noise, taper, exempt)
