"""Compiling every kernel, or loading it from Numba's cache, before the first request needs it."""

import subprocess
import sys
from contextlib import suppress

from dynpbdw._jit.kernels import awaits_caching
from dynpbdw._support.cores import cores
from dynpbdw.basis.cache import BasisCache
from dynpbdw.engine.algorithm import Context, Engine
from dynpbdw.loading.registry import BUILT_IN
from dynpbdw.messages.types import Batch
from dynpbdw.models.base import Model
from dynpbdw.models.schrodinger import Schrodinger
from dynpbdw.models.tank.model import WaveTank
from dynpbdw.models.transport import Transport
from dynpbdw.propagators.compiled.choice import COMPILED
from dynpbdw.specs.limits import Limits
from dynpbdw.specs.resolve import Catalogue

#: The memory of the process that fills an empty cache, at most.
PROCESS_BYTES = 2**29
_FIXED: dict[str, object] = {"sensors": {"move": False, "positions": [[-1.0], [2.0]]}}


def compile_kernels(parallel: bool = True) -> None:
    """Run a tiny case of each path, the most needed first.

    Numba compiles one function at a time in a process. So if the cache is empty, and `parallel` allows,
    another process fills it first. A session then waits only for the kernels that it needs itself.
    """
    if parallel and cores() > 1 and awaits_caching():
        command, nowhere = [sys.executable, "-P", "-m", "dynpbdw.engine.second_compiler"], subprocess.DEVNULL
        # It only saves time. Whatever it fails at, this process meets again and reports.
        with (
            suppress(OSError),
            subprocess.Popen(command, stdin=subprocess.PIPE, stdout=nowhere, stderr=nowhere) as other,
        ):
            other.wait()
    _run(Schrodinger(), {"sensors": {"keep_out": [{"lower": [0], "upper": [1]}]}})
    _run(Schrodinger(), {})
    _run(Transport(), {"estimator": "bayes", "sensors": {"objective": "variance", "max_speed": 1}})
    for model in (Schrodinger(), Transport()):
        _run(model, {"estimator": "kalman", "basis": {"dimension": 2}})
    for built_in in reversed(BUILT_IN):
        if type(built_in) in COMPILED:
            _run(built_in, _FIXED)
    tank = {"name": WaveTank.name, "options": {"depth": 1, "period": 1}}
    _run(WaveTank(), {"model": tank, "grid": {}, "basis": {}, "sensors": {"positions": [[0.0], [0.3]]}})


def _run(model: Model, extra: dict[str, object]) -> None:
    context = Context(Catalogue({model.name: model}), BasisCache(0), Limits())
    grid = {"lower": [-8], "upper": [8], "points": [16]}
    spec = {"model": {"name": model.name}, "grid": grid, "basis": {"dimension": 2, "samples": [2, 2]}}
    engine, state = Engine.create(spec | extra, context)
    field, count = engine.components.fields[0], engine.spec.sensors.count
    for time in (0.0, 0.015):  # The second lies between two steps of the basis.
        state, _ = engine.step(state, Batch(t=time, values={field: [0.0] * count}))
