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
from dynpbdw.models.fused import FusedModel, ensemble_of
from dynpbdw.models.registry import BUILT_IN
from dynpbdw.specs.limits import Limits
from dynpbdw.specs.resolve import Catalogue


def compile_kernels() -> None:
    """Run a tiny case of each path."""
    snapshots = Snapshots(np.arange(2.0), ("u",), np.ones((2, 2, 8, 1)).cumsum(axis=1), None, 1e-13)
    context = Context(Catalogue({}, lambda _: snapshots), BasisCache(0), Limits())
    spec = {"model": {"snapshots": ""}, "grid": {"lower": [0], "upper": [8]}}
    for extra in ({}, {"estimator": "bayes", "sensors": {"objective": "variance", "max_speed": 1}}):
        engine, state = Engine.create(spec | extra, context)
        engine.step(state, Batch(t=0.0, values={"u": [0.0] * engine.spec.sensors.count}))
    for model in (model for model in BUILT_IN if isinstance(model, FusedModel)):
        theta = np.array([[np.mean(value) for value in model.parameters.values()]])
        integrator = Integrator(ensemble_of(model, Grid([-8], [8], [16]), theta), 1, 0.01, None)
        integrator.frame(integrator.side_step(integrator.advance(integrator.start(), 0), 1, 0.005))
    # Small grids need neither of these.
    leading_complex(np.ones((1, 1)), np.ones((1, 1), complex), 1)
    for rows in (np.ones((1, 1)), np.ones((1, 1), complex)):
        reflect(rows.copy(), rows, rows)
