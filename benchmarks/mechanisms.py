"""What each mechanism of `kalman` is worth: the error without it, over the error with all of them."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import Any
from unittest.mock import patch

import numpy as np

from benchmarks import real_logs, ring, upsets, wrong_models
from benchmarks.harness import markdown
from benchmarks.tank_cases import linear_sea, measured, score
from benchmarks.twins import cycles, kalman_filters, rms
from dynpbdw import DynPBDWError, Filter
from dynpbdw._support.arrays import Array
from dynpbdw.estimators.kalman.filter import Kalman
from dynpbdw.loading.registry import load_models
from dynpbdw.twin.truth import Truth, hidden_parameters

_SEEDS, _LOGS = 2, ("bar", "slope", "wall")
_SECOND = np.eye(6)[1]


def _real(name: str) -> float:
    return real_logs.score(measured(name), 0).error


def _wrong(preset: str, fault: str, until: float) -> float:
    errors = [cycle.errors for cycle in cycles(*wrong_models.start(preset, fault), until)]
    return rms(errors[len(errors) // 2 :])


def _ring(
    read: Callable[[float], Array], truth: Callable[[Array, float], Array] = ring.elevation, **spec: Any
) -> float:
    """Over the last third of 30 s."""
    runs = (ring.estimates(ring.ring_filter(seed, **spec), read, 30, seed) for seed in range(_SEEDS))
    return rms([[ring.error(estimate, truth) for estimate in run][200:] for run in runs])


def _slowing(x: Array, t: float) -> Array:
    return ring.elevation(x, t - 0.05 * max(t - 8, 0))


def _chaos() -> float:
    filters = [
        Filter({"preset": "chaos-1d", "ensemble": {"members": 20, "seed": seed}}) for seed in range(_SEEDS)
    ]
    truth = Truth(filters[0].spec, load_models()["kuramoto-sivashinsky"], np.empty((_SEEDS, 0)))
    return rms([cycle.errors for cycle in cycles(filters, truth, 150)][75:])


def _sea_direction() -> float:
    """The miss of a parameter that the readings cannot tell, in its own standard deviations."""
    sensors = {
        "positions": [[0, 0], [30, 10], [-20, 40]],
        "move": False,
        "reads": ["eta"],
        "width": 0,
        "noise": 0.05,
    }
    model, grid = (
        {"name": "sea", "parameters": {"direction": [0, 360]}},
        {"points": [16, 16], "lower": [-400] * 2, "upper": [400] * 2},
    )
    filters = kalman_filters({"model": model, "grid": grid, "sensors": sensors, "interval": 1}, _SEEDS)
    theta = np.tile(list(hidden_parameters(filters[0].spec, {"direction": 100}, 0).values()), (_SEEDS, 1))
    *_, last = cycles(filters, Truth(filters[0].spec, load_models()["sea"], theta), 120)
    directions = [(estimate.parameters or {})["direction"] for estimate in last.estimates]
    return rms([(direction.mean - 100) / direction.std for direction in directions])


def _stuck() -> float:
    """Two gauges of six stick at their value of t = 20, which is too many to be taken for spikes."""
    errors = []
    for seed in range(_SEEDS):
        local, random, values = ring.ring_filter(seed), np.random.default_rng(seed), np.zeros(6)
        for t in np.arange(300) / 10:
            values = np.where(
                (t > 20) & (np.arange(6) < 2),
                values,
                random.normal(ring.elevation(ring.GAUGES, t), ring.NOISE),
            )
            errors.append(ring.error(local.update(t, {"eta": values})) * (t > 25))
    return rms(errors)


def _high_gauge() -> float:
    case = linear_sea([0, 0.4, 1.1, 2.5, 4], 0.5, 1.5, 0.03, 0.3, periods=30)
    return score(replace(case, values=case.values * [1.3, 1, 1, 1, 1], used=[0, 1, 2, 4], after=20)).error


_CASES: dict[str, Callable[[], float]] = {
    **{name: partial(_real, name) for name in _LOGS},
    "chaos with 20 members": _chaos,
    "friction in 1D": partial(_wrong, "shallow-water-1d", "friction", 10),
    "Schrodinger with a potential": partial(_wrong, "schrodinger-1d", "a potential", 10),
    "the range of a sea's direction": _sea_direction,
    "a speed that changes": partial(_ring, partial(_slowing, ring.GAUGES), _slowing),
    "a noise that is not stated": partial(_ring, partial(ring.elevation, ring.GAUGES), sensors={"noise": 0}),
    "a late clock": partial(_ring, lambda t: ring.elevation(ring.GAUGES, t - 0.05 * _SECOND)),
    "a reversed gauge": partial(_ring, lambda t: ring.elevation(ring.GAUGES, t) * (1 - 2 * _SECOND)),
    "two stuck gauges": _stuck,
    "a tank's first gauge, 30% high": _high_gauge,
    "a wave that grows by 40%": lambda: rms(
        upsets.relative_errors("shallow-water-1d", 4, change=lambda wave: 1.4 * wave)[-1]
    ),
    "an outage": lambda: rms(
        upsets.relative_errors("shallow-water-1d", 3, lambda t, z: z * (not 0.95 < t < 2))[-1]
    ),
}

#: The constants that switch a mechanism off, and the simulated case that it is there for.
_MECHANISMS: dict[str, tuple[dict[str, Any], str]] = {
    "the average over batches": ({"average_preference": 0}, "chaos with 20 members"),
    "the taper": ({"taper_widening": math.inf}, "chaos with 20 members"),
    "the test of a parameter's correlation": (
        {"parameter_significance": 0},
        "the range of a sea's direction",
    ),
    "learning the model error": ({"adaptation_rates": (0, 0)}, "a noise that is not stated"),
    "its statistic of persistence": ({"persistence": 0}, "a noise that is not stated"),
    "its prior": ({"usual_model_error": (1, 0)}, "Schrodinger with a potential"),
    "the representation noise": ({"representation": 0}, "Schrodinger with a potential"),
    "the error in the wave's speed": ({"tendency_share": 0}, "Schrodinger with a potential"),
    "the error in amplitude": ({"amplitude_error": 0}, "friction in 1D"),
    "the parameters' random walk": ({"parameter_walk": 0}, "a speed that changes"),
    "leaving spikes out": ({"spike": 1e9}, "a reversed gauge"),
    "less weight for a gauge that keeps missing": ({"doubtful_score": 1e9}, "a late clock"),
    "leaving stuck gauges out": ({"stuck_chance": 0}, "two stuck gauges"),
    "calibration": ({"explained_share": math.inf}, "a late clock"),
    "the faults' signatures": ({"signature_share": math.inf}, "a tank's first gauge, 30% high"),
    "the sudden error": ({"largest_sudden_error": 0}, "a wave that grows by 40%"),
    "the second hypothesis": ({"gross": math.inf}, "an outage"),
}


def _error(case: str, changes: dict[str, Any]) -> float:
    with patch.object(Kalman, "tuning", replace(Kalman.tuning, **changes)), np.errstate(all="ignore"):
        try:
            return _CASES[case]()
        except DynPBDWError:
            return math.inf


def table() -> str:
    """A run that ends in `diverged` counts as infinite."""
    whole = cache(lambda case: _error(case, {}))
    rows = [["without", *_LOGS, "a simulated case", "there"]]
    for name, (changes, case) in _MECHANISMS.items():
        *real, simulated = (f"{_error(each, changes) / whole(each):.2f}" for each in (*_LOGS, case))
        rows.append([name, *real, case, simulated])
    return markdown(rows)
