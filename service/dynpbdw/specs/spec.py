"""A session's spec, resolved in full."""

from typing import Annotated, Any, Literal

from pydantic import Field, PlainValidator

from dynpbdw.grid import Grid
from dynpbdw.messages.validation import NonNegative, Point, Positive, Strict, Time, is_number


def _parameter(value: Any) -> float | list[float]:
    if is_number(value):
        return float(value)
    if isinstance(value, list) and len(value) == 2 and all(map(is_number, value)) and value[0] <= value[1]:
        return [float(end) for end in value]
    raise ValueError("expected a known value or a range [low, high] with low <= high, all finite")


def _noise(value: Any) -> float | list[float] | dict[str, float]:
    entries = (
        list(value.values()) if isinstance(value, dict) else value if isinstance(value, list) else [value]
    )
    if not all(is_number(entry) and entry >= 0 for entry in entries):
        raise ValueError("expected a finite standard deviation >= 0, or one per field in a list or by name")
    return value if isinstance(value, dict | list) else float(value)


def _periodic(value: Any) -> bool | list[bool]:
    if isinstance(value, bool) or (isinstance(value, list) and all(isinstance(v, bool) for v in value)):
        return value
    raise ValueError("expected true, false, or a list of them with one per axis")


_Parameter = float | list[float]
_Noise = float | list[float] | dict[str, float]
_Periodic = bool | list[bool]


class ModelSpec(Strict):
    name: str | None = None
    snapshots: str | None = Field(None, description="The id of uploaded snapshots, in place of a name.")
    parameters: dict[
        str, Annotated[_Parameter, PlainValidator(_parameter, json_schema_input_type=_Parameter)]
    ] = Field(default_factory=dict, description="A range [low, high], or a known value.")

    @property
    def bounds(self) -> list[tuple[float, float]]:
        """Each parameter's range; both ends of a known one are its value."""
        return [(v[0], v[1]) if isinstance(v, list) else (v, v) for v in self.parameters.values()]


class GridSpec(Strict):
    lower: Point
    upper: Point
    points: Annotated[list[Annotated[int, Field(ge=3)]], Field(min_length=1, max_length=3)]
    periodic: Annotated[_Periodic, PlainValidator(_periodic, json_schema_input_type=_Periodic)] = True

    def build(self) -> Grid:
        return Grid(self.lower, self.upper, self.points, self.periodic)


class BasisSpec(Strict):
    dimension: int = Field(8, ge=1, description="Real dimension of the PBDW space: the paper's 2n.")
    samples: list[Annotated[int, Field(ge=1)]] = Field(
        default_factory=list, max_length=64, description="One count per parameter that has a range."
    )
    nodes: Literal["uniform", "chebyshev"] = "uniform"
    step: Positive = 0.01
    tolerance: Annotated[float, Field(gt=0, lt=1)] | None = Field(
        None, description="If set, modes above this share of the ensemble's spread are carried."
    )


class Box(Strict):
    lower: Point
    upper: Point


class SensorsSpec(Strict):
    count: int = Field(1, ge=1)
    width: Positive = 0.1
    positions: Annotated[list[Point], Field(min_length=1, fail_fast=True)] | None = None
    move: bool = True
    noise: Annotated[_Noise, PlainValidator(_noise, json_schema_input_type=_Noise)] = 0.0
    max_speed: NonNegative | None = None
    min_separation: NonNegative | None = Field(None, description="By default twice the width.")
    penalty: NonNegative = 0.0
    fixed: list[Annotated[int, Field(ge=0)]] = Field(default_factory=list, fail_fast=True)
    keep_out: list[Box] = Field(default_factory=list, max_length=64)
    foresight: NonNegative | None = Field(
        None, description="With max_speed: the model time over which the first placement is rehearsed."
    )


class Spec(Strict):
    """Every key is optional beside a `preset` or a `model` that has a default grid."""

    preset: str | None = None
    model: ModelSpec
    grid: GridSpec
    basis: BasisSpec
    sensors: SensorsSpec
    estimator: Literal["pbdw", "pbdw-corrected", "bayes"] = "pbdw"
    start_time: Time = 0.0
    time_scale: Positive = 1.0
    interval: Positive = 0.01

    @property
    def sample_counts(self) -> list[int]:
        """One count per parameter, known ones included."""
        counts = iter(self.basis.samples)
        return [next(counts) if low < high else 1 for low, high in self.model.bounds]

    def as_json(self) -> dict[str, Any]:
        data = self.model_dump()
        data["model"] = self.model.model_dump(exclude_defaults=True)
        return data
