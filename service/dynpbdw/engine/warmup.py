"""Compiling every kernel, or loading it from Numba's cache, before the first request needs it."""

from typing import Any

import numpy as np

from dynpbdw.basis.cache import BasisCache
from dynpbdw.basis.snapshots import Snapshots
from dynpbdw.engine.algorithm import Context, Engine
from dynpbdw.models.registry import BUILT_IN
from dynpbdw.protocol.limits import Limits
from dynpbdw.protocol.messages import Batch
from dynpbdw.protocol.resolve import Catalogue


def compile_kernels() -> None:
    """Placement first: it is half the work, and a process that shares the cache may do the rest meanwhile."""
    _run_one_batch(
        {"model": {"snapshots": ""}, "grid": {"lower": [0], "upper": [8]}, "estimator": "pbdw-corrected"}
    )
    compile_models()


def compile_models() -> None:
    for model in BUILT_IN:
        spec = {
            "model": {"name": model.name},
            "grid": {"points": [64]},
            "basis": {"dimension": 2, "samples": [2, 2]},
        }
        _run_one_batch(spec | {"sensors": {"positions": [[0], [1]], "move": False}})


def _run_one_batch(spec: dict[str, Any]) -> None:
    snapshots = Snapshots(np.arange(2.0), ("u",), np.ones((2, 1, 8, 1)), None, 1e-13)
    catalogue = Catalogue({model.name: model for model in BUILT_IN}, lambda _: snapshots)
    engine, state = Engine.create(spec, Context(catalogue, BasisCache(0), Limits()))
    engine.step(state, Batch(t=0.0, values={engine.parts.fields[0]: [0.0] * engine.spec.sensors.count}))
