"""The two priors of the Bayesian estimator.

Each writes the state's coordinates as `features @ coefficients`, with the last feature equal to one. The
misfit of all batches so far is then `|factor @ features|^2`, for a triangular `factor` of constant size.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import ndtri

from dynpbdw._arrays import Array
from dynpbdw.basis.frame import Frame
from dynpbdw.estimators.base import Memory
from dynpbdw.estimators.polynomial import Polynomials

_BOX_POINTS = 512
_LOCAL_POINTS = 64
_LOCAL_WIDTH = 1.25
#: The precision of a uniform distribution on [-1, 1].
_BOX_PRECISION = 3.0
_NEWTON_ITERATIONS = 30


@dataclass(frozen=True, eq=False)
class Posterior:
    coordinates: Array
    #: The expected squared L2 distance of the state from `coordinates`.
    variance: float
    chi_squared: float
    #: By how much the misfit would fall if the parameters could leave their box.
    outward_gain: float = 0.0
    parameters: Mapping[str, tuple[float, float]] = field(default_factory=dict)


def unexplained(chi_squared: float, count: float) -> float:
    """The misfit beyond what noise accounts for."""
    return max(0.0, chi_squared - count - 4 * math.sqrt(2 * count) - 8)


class GaussianPrior:
    """The state is the ensemble's mean plus a Gaussian mixture of its anomalies, the same at all times."""

    def __init__(self, samples: int) -> None:
        self._samples = samples

    def start(self) -> Memory:
        return {"factor": np.diag([1.0] * self._samples + [0.0])}

    def expand(self, frame: Frame) -> tuple[Array, float]:
        mean = frame.coefficients.mean(axis=0)
        return np.vstack([(frame.coefficients - mean) / math.sqrt(max(1, self._samples - 1)), mean]), 0.0

    def infer(self, memory: Memory, rows: Array, coefficients: Array) -> tuple[Memory, Posterior]:
        factor = memory["factor"]
        mixture = solve_triangular(factor[:-1, :-1], -factor[:-1, -1], check_finite=False)
        spread = solve_triangular(factor[:-1, :-1], coefficients[:-1], trans="T", check_finite=False)
        chi_squared = float(factor[-1, -1] ** 2)
        bias = float(memory["bias"]) + unexplained(chi_squared, float(memory["count"]))
        variance = float(np.square(spread).sum()) * (1 + bias / self._samples)
        return memory, Posterior(mixture @ coefficients[:-1] + coefficients[-1], variance, chi_squared)


