"""A record as its mean, its leading modes, and their coordinates at even times."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy

from dynpbdw._support.arrays import Array
from dynpbdw._support.cores import blocks, in_parallel
from dynpbdw.domains.base import Domain
from dynpbdw.errors import InvalidSpecError

#: The most modes that are kept. More take longer to find, and few sensors cannot follow them.
MOST_MODES = 128
#: Of the randomised SVD (Halko, Martinsson and Tropp, 2011). Two find the leading half of the modes well.
_POWER_ITERATIONS = 2
_BLOCK_VALUES = 2**21
#: A pause of more than this many usual steps ends a stretch. Frames that are less uneven are interpolated.
_GAP = 1.9
#: A third is left out to judge the model by, so fewer frames in a row leave too little for either part.
_LEAST_FRAMES, _LEAST_STRETCH = 30, 10
#: A homogeneous record is shifted until it has about so many frames. More take longer, and add little.
SHIFTED_FRAMES = 16_000
#: The least and the most shifts. With n of them, waves whose numbers differ by n are not told apart.
_SHIFTS = 5, 37


@dataclass(frozen=True, eq=False)
class Record:
    """A frame is `mean + scales * (coordinates @ modes)`, and a rest that has the variance `floor`.

    Each field is divided by its own standard deviation, `scales`, so that none counts more for its unit.
    """

    #: The time from frame to frame.
    step: float
    #: Shapes `(nodes, fields)` and `(fields,)`.
    mean: Array
    scales: Array
    #: L2-orthonormal, strongest first: `(modes, nodes, fields)`.
    modes: Array
    #: For each stretch with no gap, `(frames, modes)`.
    stretches: list[Array]
    #: Shape `(nodes, fields)`, in the units of `modes`.
    floor: Array
    #: The volume of each node's cell, 0 on land.
    weights: Array
    domain: Domain
    #: Matrices that take a frame's coordinates to those of a shifted one, which could as well have occurred.
    shifts: tuple[Array, ...] = ()

    @classmethod
    def of(cls, times: Array, values: Array, domain: Domain, water: Array | bool) -> "Record":
        """From `values`, `(times, runs, nodes, fields)`, of which no copy is made."""
        weights = domain.weights.ravel() * water
        frames, (nodes, fields) = values.reshape(-1, *values.shape[2:]), values.shape[2:]
        parts, mean = blocks(nodes, frames.size // _BLOCK_VALUES), frames.mean(axis=0)
        variance = np.vstack(
            in_parallel(lambda part: np.square(frames[:, part] - mean[part]).mean(axis=0), parts)
        )
        scales = np.sqrt(weights @ variance / weights.sum())
        varies = scales > 1e-13 * np.abs(mean).max(axis=0)
        if not varies.any():
            raise InvalidSpecError("model.record: it is the same at all times, so there is nothing to learn")
        scales = np.where(varies, scales, 1.0)
        factors = np.sqrt(weights)[:, None] * varies / scales

        def block(part: slice) -> Array:
            centred = frames[:, part] - mean[part]
            centred *= factors[part]
            return np.asarray(centred.reshape(len(frames), -1))

        rank = min(MOST_MODES, len(frames), nodes * fields)
        # An orthonormal basis of the leading time series, by subspace iteration on `X X^T`.
        series = np.random.default_rng(0).standard_normal((len(frames), rank))
        for _ in range(_POWER_ITERATIONS):
            series = np.linalg.qr(_summed(lambda part: (x := block(part)) @ (x.T @ series), parts))[0]  # noqa: B023
        rows = np.hstack(in_parallel(lambda part: series.T @ block(part), parts))
        modes, strengths, mixing = np.linalg.svd(rows.T, full_matrices=False)
        rank = int(np.count_nonzero(strengths > 1e-7 * strengths[0]))
        # The signs are fixed, as a checkpoint holds coordinates.
        signs = np.sign(np.random.default_rng(0).standard_normal(len(modes)) @ modes[:, :rank])
        coordinates = series @ (mixing[:rank].T * strengths[:rank] * signs)
        modes = np.ascontiguousarray((modes[:, :rank] * signs).T).reshape(rank, nodes, fields)
        modes /= np.sqrt(np.where(weights > 0, weights, np.inf))[:, None]
        explained = np.einsum("m,mnf,mnf->nf", strengths[:rank] ** 2 / len(frames), modes, modes)
        floor = np.maximum(variance * varies / scales**2 - explained, 0)
        step, stretches = _even_stretches(times, coordinates.reshape(len(times), -1, rank))
        return cls(step, mean, scales, modes, stretches, floor, weights, domain)

    @cached_property
    def homogeneous(self) -> "Record | None":
        """The record as that of a medium that is the same all along its periodic axes; None if it has none.

        What a wave did at one place then teaches what it does at all: the shift invariance of
        physics-informed DMD (Baddoo and others, 2023). The modes become waves, and the mean is level.
        """
        axes, shape = tuple(np.flatnonzero(self.domain.periodic).tolist()), (*self.domain.points, -1)
        water = (self.weights > 0).reshape(shape)
        if not axes or (water != water.all(axis=axes, keepdims=True)).any():
            return None

        def projected(fields: Array) -> Array:
            return np.tensordot(fields * self.weights[:, None], self.modes, ((-2, -1), (1, 2)))

        mean, frames = self.mean.reshape(shape), np.vstack(self.stretches)
        level = projected((mean.mean(axis=axes, keepdims=True) - mean).reshape(self.mean.shape) / self.scales)
        count, shifts = int(np.clip(SHIFTED_FRAMES // len(frames), *_SHIFTS)), []
        # A lattice on several axes.
        strides = np.take(shape, axes) * round(count / 2.618) ** np.arange(len(axes)) / count
        for index in range(1, count):
            nodes = np.roll(
                np.arange(len(self.mean)).reshape(shape), np.rint(index * strides).astype(int), axes
            )
            parts = blocks(len(self.modes), self.modes.size // _BLOCK_VALUES)
            shifts.append(np.vstack([projected(self.modes[part, nodes.ravel()]) for part in parts]))
        gram = (frames - level).T @ (frames - level)
        turn = np.linalg.eigh(gram + sum(shift.T @ gram @ shift for shift in shifts))[1][:, ::-1]
        return replace(
            self,
            mean=self.mean + self.scales * np.tensordot(level, self.modes, 1),
            modes=np.tensordot(turn.T, self.modes, 1),
            stretches=[(stretch - level) @ turn for stretch in self.stretches],
            shifts=tuple(turn.T @ shift @ turn for shift in shifts),
        )

    def with_shifted(self, stretches: list[Array]) -> list[Array]:
        """Some `stretches` of its coordinates, and their shifted copies."""
        return stretches + [stretch @ shift for shift in self.shifts for stretch in stretches]

    def unresolved(self, coordinates: Array) -> Array:
        """The variance at each node of the frames with these `coordinates`, with that of the rest."""
        root = np.linalg.qr(coordinates, mode="r") / np.sqrt(len(coordinates))
        parts = blocks(self.modes.shape[1], self.modes.size // _BLOCK_VALUES)
        squares = (np.square(np.tensordot(root, self.modes[:, part], 1)).sum(axis=0) for part in parts)
        return np.asarray(self.floor + np.vstack(list(squares)))


def usual_step(times: Array) -> float:
    """The mean time between frames that follow each other with no gap."""
    gaps = np.diff(times)
    return float(gaps[gaps < _GAP * np.median(gaps)].mean())


def _even_stretches(times: Array, coordinates: Array) -> tuple[float, list[Array]]:
    """From `coordinates`, `(times, runs, modes)`, each run's stretches between gaps, at the usual step."""
    step, gaps, stretches = usual_step(times), np.diff(times), []
    for own in np.split(np.arange(len(times)), 1 + np.flatnonzero(gaps >= _GAP * np.median(gaps))):
        if len(own) >= _LEAST_STRETCH:
            elapsed = times[own] - times[own[0]]
            even = step * np.arange(int(elapsed[-1] / step + 1e-3) + 1)
            stretches.append(scipy.interpolate.CubicSpline(elapsed, coordinates[own])(even))
    stretches = [stretch[:, run] for run in range(coordinates.shape[1]) for stretch in stretches]
    if (usable := sum(map(len, stretches))) < max(_LEAST_FRAMES, coordinates[..., 0].size / 2):
        raise InvalidSpecError(
            f"model.record: {usable} of its {coordinates[..., 0].size} frames lie in stretches of "
            f"{_LEAST_STRETCH} or more with no gap, and it takes half of them and at least {_LEAST_FRAMES}. "
            "Give a longer record, of some hundreds of frames, or interpolate it to even times"
        )
    return step, stretches


def _summed(function: Callable[[slice], Array], parts: list[slice]) -> Array:
    """The sum over `parts`, in a few groups, so that few terms are held at once."""
    groups = blocks(len(parts), 8)
    return np.asarray(sum(in_parallel(lambda group: sum(map(function, parts[group])), groups)))
