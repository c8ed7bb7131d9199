"""The two encodings: strict JSON, and MessagePack with arrays as `{"shape", "data"}`."""

import json
import math
from collections.abc import Iterator
from typing import Any

import msgpack
import numpy as np
import orjson

from dynpbdw.errors import DynPBDWError, InvalidMessageError, TooLargeError
from dynpbdw.protocol.validation import brief

#: Twice what any valid message needs.
MAX_DEPTH = 12


def to_json(message: object) -> bytes:
    return orjson.dumps(message, default=np.ndarray.tolist, option=orjson.OPT_SERIALIZE_NUMPY)


def to_msgpack(message: object) -> bytes:
    return msgpack.packb(message, default=_pack_array)  # type: ignore[no-any-return]


def from_json(data: bytes | str, error: type[DynPBDWError], max_depth: int = MAX_DEPTH) -> Any:
    try:
        message = orjson.loads(data)
    except orjson.JSONDecodeError as failure:
        raise _why_not_json(data, error, max_depth) or error(f"not valid JSON: {failure}") from None
    _check_depth(message, max_depth)
    return message


def request_from_msgpack(data: bytes, max_depth: int = MAX_DEPTH) -> Any:
    """Packed arrays become lists, with None for NaN, so that one validation serves both encodings."""
    try:
        message = msgpack.unpackb(data, object_hook=_unpack_list)
    except msgpack.StackError:
        raise _too_deep(max_depth) from None
    except (ValueError, TypeError, OverflowError, msgpack.UnpackException) as failure:
        raise InvalidMessageError(f"not valid MessagePack: {brief(failure)}") from None
    _check_depth(message, max_depth)
    return message


def reply_from_msgpack(data: bytes) -> Any:
    return msgpack.unpackb(data, object_hook=_unpack_array)


def _pack_array(array: Any) -> dict[str, Any]:
    if not isinstance(array, np.ndarray):
        raise InvalidMessageError(f"expected numbers, text or arrays, got {brief(array)}")
    return {"shape": array.shape, "data": np.ascontiguousarray(array, "<f8").data.cast("B")}


def _unpack_array(item: dict[str, Any]) -> Any:
    if isinstance(item.get("data"), bytes) and "shape" in item:
        return np.frombuffer(item["data"], "<f8").reshape(item["shape"]).copy()
    return item


def _unpack_list(item: dict[str, Any]) -> Any:
    array = _unpack_array(item)
    if array is item:
        return item
    if array.ndim > 2 or not array.size:  # An empty array can claim any number of rows.
        raise ValueError("a packed array has one or two axes and is not empty")
    return np.where(np.isnan(array), np.array(None), array).tolist()


def _check_depth(message: object, max_depth: int) -> None:
    level: list[Any] = [message]
    for _ in range(max_depth + 1):
        level = [item for item in level if isinstance(item, dict | list)]
        if not level:
            return
        level = [inner for item in level for inner in (item.values() if isinstance(item, dict) else item)]
    raise _too_deep(max_depth)


def _too_deep(max_depth: int) -> TooLargeError:
    return TooLargeError(f"the nesting is deeper than the limit max_depth={max_depth}; no message needs that")


def _why_not_json(data: bytes | str, error: type[DynPBDWError], max_depth: int) -> DynPBDWError | None:
    """Python's own parser takes NaN and 1e999, so it can tell which key holds them."""
    try:
        message = json.loads(data, parse_int=float)
    except RecursionError:
        return _too_deep(max_depth)
    except ValueError:
        return None
    _check_depth(message, max_depth)
    for path in _non_finite(message, ""):
        key = path.removeprefix(".")[:100].encode(errors="replace").decode()
        return error(
            f"{key}: expected a finite number; JSON has no NaN or Infinity. A missing reading is null"
        )
    return None


def _non_finite(value: object, path: str) -> Iterator[str]:
    if isinstance(value, dict):
        for key, item in value.items():
            yield from _non_finite(item, f"{path[:100]}.{key}")
    elif isinstance(value, list):
        for index, item in enumerate(value):
            yield from _non_finite(item, f"{path[:100]}[{index}]")
    elif isinstance(value, float) and not math.isfinite(value):
        yield path
