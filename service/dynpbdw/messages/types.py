"""Batches and estimates, and their form on the wire."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime
from typing import Annotated, Any, Literal

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field

from dynpbdw._arrays import Array
from dynpbdw.errors import InvalidMessageError
from dynpbdw.messages.clock import Timestamp
from dynpbdw.messages.validation import Point, Reading, Strict, Time, plain


class Batch(Strict):
    """The readings of one instant."""

    type: Literal["batch"] = "batch"
    seq: int | None = Field(None, ge=1, le=2**53, description="One more than the last accepted.")
    t: Time
    values: dict[str, Annotated[list[Reading | None], Field(fail_fast=True)] | None] = Field(
        description="By field, one per sensor. Null, or a field left out, is missing."
    )
    positions: Annotated[list[Point], Field(fail_fast=True)] | None = Field(
        None, description="Where the sensors were; default next.positions."
    )
    next_t: Time | None = Field(None, description="When the next batch is expected; default t + interval.")


def batch_message(
    t: Timestamp | datetime,
    values: Mapping[str, ArrayLike | None],
    positions: ArrayLike | None,
    next_t: Timestamp | datetime | None,
) -> dict[str, Any]:
    """A batch from Python's types, in which NaN marks a missing reading."""
    if not hasattr(values, "items"):  # A DataFrame is no Mapping, but serves as one.
        raise InvalidMessageError('values: expected a mapping from field to readings, such as {"u": [...]}')
    readings = {
        name: [None if value != value else value for value in row] if isinstance(row, list) else row
        for name, row in plain(dict(values.items())).items()
    }
    message = {"t": t, "positions": positions, "next_t": next_t}
    given = {key: plain(value) for key, value in message.items() if value is not None}
    return {"type": "batch", **given, "values": readings}


@dataclass(frozen=True, eq=False)
class Placement:
    """Where to measure next, and for when."""

    t: Timestamp
    #: Shape `(sensors, axes)`.
    positions: Array
    beta: float


@dataclass(frozen=True)
class Notice:
    """A warning: `low_beta`, `underdetermined` or `high_residual`."""

    code: str
    message: str


@dataclass(frozen=True)
class Parameter:
    mean: float
    std: float


@dataclass(frozen=True, eq=False, kw_only=True)
class Estimate:
    """The answer to one batch."""

    seq: int
    t: Timestamp
    #: One array of shape `points` per field; empty if it was not asked for.
    reconstruction: Mapping[str, Array]
    #: Where this batch was measured.
    positions: Array
    beta: float
    residual: float
    warnings: tuple[Notice, ...]
    next: Placement
    #: With `bayes` only.
    parameters: Mapping[str, Parameter] | None = None
    uncertainty: float | None = None


def estimate_message(estimate: Estimate, reconstruction: bool = True) -> dict[str, Any]:
    message = {
        "type": "estimate",
        "seq": estimate.seq,
        "t": estimate.t,
        "positions": estimate.positions,
        "beta": estimate.beta,
        "residual": estimate.residual,
        "warnings": [vars(warning) for warning in estimate.warnings],
        "next": vars(estimate.next),
    }
    if estimate.parameters is not None:
        message["parameters"] = {name: vars(value) for name, value in estimate.parameters.items()}
        message["uncertainty"] = estimate.uncertainty
    if reconstruction:
        message["reconstruction"] = estimate.reconstruction
    return message


def placement_from(message: Mapping[str, Any]) -> Placement:
    return Placement(message["t"], np.asarray(message["positions"], dtype=float), message["beta"])


def estimate_from(message: Mapping[str, Any]) -> Estimate:
    parameters = message.get("parameters")
    return Estimate(
        seq=message["seq"],
        t=message["t"],
        reconstruction={name: np.asarray(field) for name, field in message.get("reconstruction", {}).items()},
        positions=np.asarray(message["positions"], dtype=float),
        beta=message["beta"],
        residual=message["residual"],
        warnings=tuple(Notice(warning["code"], warning["message"]) for warning in message["warnings"]),
        next=placement_from(message["next"]),
        parameters=parameters and {name: Parameter(p["mean"], p["std"]) for name, p in parameters.items()},
        uncertainty=message.get("uncertainty"),
    )
