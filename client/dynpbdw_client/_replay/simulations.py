"""Fitting a spec to the snapshots that are uploaded with it: their grid, and their zero of time."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from dynpbdw.errors import InvalidSpecError
from dynpbdw_client._logs import Log, Note
from dynpbdw_client._snapshots.conversion import NODE_TOLERANCE, Simulations


def grid_for(stated: Mapping[str, Any], simulations: Simulations, note: Note) -> dict[str, Any]:
    """The spec's `grid`, completed from the file's coordinates and checked against them."""
    own = simulations.grid
    if own is None:
        if "periodic" not in stated:
            note("the grid is taken to be periodic; set grid.periodic to false if the domain is bounded")
        return {"periodic": True, **stated}
    first, last = np.array(own["lower"]), np.array(own["upper"])
    spacing = (last - first) / (np.array(own["points"]) - 1)
    try:
        lower, upper = (
            np.array(stated.get(key, own[key]), float).reshape(first.shape) for key in ("lower", "upper")
        )
        # A periodic axis has no node at `upper`, so a stated `upper` tells which kind is meant.
        periodic = np.broadcast_to(
            np.array(stated.get("periodic", upper > last + spacing / 2), bool), first.shape
        )
    except (TypeError, ValueError):
        raise InvalidSpecError(
            f"grid: the snapshots have {len(first)} axis(es); give an entry for each"
        ) from None
    expected = last + periodic * spacing
    upper = upper if "upper" in stated else expected
    if (np.abs([lower - first, upper - expected]) > NODE_TOLERANCE * spacing).any():
        raise InvalidSpecError(
            f"grid: the snapshots' coordinates give lower {first.tolist()} and upper {expected.tolist()}, "
            "where a periodic axis ends one cell past its last node; leave out grid.lower and grid.upper"
        )
    if "periodic" not in stated:
        kinds = ", ".join("periodic" if flag else "bounded" for flag in periodic)
        note(f"by the snapshots' coordinates the grid is {kinds}; grid.periodic states otherwise")
    return {"lower": lower.tolist(), "upper": upper.tolist(), "periodic": periodic.tolist(), **stated}


def aligned(
    request: Mapping[str, Any], simulations: Simulations, log: Log, note: Note
) -> tuple[dict[str, Any], Simulations]:
    """The spec and the snapshots, such that a time of the log meets the same time of the simulations."""
    spec, first = dict(request), float(simulations.times[0])
    scale = spec.get("time_scale", 1.0)
    if "start_time" in spec or not (isinstance(scale, int | float) and scale > 0):
        return spec, simulations
    if log.is_clock:
        return spec | ({"start_time": simulations.start_time} if simulations.start_time else {}), simulations
    if first >= 0:
        return spec | {"start_time": 0.0}, simulations
    note(f"model time cannot be negative, so it counts from the snapshots' first time, {first:g}")
    return spec | {"start_time": first / scale}, replace(simulations, times=simulations.times - first)
