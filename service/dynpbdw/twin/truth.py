"""The high-fidelity truth and its measurement. None of it reaches a server."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dynpbdw._arrays import Array
from dynpbdw.errors import InvalidSpecError
from dynpbdw.grid import Grid
from dynpbdw.messages.validation import unknown
from dynpbdw.models.base import Model
from dynpbdw.models.fused import ensemble_of
from dynpbdw.models.solver import MidpointSolver
from dynpbdw.sensing.sensors import Sensors
from dynpbdw.specs.presets import PRESETS

#: The paper's time step, which is a tenth of the presets' `basis.step`.
_STEP = 0.001


class Truth:
    """The solutions of a resolved spec's model for each row of `theta`."""

    def __init__(self, spec: Mapping[str, Any], model: Model, theta: Array) -> None:
        self.grid, self.theta = Grid(**spec["grid"]), theta
        self._ensemble = ensemble_of(model, self.grid, theta)
        step = spec["basis"]["step"]
        self._solver = MidpointSolver(self._ensemble, max(step / 10, min(step, _STEP)))
        self._sensors = Sensors(self.grid, spec["sensors"]["width"])
        #: Shape `(samples, fields, *points)`.
        self.states = self._solver.advance(0.0)

    def advance(self, time: float) -> None:
        self.states = self._solver.advance(time)

    def read(self, positions: Array) -> Array:
        """Shape `(samples, fields, sensors)`."""
        return self._sensors.read(self.states, self.grid.wrap(np.array(positions, dtype=float)))

    def hamiltonian(self, states: Array) -> Array:
        return self._ensemble.hamiltonian(self._ensemble.to_rows(states))


def hidden_parameters(spec: Mapping[str, Any], chosen: Mapping[str, float], seed: int) -> dict[str, float]:
    """A draw from the spec's ranges, except for those `chosen`, which may lie outside them."""
    random, ranges = np.random.default_rng(seed), spec["model"].get("parameters", {})
    for name in chosen:
        if name not in ranges:
            raise InvalidSpecError(f"--truth: {unknown(name, list(ranges), 'parameter')}")
    drawn = {name: float(random.uniform(*np.broadcast_to(value, 2))) for name, value in ranges.items()}
    return drawn | dict(chosen)


def duration(spec: Mapping[str, Any], until: float | None) -> float:
    if until is not None:
        return until
    return PRESETS[spec["preset"]].duration if spec["preset"] in PRESETS else 10.0
