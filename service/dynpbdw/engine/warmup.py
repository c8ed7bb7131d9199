"""Compiling every kernel, or loading it from Numba's cache, before the first request needs it."""

from dynpbdw.basis.cache import BasisCache
from dynpbdw.engine.algorithm import Context, Engine
from dynpbdw.models.registry import BUILT_IN
from dynpbdw.protocol.limits import Limits
from dynpbdw.protocol.messages import Batch
from dynpbdw.protocol.resolve import Catalogue


def compile_kernels() -> None:
    catalogue = Catalogue({model.name: model for model in BUILT_IN})
    context = Context(catalogue, BasisCache(0), Limits())
    for model in BUILT_IN:
        spec = {
            "model": {"name": model.name},
            "grid": {"points": [64]},
            "basis": {"dimension": 2, "samples": [2, 2]},
            "estimator": "pbdw-corrected",
        }
        engine, state = Engine.create(spec, context)
        engine.step(state, Batch(t=0.0, values={model.fields[0]: [0.0] * engine.spec.sensors.count}))
