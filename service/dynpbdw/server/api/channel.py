"""A WebSocket that is read all the time, so that pings are answered while a batch computes."""

import asyncio
from collections import deque
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, Self

from starlette.websockets import WebSocket, WebSocketDisconnect

from dynpbdw.errors import DynPBDWError, ReplacedError
from dynpbdw.server.api.encoding import Encoding

SUBPROTOCOL = "dynpbdw"
#: Reading stops at this backlog, and TCP then holds the sender back.
_BACKLOG_BYTES = 4 * 2**20
_MESSAGE_OVERHEAD = 100


class Closed(Exception):
    """The client has gone."""


class Channel:
    def __init__(self, socket: WebSocket) -> None:
        self.encoding = Encoding()
        #: Set when there is a message, or the channel has ended.
        self.wakeup = asyncio.Event()
        self._socket, self._room = socket, asyncio.Event()
        self._backlog: deque[bytes | str] = deque()
        self._backlog_bytes = 0
        self._end: Exception | None = None

    async def __aenter__(self) -> Self:
        await self._socket.accept(SUBPROTOCOL if SUBPROTOCOL in self._socket.scope["subprotocols"] else None)
        self._reader = asyncio.create_task(self._read())
        return self

    async def __aexit__(self, kind: object, error: BaseException | None, traceback: object) -> bool:
        self._reader.cancel()
        return isinstance(error, Closed)

    def interrupt(self, reason: Exception) -> None:
        """Make `receive` raise. Messages not yet taken were not answered, so they are dropped."""
        self._end = self._end or reason
        self.wakeup.set()

    def check(self) -> None:
        if self._end:
            raise self._end

    def discard_messages(self) -> None:
        """For a channel that only sends. It raises if the channel has ended."""
        self.wakeup.clear()
        self._backlog.clear()
        self._backlog_bytes = 0
        self._room.set()
        self.check()

    async def receive(self) -> bytes | str:
        while not self._backlog and not self._end:
            self.wakeup.clear()
            await self.wakeup.wait()
        self.check()
        data = self._backlog.popleft()
        self._backlog_bytes -= len(data) + _MESSAGE_OVERHEAD
        self._room.set()
        return data

    async def send(self, message: Mapping[str, Any]) -> None:
        await self.send_encoded(self.encoding.encode(message))

    async def send_encoded(self, data: bytes) -> None:
        frame = {"bytes": data} if self.encoding.msgpack else {"text": data.decode()}
        try:
            await self._socket.send({"type": "websocket.send", **frame})
        except (WebSocketDisconnect, RuntimeError, OSError) as error:
            raise Closed from error

    async def send_error(self, error: DynPBDWError, seq: int | None = None) -> None:
        await self.send({"type": "error", "seq": seq, "code": error.code, "message": str(error)})

    async def fail(self, error: DynPBDWError) -> None:
        """Say why, and close with 4000 plus the error's HTTP status."""
        if not isinstance(error, ReplacedError):
            await self.send_error(error)
        with suppress(WebSocketDisconnect, RuntimeError, OSError):
            await self._socket.close(4000 + error.status, error.code)

    async def _read(self) -> None:
        while (event := await self._socket.receive())["type"] == "websocket.receive":
            data = event["bytes"] if event.get("text") is None else event["text"]
            self._backlog.append(data)
            self._backlog_bytes += len(data) + _MESSAGE_OVERHEAD
            self.wakeup.set()
            while self._backlog_bytes > _BACKLOG_BYTES:
                self._room.clear()
                await self._room.wait()
        self.interrupt(Closed())
