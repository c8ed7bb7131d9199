"""The two encodings: strict JSON, and MessagePack with arrays as `{"shape", "data"}`."""

import json
import math
from collections.abc import Iterator
from typing import Any

import msgpack
import numpy as np
import orjson

from dynpbdw.errors import DynPBDWError, InvalidMessageError, TooLargeError
from dynpbdw.messages.validation import brief

#: Twice what any valid message needs.
MAX_DEPTH = 12
MAX_ITEMS = 50_000
_KEY_WEIGHT = 20


def to_json(message: object) -> bytes:
    """A message as JSON, with arrays as nested lists and NaN as null."""
    return orjson.dumps(message, default=np.ndarray.tolist, option=orjson.OPT_SERIALIZE_NUMPY)


def to_msgpack(message: object) -> bytes:
    """A message as MessagePack, with arrays packed."""
    return msgpack.packb(message, default=_pack_array)  # type: ignore[no-any-return]


def from_json(data: bytes | str, error: type[DynPBDWError], max_depth: int = MAX_DEPTH) -> Any:
    """A request, checked for size and depth. Invalid JSON raises `error`."""
    try:
        message = orjson.loads(data)
    except orjson.JSONDecodeError as failure:
        raise _why_not_json(data, error, max_depth) or error(f"not valid JSON: {failure}") from None
    _check_shape(message, max_depth)
    return message


def request_from_msgpack(data: bytes, max_depth: int = MAX_DEPTH) -> Any:
    """Packed arrays become lists, with None for NaN, so that one validation serves both encodings."""
    try:
        message = msgpack.unpackb(data, object_hook=_unpack_list)
    except msgpack.StackError:
        raise _too_deep(max_depth) from None
    except (ValueError, TypeError, OverflowError, msgpack.UnpackException) as failure:
        raise InvalidMessageError(f"not valid MessagePack: {brief(failure)}") from None
    _check_shape(message, max_depth)
    return message


def reply_from_msgpack(data: bytes) -> Any:
    """A server's reply, with its packed arrays as NumPy's."""
    return msgpack.unpackb(data, object_hook=_unpack_array)


def _pack_array(array: Any) -> dict[str, Any]:
    if not isinstance(array, np.ndarray):
        raise InvalidMessageError(f"expected numbers, text or arrays, got {brief(array)}")
    return {"shape": array.shape, "data": np.ascontiguousarray(array, "<f8").data.cast("B")}


def _unpack_array(item: dict[str, Any]) -> Any:
    if isinstance(item.get("data"), bytes) and isinstance(item.get("shape"), list):
        return np.frombuffer(item["data"], "<f8").reshape(item["shape"]).copy()
    return item


def _unpack_list(item: dict[str, Any]) -> Any:
    array = _unpack_array(item)
    if array is item:
        return item
    if array.ndim > 2 or not array.size:  # An empty array can claim any number of rows.
        raise ValueError("a packed array has one or two axes and is not empty")
    return np.where(np.isnan(array), np.array(None), array).tolist()


def _check_shape(message: object, max_depth: int) -> None:
    """Validation runs on the event loop, so what it is given must be small in every way."""
    level: list[Any] = [message]
    items = 0
    for _ in range(max_depth + 1):
        level = [item for item in level if type(item) in (dict, list)]
        if not level:
            return
        inner: list[Any] = []
        for container in level:
            keyed = type(container) is dict
            items += len(container) * (_KEY_WEIGHT if keyed else 1)
            if items > MAX_ITEMS:
                raise TooLargeError(
                    f"the message is past the limit of {MAX_ITEMS} list entries, a key counting as "
                    f"{_KEY_WEIGHT}; send one instant's readings at a time"
                )
            inner += container.values() if keyed else container
        level = inner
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
    _check_shape(message, max_depth)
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
