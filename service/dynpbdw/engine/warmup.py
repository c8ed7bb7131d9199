"""Compiling every kernel, or loading it from Numba's cache, before the first request needs it."""

import numpy as np

from dynpbdw.basis.cache import BasisCache
from dynpbdw.basis.integrator import Integrator
from dynpbdw.basis.snapshots import Snapshots
from dynpbdw.basis.symplectic import leading_complex
from dynpbdw.basis.truncation import reflect
from dynpbdw.engine.algorithm import Context, Engine
from dynpbdw.grid import Grid
from dynpbdw.messages.types import Batch
from dynpbdw.models.fused import ensemble_of
from dynpbdw.models.registry import BUILT_IN
from dynpbdw.specs.limits import Limits
from dynpbdw.specs.resolve import Catalogue


def compile_kernels() -> None:
    snapshots = Snapshots(np.arange(2.0), ("u",), np.ones((2, 1, 8, 1)), None, 1e-13)
    spec = {"model": {"snapshots": ""}, "grid": {"lower": [0], "upper": [8]}, "estimator": "pbdw-corrected"}
    engine, state = Engine.create(spec, Context(Catalogue({}, lambda _: snapshots), BasisCache(0), Limits()))
    engine.step(state, Batch(t=0.0, values={"u": [0.0] * engine.spec.sensors.count}))
    for model in BUILT_IN:
        theta = np.array([[np.mean(value) for value in model.parameters.values()]])
        integrator = Integrator(ensemble_of(model, Grid([-8], [8], [16]), theta), 1, 0.01, None)
        integrator.frame(integrator.side_step(integrator.advance(integrator.start(), 0), 1, 0.005))
    # Small grids need neither of these.
    leading_complex(np.ones((1, 1)), np.ones((1, 1), complex), 1)
    for rows in (np.ones((1, 1)), np.ones((1, 1), complex)):
        reflect(rows.copy(), rows, rows)
