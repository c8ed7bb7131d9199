"""What a batch is answered with: the estimate, and its warnings."""

import math

import numpy as np

from dynpbdw.engine.components import Components
from dynpbdw.engine.readings import Readings
from dynpbdw.engine.state import State
from dynpbdw.errors import DivergedError
from dynpbdw.estimators.base import Analysis, Observation
from dynpbdw.messages.types import Estimate, Notice, Parameter
from dynpbdw.sensing.sensors import LOW_BETA


def estimate_of(
    state: State, readings: Readings, observation: Observation, analysis: Analysis, components: Components
) -> Estimate:
    """The answer to the batch that led to `state`."""
    stamp, learnt = readings.instant.stamp, analysis.parameters
    if not analysis.residual + (analysis.uncertainty or 0.0) + abs(analysis.fields.sum()) < math.inf:
        raise DivergedError(
            f"the estimate at t={stamp} overflows; check the readings' units and model.parameters"
        )
    fields = analysis.fields.reshape(-1, *components.grid.points)
    return Estimate(
        seq=state.seq,
        t=stamp,
        reconstruction=dict(zip(components.fields, fields, strict=True)),
        positions=readings.positions,
        beta=observation.beta,
        residual=analysis.residual,
        warnings=_warnings(analysis, observation, components.spec.basis.dimension),
        next=state.next,
        parameters=None if learnt is None else {name: Parameter(*p) for name, p in learnt.items()},
        uncertainty=analysis.uncertainty,
    )


def _warnings(analysis: Analysis, observation: Observation, dimension: int) -> tuple[Notice, ...]:
    warnings, beta, count = [], observation.beta, np.count_nonzero(observation.active)
    dimension = min(dimension, observation.matrices.readings.shape[-1])
    if beta == 0:
        message = (
            f"{count} readings do not determine all {dimension} directions; the unseen ones come from the "
            "model's ensemble"
        )
        warnings.append(Notice("underdetermined", message))
    if beta < LOW_BETA and count >= dimension:
        message = f"beta={beta:.2g} lets errors grow by 1/beta; move the sensors or add some"
        warnings.append(Notice("low_beta", message))
    if analysis.misfits:
        message = (
            f"the readings do not fit the model (residual {analysis.residual:.2g}); check the sensors, "
            "sensors.noise and the ranges in model.parameters"
        )
        warnings.append(Notice("high_residual", message))
    return tuple(warnings)
