"""Where the parameter box is sampled."""

import itertools
from collections.abc import Sequence

import numpy as np

from dynpbdw._arrays import Array


def sample_box(bounds: Sequence[tuple[float, float]], counts: Sequence[int], nodes: str = "uniform") -> Array:
    """A tensor grid, `(samples, parameters)`, of uniform or Chebyshev-Lobatto `nodes`, ends included."""
    return _product([_nodes(*ends, count, nodes) for ends, count in zip(bounds, counts, strict=True)])


def midpoints(bounds: Sequence[tuple[float, float]], counts: Sequence[int]) -> Array:
    """The paper's test parameters: halfway between uniform samples."""
    axes = [_nodes(*ends, count, "uniform") for ends, count in zip(bounds, counts, strict=True)]
    return _product([(axis[1:] + axis[:-1]) / 2 if len(axis) > 1 else axis for axis in axes])


def _nodes(low: float, high: float, count: int, kind: str) -> Array:
    if count == 1:
        return np.array([(low + high) / 2])
    fractions = np.linspace(0, 1, count)
    if kind == "chebyshev":
        fractions = (1 - np.cos(np.pi * fractions)) / 2
    return np.asarray(low + (high - low) * fractions)


def _product(axes: Sequence[Array]) -> Array:
    return np.array(list(itertools.product(*axes)), dtype=float)
