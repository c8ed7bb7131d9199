"""Strict number types, and pydantic's errors put into words that name the key and the cure."""

import difflib
from collections.abc import Mapping
from datetime import date
from typing import Annotated, Any, TypeVar, get_args

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, PlainValidator, ValidationError

from dynpbdw.errors import DynPBDWError
from dynpbdw.messages.clock import Timestamp, parse_iso

_Model = TypeVar("_Model", bound=BaseModel)

# These bounds keep every square and quotient finite.
Number = Annotated[float, Field(ge=-1e15, le=1e15)]
Positive = Annotated[float, Field(ge=1e-15, le=1e15)]
NonNegative = Annotated[float, Field(ge=0, le=1e15)]
Reading = Annotated[float, Field(ge=-1e100, le=1e100)]
Point = Annotated[list[Number], Field(min_length=1, max_length=3, fail_fast=True)]


def is_number(value: object, bound: float = 1e15) -> bool:
    """Whether it is a number, not a boolean, of at most this size."""
    return isinstance(value, int | float) and not isinstance(value, bool) and abs(value) <= bound


def _timestamp(value: Any) -> Timestamp:
    if is_number(value, 1e30):
        return float(value)
    try:
        parse_iso(value)
    except (TypeError, ValueError):
        raise ValueError(
            "expected a finite number, or ISO 8601 text such as 2026-01-31T12:00:00.5Z"
        ) from None
    return str(value)


Time = Annotated[Timestamp, PlainValidator(_timestamp, json_schema_input_type=float | str)]


class Strict(BaseModel):
    """A message that converts no type, and takes no unknown key, NaN or infinity."""

    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False, frozen=True)


def validate(kind: type[_Model], data: object, error: type[DynPBDWError], prefix: str = "") -> _Model:
    """`data` as a `kind`, or else raise `error`, with each key at fault named after `prefix`."""
    try:
        return kind.model_validate(data)
    except ValidationError as failure:
        # A misspelt key is also a missing one, and the spelling is the better clue.
        problems = sorted(failure.errors(), key=lambda problem: problem["type"] != "extra_forbidden")
        raise error("; ".join(_explain(kind, problem, prefix) for problem in problems[:3])) from None


def unknown(key: str, known: list[str], what: str = "key") -> str:
    """Words for a `key` that is not among the `known`, with the nearest that is."""
    nearest = difflib.get_close_matches(key[:100], known, n=1, cutoff=0.4)
    hint = f"did you mean {nearest[0]!r}? " if nearest else ""
    return f"unknown {what} {brief(key)}; {hint}Known: {', '.join(known) or 'none'}"


def brief(value: object) -> str:
    """A user's value, quoted and cut short for a message."""
    text = repr(value)
    return text if len(text) <= 60 else text[:57] + "..."


def plain(value: Any) -> Any:
    """What Python callers pass for JSON's types, as those types."""
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, np.datetime64):
        return str(value)
    if hasattr(value, "__array__"):
        return np.asanyarray(value).tolist()
    return value.isoformat() if isinstance(value, date) else value


def _explain(kind: type[BaseModel], problem: Any, prefix: str) -> str:
    location = problem["loc"]
    path = prefix + "".join(f"[{part}]" if isinstance(part, int) else f".{part[:60]}" for part in location)
    path = path.removeprefix(".") or "the message"
    if problem["type"] == "extra_forbidden":
        for part in location[:-1]:
            if isinstance(part, str):
                inner: Any = kind.model_fields[part].annotation
                kind = next(iter(get_args(inner)), inner)
        return f"{path}: {unknown(location[-1], list(kind.model_fields))}"
    if problem["type"] == "missing":
        return f"{path}: this key is required"
    if problem["type"] == "model_type":
        expected = "expected an object"
    elif problem["type"] in ("less_than_equal", "greater_than_equal"):
        ((side, bound),) = problem["ctx"].items()
        expected = f"expected at {'most' if side == 'le' else 'least'} {bound:g}"
    else:
        expected = problem["msg"].removeprefix("Value error, ").replace("Input should be", "expected")
    return f"{path}: {expected}, got {brief(problem['input'])}"
