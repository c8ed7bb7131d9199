"""The numerical objects that a spec stands for."""

from typing import Any

import numpy as np

from dynpbdw._arrays import Array
from dynpbdw.basis.cache import BasisCache
from dynpbdw.basis.evolving import EvolvingBasis
from dynpbdw.basis.frame import Frame
from dynpbdw.basis.integrator import Integrator
from dynpbdw.basis.samples import sample_box
from dynpbdw.basis.snapshots import SnapshotBasis, Snapshots
from dynpbdw.basis.source import Basis
from dynpbdw.engine.steering import BetaSteering, Steering
from dynpbdw.estimators.base import Estimator
from dynpbdw.estimators.bayes import Bayes
from dynpbdw.estimators.pbdw import PBDW
from dynpbdw.estimators.priors import BoxPrior, GaussianPrior
from dynpbdw.models.base import Model, is_hamiltonian
from dynpbdw.models.fused import ensemble_of
from dynpbdw.sensing.sensors import Sensors
from dynpbdw.specs.feasibility import work_per_step
from dynpbdw.specs.spec import Spec


class Components:
    """The grid, sensors, basis, estimator and steering of one resolved spec."""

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
        self.steering: Steering = BetaSteering(spec, source, self.basis, self.sensors, self.noise)

    def dimension(self, frame: Frame) -> int:
        """The dimension of V(t). Snapshots may hold fewer directions at times, as at a start they share."""
        return min(self.spec.basis.dimension, frame.dimension)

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


def noise_by_field(noise: float | list[float] | dict[str, float], fields: tuple[str, ...]) -> Array:
    """`sensors.noise` as one standard deviation for each field."""
    if isinstance(noise, dict):
        noise = [noise.get(name, 0.0) for name in fields]
    return np.array(np.broadcast_to(noise, len(fields)), dtype=float)
