"""Threads that run blocking calls for the event loop."""

import asyncio
import queue
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, TypeVarTuple

_Result = TypeVar("_Result")
_Arguments = TypeVarTuple("_Arguments")


class Workers:
    """Unlike an executor's, these threads cannot hold up an exit, and a call needs only one future.

    The thread that finished last is used first, so its caches are warm and the others stay unstarted.
    """

    def __init__(self, most: int) -> None:
        self._slots = asyncio.Semaphore(most)
        self._idle: list[queue.SimpleQueue[Any]] = []

    async def run(self, function: Callable[[*_Arguments], _Result], *arguments: *_Arguments) -> _Result:
        await self._slots.acquire()
        if self._idle:
            inbox = self._idle.pop()
        else:
            inbox = queue.SimpleQueue()
            threading.Thread(
                target=self._serve, args=(inbox, asyncio.get_running_loop()), daemon=True
            ).start()
        future: asyncio.Future[_Result] = asyncio.get_running_loop().create_future()
        inbox.put((future, function, arguments))
        return await future

    def _serve(self, inbox: queue.SimpleQueue[Any], loop: asyncio.AbstractEventLoop) -> None:
        while True:
            future, function, arguments = inbox.get()
            try:
                outcome = future.set_result, function(*arguments)
            except Exception as error:
                outcome = future.set_exception, error
            except BaseException as error:  # Such as sys.exit() in a user's model.
                outcome = future.set_exception, RuntimeError(f"the call ended with {error!r}")
            with suppress(RuntimeError):  # The loop has closed.
                loop.call_soon_threadsafe(self._finish, inbox, future, *outcome)
            del future, function, arguments, outcome  # An idle thread must keep no session alive.

    def _finish(
        self,
        inbox: queue.SimpleQueue[Any],
        future: asyncio.Future[Any],
        settle: Callable[[Any], None],
        value: Any,
    ) -> None:
        self._idle.append(inbox)
        self._slots.release()
        if not future.done():
            settle(value)
