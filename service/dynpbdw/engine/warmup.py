"""Compiling every kernel, or loading it from Numba's cache, before the first request needs it."""

import numpy as np

from dynpbdw._kernels import in_advance
from dynpbdw.basis.cache import BasisCache
from dynpbdw.basis.symplectic import leading_complex
from dynpbdw.basis.truncation import reflect
from dynpbdw.engine.algorithm import Context, Engine
from dynpbdw.messages.types import Batch
from dynpbdw.models.fused import FusedModel
from dynpbdw.models.registry import BUILT_IN
from dynpbdw.specs.limits import Limits
from dynpbdw.specs.resolve import Catalogue


def compile_kernels() -> None:
    """Run a tiny case of each path, the most needed first. A kernel that a session waits for goes before."""
    with in_advance():
        for model in (model for model in BUILT_IN if isinstance(model, FusedModel)):
            _run(model.name, {})
        _run("transport", {"estimator": "bayes", "sensors": {"objective": "variance", "max_speed": 1}})
        # Small grids need neither of these.
        leading_complex(np.ones((1, 1)), np.ones((1, 1), complex), 1)
        for rows in (np.ones((1, 1)), np.ones((1, 1), complex)):
            reflect(rows.copy(), rows, rows)


def _run(model: str, extra: dict[str, object]) -> None:
    context = Context(Catalogue({model.name: model for model in BUILT_IN}), BasisCache(0), Limits())
    grid = {"lower": [-8], "upper": [8], "points": [16]}
    spec = {"model": {"name": model}, "grid": grid, "basis": {"dimension": 2, "samples": [2, 2]}}
    engine, state = Engine.create(spec | extra, context)
    field, count = engine.components.fields[0], engine.spec.sensors.count
    for time in (0.0, 0.015):  # The second lies between two steps of the basis.
        state, _ = engine.step(state, Batch(t=time, values={field: [0.0] * count}))
