"""The numerical objects that a spec stands for."""

import math
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from dynpbdw._arrays import Array
from dynpbdw.basis.cache import BasisCache
from dynpbdw.basis.evolving import EvolvingBasis
from dynpbdw.basis.frame import Frame
from dynpbdw.basis.integrator import Integrator
from dynpbdw.basis.samples import sample_box
from dynpbdw.basis.snapshots import SnapshotBasis, Snapshots
from dynpbdw.basis.source import Basis, Poll
from dynpbdw.errors import DivergedError, InvalidSpecError, TooLargeError
from dynpbdw.estimators.base import Estimator
from dynpbdw.estimators.bayes import Bayes
from dynpbdw.estimators.pbdw import PBDW
from dynpbdw.estimators.priors import BoxPrior, GaussianPrior
from dynpbdw.models.base import Model, is_hamiltonian
from dynpbdw.models.fused import FusedModel, ensemble_of
from dynpbdw.placement.initial import first_plan
from dynpbdw.placement.limits import MotionLimits
from dynpbdw.placement.planner import Plan, Planner
from dynpbdw.placement.search import Search
from dynpbdw.sensing.sensors import Sensors
from dynpbdw.specs.feasibility import work_per_step
from dynpbdw.specs.limits import Limits
from dynpbdw.specs.spec import Spec

#: By default a rehearsal takes at most this many steps and this much work: a few seconds.
_REHEARSAL_STEPS = 2000
_REHEARSAL_WORK = 4e8
_REHEARSAL_FRAMES = 200


class Parts:
    def __init__(self, spec: Spec, source: Model | Snapshots, cache: BasisCache) -> None:
        self.spec, self.source, self.grid = spec, source, spec.grid.build()
        self.fields = tuple(source.fields)
        self.sensors = Sensors(self.grid, spec.sensors.width)
        self.work_per_step = work_per_step(spec, len(self.fields))
        self.noise = noise_by_field(spec.sensors.noise, self.fields)
        self.basis: Basis[Any]
        if isinstance(source, Snapshots):
            self.basis = SnapshotBasis(source, self.grid)
        else:
            # The dimension is part of the key as the least carried rank.
            key = (source, tuple(spec.model.bounds), self.grid, spec.basis.model_dump_json())
            self.basis = EvolvingBasis(cache.trajectory(key, lambda: self._integrator(source)))
        self.estimator = self._estimator()
        self.planner = Planner(self._search(movable=spec.sensors.move))

    def first_plan(self, time: float, cursor: Any, frame: Frame, limits: Limits, poll: Poll) -> Plan:
        sensors = self.spec.sensors
        # Static sensors with no given positions are placed once.
        search = self._search(movable=sensors.move or sensors.positions is None)
        if sensors.positions is None:
            shares = (np.arange(sensors.count)[:, None] + 0.4) / sensors.count
            guess = np.asarray(self.grid.lower) + shares * self.grid.extent
        else:
            guess = np.array(sensors.positions)
            _check_fixed(search.limits, guess, sensors.move)
        return first_plan(search, frame, guess, self._future(cursor, time, limits, poll))

    def _future(self, cursor: Any, start: float, limits: Limits, poll: Poll) -> Iterator[tuple[float, Frame]]:
        sensors, step = self.spec.sensors, self.spec.basis.step
        if sensors.max_speed is None or not sensors.move:
            return
        work = self.work_per_step * (1 if isinstance(self.source, FusedModel) else 10)
        horizon = step * min(_REHEARSAL_STEPS, min(_REHEARSAL_WORK, limits.max_work) // work)
        if isinstance(self.source, Snapshots):
            horizon, step = math.inf, float(np.diff(self.source.times).mean())
        if sensors.foresight is not None:
            horizon = sensors.foresight
            if self.basis.steps_between(cursor, horizon) * self.work_per_step > limits.max_work:
                raise TooLargeError(f"sensors.foresight passes the limit max_work={limits.max_work:g}")
        steps = round(min(horizon, self.basis.span[1] - start) / step)
        stride = max(1, math.ceil(steps * max(1, sensors.count / 12) ** 2 / _REHEARSAL_FRAMES))
        with suppress(DivergedError):  # The batch that gets there is told.
            for index in range(stride, steps + 1, stride):
                cursor, frame = self.basis.seek(cursor, start + index * step, poll)
                yield stride * step, frame

    def _samples(self) -> Array:
        return sample_box(self.spec.model.bounds, self.spec.sample_counts, self.spec.basis.nodes)

    def _integrator(self, model: Model) -> Integrator:
        basis = self.spec.basis
        rank = basis.dimension // 2 if is_hamiltonian(model) else basis.dimension
        return Integrator(ensemble_of(model, self.grid, self._samples()), rank, basis.step, basis.tolerance)

    def _estimator(self) -> Estimator:
        spec = self.spec
        if spec.estimator != "bayes":
            return PBDW(self.sensors, spec.basis.dimension, self.noise, spec.estimator == "pbdw-corrected")
        if isinstance(self.source, Model):
            names, samples = list(spec.model.parameters), self._samples()
        else:
            given = self.source.parameters
            samples = np.empty((self.source.samples, 0)) if given is None else given
            names = [f"theta{column}" for column in range(samples.shape[1])]
        varies = np.flatnonzero(np.ptp(samples, axis=0) > 0)
        if not len(varies):
            return Bayes(GaussianPrior(len(samples)), self.noise)
        return Bayes(BoxPrior([names[column] for column in varies], samples[:, varies]), self.noise)

    def _search(self, movable: bool) -> Search:
        sensors = self.spec.sensors
        fixed = np.full(sensors.count, not movable)
        fixed[sensors.fixed] = True
        boxes = [(box.lower, box.upper) for box in sensors.keep_out]
        separation = sensors.min_separation or 0.0
        limits = MotionLimits(self.grid, separation, fixed, sensors.max_speed, sensors.penalty, boxes)
        return Search(self.sensors, limits, self.spec.basis.dimension, self.noise)


def noise_by_field(noise: float | list[float] | dict[str, float], fields: tuple[str, ...]) -> Array:
    if isinstance(noise, dict):
        noise = [noise.get(name, 0.0) for name in fields]
    return np.array(np.broadcast_to(noise, len(fields)), dtype=float)


def _check_fixed(limits: MotionLimits, positions: Array, move: bool) -> None:
    indices = np.flatnonzero(limits.fixed)
    fixed = limits.grid.wrap(positions[indices])
    for index in indices[limits.forbids(fixed, faces=False)]:
        raise InvalidSpecError(
            f"sensors.positions[{index}] never moves and stands in a keep_out box; move it or the box"
        )
    gaps = np.linalg.norm(limits.grid.displacement(fixed[:, None], fixed), axis=-1)
    for first, second in np.argwhere(np.triu(gaps < limits.separation * (1 - 1e-9), 1) & move):
        raise InvalidSpecError(
            f"sensors.fixed: {indices[first]} and {indices[second]} are {gaps[first, second]:g} apart; "
            f"part them, or lower sensors.min_separation from {limits.separation:g}"
        )
