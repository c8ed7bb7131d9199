"""The options `encoding` and `reconstruction`, which both the stream and HTTP batches take."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

from dynpbdw.errors import InvalidMessageError, TooLargeError
from dynpbdw.messages.validation import brief
from dynpbdw.server.settings import Settings
from dynpbdw.wire.codecs import MAX_ITEMS, from_json, request_from_msgpack, to_json, to_msgpack

OPTIONS = {"encoding": ("json", "msgpack"), "reconstruction": ("full", "none")}


def too_large(name: str, limit: int) -> TooLargeError:
    """The refusal of a body that is past the setting `name`."""
    return TooLargeError(
        f"the message is past the limit {name}={limit}; send less, or raise DYNPBDW_{name.upper()}"
    )


def message_bytes(size: int) -> int:
    """The memory that a message of `size` bytes may take, as it came and as Python's objects."""
    return size + min(32 * size, 64 * MAX_ITEMS)


@dataclass(frozen=True)
class Encoding:
    """How a client wants its messages written."""

    msgpack: bool = False
    reconstruction: bool = True

    @classmethod
    def from_query(cls, query: Mapping[str, str]) -> Self:
        """From a URL's query."""
        for name, choices in OPTIONS.items():
            if query.get(name, choices[0]) not in choices:
                raise InvalidMessageError(
                    f"{name}: expected {' or '.join(choices)}, got {brief(query[name])}"
                )
        return cls(query.get("encoding") == "msgpack", query.get("reconstruction") != "none")

    def encode(self, message: Mapping[str, Any]) -> bytes:
        """A reply as bytes."""
        return to_msgpack(message) if self.msgpack else to_json(message)

    def decode(self, data: bytes | str, settings: Settings) -> Any:
        """JSON is always understood. No MessagePack map starts as a JSON object does."""
        if len(data.encode() if isinstance(data, str) else data) > settings.max_message_bytes:
            raise too_large("max_message_bytes", settings.max_message_bytes)
        if self.msgpack and isinstance(data, bytes) and not data.startswith(b"{"):
            return request_from_msgpack(data, settings.max_depth)
        return from_json(data, InvalidMessageError, settings.max_depth)