class BoxPrior:
    """The parameters are uniform on their box, and the state is a polynomial in them."""

    def __init__(self, names: Sequence[str], samples: Array) -> None:
        self._names = names
        low, high = samples.min(axis=0), samples.max(axis=0)
        self._centre, self._radius = (low + high) / 2, (high - low) / 2
        self._terms = Polynomials((samples - self._centre) / self._radius)
        self._box = 2 * _even_points(_BOX_POINTS, len(names)) - 1
        self._box_terms = self._terms.values(self._box)
        normals = ndtri(_even_points(_LOCAL_POINTS, len(names)))
        self._normals = np.vstack([normals, -normals])

    def start(self) -> Memory:
        return {
            "factor": np.zeros((len(self._terms),) * 2),
            "box_misfit": np.zeros(_BOX_POINTS),
            "optimum": np.zeros(len(self._names)),
        }

    def expand(self, frame: Frame) -> tuple[Array, float]:
        return self._terms.fit(frame.coefficients)

    def infer(self, memory: Memory, rows: Array, coefficients: Array) -> tuple[Memory, Posterior]:
        factor, count = memory["factor"], float(memory["count"])
        box_misfit = memory["box_misfit"] + np.square(self._box_terms @ rows.T).sum(axis=1)
        # The misfit is known all over the box, so a wrong valley is left as soon as another is deeper.
        starts = [memory["optimum"], self._box[box_misfit.argmin()]]
        optimum, system = min((self._descend(factor, start) for start in starts), key=_depth)
        if unexplained(_depth((optimum, system)), count):
            others = (self._descend(factor, self._box[i]) for i in np.argsort(box_misfit)[1:6])
            optimum, system = min([(optimum, system), *others], key=_depth)
        chi_squared = _depth((optimum, system))

        # Readings that fit worse than their stated noise are trusted that much less.
        excess = unexplained(chi_squared, count)
        temperature = 1 + excess / max(count, 1.0)
        curvatures, axes = np.linalg.eigh(system[1:] @ system[1:].T / temperature)
        root = axes / np.sqrt(np.maximum(curvatures, 0) + _BOX_PRECISION)
        points, terms, weights = self._integrate(factor, box_misfit, optimum, root, temperature)

        # Errors of the model do not average out as noise does: allow for the shift that they could cause,
        # which no data narrows, and which is at most the width of the box.
        pull = (system[1:] @ system[0]) @ root
        outward_gain = float(pull @ pull) / temperature if np.abs(optimum).max() == 1 else 0.0
        bias = (float(memory["bias"]) + excess) / temperature + outward_gain
        bias += float(weights @ weights) * (weights.max() > 0.2)
        shift = axes * np.sqrt(np.minimum(bias / (np.maximum(curvatures, 0) + _BOX_PRECISION), 1.0))
        mean, states = weights @ points, terms @ coefficients
        deviation = np.sqrt(weights @ np.square(points - mean) + np.square(shift).sum(axis=1))
        coordinates = weights @ states
        shifted = shift.T @ self._terms.linearised(optimum)[1:] @ coefficients
        variance = float(weights @ np.square(states - coordinates).sum(axis=1) + np.square(shifted).sum())
        summary = zip(self._centre + self._radius * mean, self._radius * deviation, strict=True)
        parameters = {name: (float(m), float(s)) for name, (m, s) in zip(self._names, summary, strict=True)}
        memory = {**memory, "box_misfit": box_misfit, "optimum": optimum}
        return memory, Posterior(coordinates, variance, chi_squared, outward_gain, parameters)

    def _descend(self, factor: Array, point: Array) -> tuple[Array, Array]:
        """Gauss-Newton within the box. Returns the point, with its residuals above their Jacobian."""
        system = self._terms.linearised(point) @ factor.T
        for _ in range(_NEWTON_ITERATIONS):
            normal = system @ system.T
            misfit, slope = normal[0, 0], normal[0, 1:]
            free = (np.abs(point) < 1) | (point * slope > 0)
            damping = _BOX_PRECISION + 1e-12 * normal[1:, 1:].trace()
            curvature = normal[1:, 1:] * np.outer(free, free) + damping * np.eye(len(point))
            step = -np.linalg.solve(curvature, slope * free)
            if -(step @ slope) < 1e-3 + 1e-9 * misfit:
                break
            for shrink in (1.0, 0.3, 0.1, 0.01):
                trial = np.clip(point + shrink * step, -1, 1)
                trial_system = self._terms.linearised(trial) @ factor.T
                if trial_system[0] @ trial_system[0] < misfit:
                    point, system = trial, trial_system
                    break
            else:
                break
        return point, system

    def _integrate(
        self, factor: Array, box_misfit: Array, optimum: Array, root: Array, temperature: float
    ) -> tuple[Array, Array, Array]:
        """A quadrature of the posterior: points, their terms, and weights that sum to one.

        It mixes points all over the box, for a broad or many-peaked posterior, with Gaussian ones around
        the optimum, for a sharp one; importance weights make up for the mixture's density.
        """
        root, dimension = _LOCAL_WIDTH * root, len(optimum)
        local = np.vstack([optimum, optimum + self._normals @ root.T])
        local = local[(np.abs(local) <= 1).all(axis=1)]
        local_terms = self._terms.values(local)
        local_misfit = np.square(local_terms @ factor.T).sum(axis=1)
        relevant = box_misfit < local_misfit[0] + 50 * temperature
        points = np.vstack([local, self._box[relevant]])
        # The columns of `root` are orthogonal.
        widths = np.linalg.norm(root, axis=0)
        distance = np.square((points - optimum) @ (root / widths**2)).sum(axis=1)
        gaussian = math.log(len(self._normals)) - np.log(math.sqrt(2 * math.pi) * widths).sum() - distance / 2
        density = np.logaddexp(gaussian, math.log(_BOX_POINTS) - dimension * math.log(2))
        exponent = -np.concatenate([local_misfit, box_misfit[relevant]]) / (2 * temperature) - density
        weights = np.exp(exponent - exponent.max())
        return points, np.vstack([local_terms, self._box_terms[relevant]]), weights / weights.sum()


def _depth(descent: tuple[Array, Array]) -> float:
    residuals = descent[1][0]
    return float(residuals @ residuals)


def _even_points(count: int, dimension: int) -> Array:
    """A Kronecker sequence in the unit cube, from the generalised golden ratio: even, and with no seed."""
    ratio = 2.0
    for _ in range(60):
        ratio = (1 + ratio) ** (1 / (dimension + 1))
    return np.asarray((0.5 + np.outer(np.arange(1, count + 1), ratio ** -np.arange(1, dimension + 1))) % 1)
