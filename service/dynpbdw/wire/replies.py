"""The shapes of what the server sends, for the OpenAPI document and the JSON Schemas.

Replies are built as plain dictionaries, for speed; the tests hold them to these shapes.
"""

from typing import Any, Literal

from pydantic import BaseModel, Field

from dynpbdw.messages.clock import Timestamp


class Next(BaseModel):
    t: Timestamp
    positions: list[list[float]]
    beta: float


class Ready(BaseModel):
    type: Literal["ready"]
    seq: int
    next: Next


class Notice(BaseModel):
    code: str
    message: str
    sensors: list[int] | None = Field(None, description="The indices of the sensors that it is about.")


class Parameter(BaseModel):
    mean: float
    std: float


class _Outcome(BaseModel):
    seq: int
    t: Timestamp
    positions: list[list[float]] = Field(description="Where the batch was measured.")
    beta: float
    residual: float
    fitted: dict[str, list[float]] | None = Field(
        None, description="By quantity: what each sensor would read of the estimate."
    )
    warnings: list[Notice]
    next: Next
    parameters: dict[str, Parameter] | None = Field(None, description="With bayes and kalman.")
    uncertainty: float | None = Field(None, description="With bayes and kalman: the expected L2 error.")
    model_error: float | None = Field(None, description="With kalman: the size of the model's error.")


class Estimate(_Outcome):
    type: Literal["estimate"]
    reconstruction: dict[str, list[Any]] | None = Field(
        None, description="By field, indexed [ix][iy]; null on land."
    )
    latency: float | None = Field(None, description="On watch only: the seconds it took to compute.")


class Error(BaseModel):
    type: Literal["error"]
    seq: int | None
    code: str
    message: str


class Problem(BaseModel):
    type: str
    title: str
    status: int
    code: str
    detail: str
    message: str


class HistoryItem(_Outcome):
    values: dict[str, list[float | None] | None]
    inputs: dict[str, float | None] | None = None


class Prediction(BaseModel):
    t: Timestamp
    values: dict[str, list[Any]] = Field(description="By name: on the grid, or one for each position.")
    std: dict[str, list[Any]] | None = Field(None, description="With bayes and kalman.")


class Predictions(BaseModel):
    items: list[Prediction]


class History(BaseModel):
    items: list[HistoryItem]
    more: bool
    damaged: list[int] | None = Field(None, description="The seqs of records that cannot be read.")


class Session(BaseModel):
    id: str
    created: str
    spec: dict[str, Any] = Field(description="Resolved in full.")
    fields: list[str]
    quantities: list[str] | None = Field(None, description="The fields, then the derived ones that are read.")
    inputs: list[str] | None = Field(None, description="The names of the model's external inputs.")
    units: dict[str, str] | None = Field(None, description="By quantity, where the model gives them.")
    seq: int
    next: Next
    fork: dict[str, Any] | None = Field(None, alias="from", description="Of a fork: what it was made from.")
    expired: int | None = Field(None, description="The last seq that retention has removed.")
    damaged: bool | None = Field(None, description="Whether its last record cannot be read.")


class Sessions(BaseModel):
    items: list[Session]
    more: bool
    damaged: list[str] | None = Field(None, description="The ids of sessions that cannot be read.")


class Snapshots(BaseModel):
    id: str
    created: str
    bytes: int
    fields: list[str]
    times: int
    span: list[float]
    samples: int
    points: list[int]
    parameters: int


class SnapshotsList(BaseModel):
    items: list[Snapshots]
    more: bool
    damaged: list[str] | None = Field(None, description="The ids of snapshots that cannot be read.")
