"""Request bodies and pages of replies, within their limits, and work that ends when its client goes."""

import asyncio
from collections.abc import AsyncIterator, Iterable
from contextlib import asynccontextmanager
from typing import IO, Any

from fastapi import Request, Response
from starlette.requests import ClientDisconnect

from dynpbdw.errors import InvalidMessageError, UnavailableError
from dynpbdw.server.api.encoding import message_bytes, too_large
from dynpbdw.server.process.runtime import Runtime
from dynpbdw.server.sessions.snapshots import temporary_file
from dynpbdw.wire.codecs import to_json

_PATIENCE_SECONDS = 30
#: A page ends after this many bytes, whatever its `limit`. It holds 10,000 batches of a few sensors.
_PAGE_BYTES = 16 * 2**20


class Abandoned(Exception):
    """The client has gone before its answer was ready."""


@asynccontextmanager
async def message_body(request: Request, runtime: Runtime) -> AsyncIterator[bytes]:
    """A spec, a batch or a query. Its memory is reserved while the block lasts."""
    size = _declared_size(request, runtime, "max_message_bytes")
    with await runtime.memory.reserve(message_bytes(size), UnavailableError):
        yield b"".join([chunk async for chunk in _chunks(request, runtime, "max_message_bytes")])


@asynccontextmanager
async def file_body(request: Request, runtime: Runtime) -> AsyncIterator[IO[bytes]]:
    """An upload, in a temporary file."""
    _declared_size(request, runtime, "max_snapshot_bytes")
    with temporary_file() as file:
        async for chunk in _chunks(request, runtime, "max_snapshot_bytes"):
            await asyncio.to_thread(file.write, chunk)
        yield file


@asynccontextmanager
async def while_connected(request: Request) -> AsyncIterator[None]:
    """Cancel the block, and raise `Abandoned`, if the client goes. The body must have been read."""

    async def watch() -> None:
        while (await request.receive())["type"] != "http.disconnect":
            pass
        deadline.reschedule(0)

    try:
        async with asyncio.timeout(None) as deadline:
            watcher = asyncio.create_task(watch())
            try:
                yield
            finally:
                watcher.cancel()
    except TimeoutError:
        if deadline.expired():
            raise Abandoned from None
        raise


async def page(
    runtime: Runtime, entries: Iterable[tuple[Any, dict[str, Any] | None]], limit: int
) -> Response:
    """`{"items", "more"}` from lazily read pairs of key and item.

    An item of None is damaged in the store, and its key is listed under `damaged`.
    """

    def encode() -> bytes:
        items: list[bytes] = []
        size, rest = 0, dict[str, Any](more=False)
        for key, item in entries:
            if len(items) == limit or size >= most:
                rest["more"] = True
                break
            if item is None:
                rest.setdefault("damaged", []).append(key)
            else:
                items.append(to_json(item))
                size += len(items[-1])
        return b"".join([b'{"items":[', b",".join(items), b"],", to_json(rest)[1:]])

    # Its items, their join and the whole are in memory together.
    most = min(_PAGE_BYTES, runtime.memory.budget // 100, limit * 2**19)
    with await runtime.memory.reserve(3 * most, UnavailableError):
        return Response(await runtime.workers.read(encode), media_type="application/json")


def json_reply(content: object, status: int = 200, headers: dict[str, str] | None = None) -> Response:
    """A reply in JSON, which may hold arrays."""
    return Response(to_json(content), status, headers, "application/json")


def _declared_size(request: Request, runtime: Runtime, limit_name: str) -> int:
    limit = getattr(runtime.settings, limit_name)
    if (size := int(request.headers.get("content-length", limit))) > limit:
        raise too_large(limit_name, limit)
    return size


async def _chunks(request: Request, runtime: Runtime, limit_name: str) -> AsyncIterator[bytes]:
    limit, size, stream = getattr(runtime.settings, limit_name), 0, request.stream()
    try:
        while chunk := await asyncio.wait_for(anext(stream, b""), _PATIENCE_SECONDS):
            size += len(chunk)
            if size > limit:
                raise too_large(limit_name, limit)
            yield chunk
    except (TimeoutError, ClientDisconnect):
        raise InvalidMessageError(f"the body broke off after {size} bytes; send it again") from None
