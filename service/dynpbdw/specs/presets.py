"""Whole specs by name: the paper's three cases, and a chaotic one."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Preset:
    """A case that `spec.preset` can name."""

    description: str
    #: The model time at which a simulation ends.
    duration: float
    spec: dict[str, Any]
    #: Chebyshev samples at which interpolation in each parameter is good to about 1e-5 until `duration`.
    bayes_samples: dict[str, int] = field(default_factory=dict)


def _line(low: float, high: float, count: int) -> list[list[float]]:
    # The ends differ in size because a symmetric start is ill-conditioned.
    return [[x] for x in np.linspace(low, high, count).tolist()]


PAPER_PRESETS = {
    "schrodinger-1d": Preset(
        "Cubic Schrodinger equation: a hump that moves to the right, 6 sensors",
        20.0,
        {
            "model": {"name": "schrodinger", "parameters": {"alpha": [0.98, 1.1], "epsilon": [0.98, 1.1]}},
            "grid": {"lower": [-20 * np.pi], "upper": [20 * np.pi], "points": [1000], "periodic": True},
            "basis": {"dimension": 8, "samples": [10, 10], "thinned": True},
            "sensors": {"width": 0.1, "quadrature": "cell", "positions": _line(-2.388, 2.639, 6)},
        },
        {"alpha": 13, "epsilon": 14},
    ),
    "shallow-water-1d": Preset(
        "Shallow water in 1D: a hump that splits into two crests, 10 sensors",
        10.0,
        {
            "model": {"name": "shallow-water", "parameters": {"alpha": [1 / 10, 1 / 7], "beta": [0.2, 1.5]}},
            "grid": {"lower": [-30.0], "upper": [30.0], "points": [1000], "periodic": True},
            "basis": {"dimension": 12, "samples": [5, 5]},
            "sensors": {"width": 0.1, "quadrature": "cell", "positions": _line(-3.54, 3.66, 10)},
        },
        {"alpha": 6, "beta": 14},
    ),
    "shallow-water-2d": Preset(
        "Shallow water in 2D: a hump that spreads as a ring, 10 sensors",
        10.0,
        {
            "model": {"name": "shallow-water", "parameters": {"alpha": [0.2, 0.5], "beta": [1.1, 1.7]}},
            "grid": {"lower": [-8.0, -8.0], "upper": [8.0, 8.0], "points": [50, 50], "periodic": True},
            "basis": {"dimension": 12, "samples": [5, 5]},
            "sensors": {
                "width": 0.1,
                "quadrature": "cell",
                # One uniform draw from the paper's square, [-0.8, 0.8]^2.
                "positions": [
                    [0.219, -0.368],
                    [-0.734, -0.774],
                    [0.501, 0.66],
                    [0.171, 0.367],
                    [0.07, 0.696],
                    [0.505, -0.796],
                    [0.572, -0.746],
                    [0.367, -0.519],
                    [0.581, 0.066],
                    [-0.32, -0.124],
                ],
            },
        },
        {"alpha": 7, "beta": 7},
    ),
}

PRESETS = PAPER_PRESETS | {
    "chaos-1d": Preset(
        "Kuramoto-Sivashinsky chaos from an unknown start, 8 noisy point sensors",
        300.0,
        {
            "model": {"name": "kuramoto-sivashinsky", "parameters": {}},
            "grid": {"lower": [0.0], "upper": [32 * np.pi], "points": [128], "periodic": True},
            "basis": {"dimension": 6},
            "sensors": {"width": 0.0, "noise": 0.2, "positions": _line(2 * np.pi, 30 * np.pi, 8)},
            "estimator": "kalman",
            "interval": 1.0,
        },
    ),
}
