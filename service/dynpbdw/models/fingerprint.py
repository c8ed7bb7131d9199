"""A few numbers that stand for how a model behaves, to tell whether an edit of its file changed that."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dynpbdw._arrays import Array
from dynpbdw.errors import ModelError
from dynpbdw.grid import Grid
from dynpbdw.models.base import Model, is_hamiltonian
from dynpbdw.models.ensemble import Ensemble

#: Relative. Reordering a sum or changing the processor stays far below it, and any edit that matters above.
_TOLERANCE = 1e-8


def fingerprint(model: Model, grid: Grid, bounds: Sequence[tuple[float, float]]) -> dict[str, Any]:
    """What each method gives at two points of the parameter box, as its norm and three projections.

    Stores hold these numbers, so the probes must stay as they are from release to release.
    """
    low, high = np.reshape(bounds, (-1, 2)).T
    ensemble = Ensemble(model, grid, low + np.outer([0.2, 0.9], high - low))
    outputs: dict[str, Array] = {}
    try:
        with np.errstate(all="ignore"):
            outputs["initial"] = start = ensemble.to_fields(ensemble.initial())
            # A state that is nowhere zero or flat, so that no term of the equation can hide.
            phase = sum(2 * np.pi * x / size for x, size in zip(grid.coordinates, grid.extent, strict=True))
            shifts = np.arange(1, len(model.fields) + 1).reshape(-1, *[1] * grid.ndim)
            rows = ensemble.to_rows(
                start + 0.01 * (np.abs(start).max() or 1.0) * (2 + np.cos(phase + shifts))
            )
            outputs["rate"] = ensemble.to_fields(ensemble.rate(rows))
    except ModelError:
        pass  # The batch that meets this fault is told. Here it shows as a missing entry.
    return {
        "fields": list(model.fields),
        "hamiltonian": is_hamiltonian(model),
        "outputs": {name: _summary(values) for name, values in outputs.items()},
    }


def same_behaviour(first: Mapping[str, Any], second: Mapping[str, Any]) -> bool:
    """Whether two fingerprints agree up to rounding."""
    old, new = first.get("outputs", {}), second["outputs"]
    return (
        all(first.get(key) == second[key] for key in ("fields", "hamiltonian"))
        and old.keys() == new.keys()
        and all(np.allclose(old[name], new[name], 0, _TOLERANCE * new[name][0]) for name in new)
    )


def _summary(values: Array) -> list[float]:
    flat = np.clip(np.nan_to_num(values.ravel()), -1e100, 1e100)
    # RandomState, as NumPy promises never to change its stream.
    random = np.random.RandomState(0)
    return [float(np.linalg.norm(flat)), *(float(flat @ random.uniform(-1, 1, flat.size)) for _ in range(3))]
