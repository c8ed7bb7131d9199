"""Threads that run blocking calls for the event loop."""

import asyncio
import queue
import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, TypeVar, TypeVarTuple

_Result = TypeVar("_Result")
_Arguments = TypeVarTuple("_Arguments")


@dataclass(eq=False)
class _Worker:
    inbox: queue.SimpleQueue[Any] = field(default_factory=queue.SimpleQueue)
    #: What it is doing in its spare time, if anything.
    errand: Callable[[], None] | None = None


class Workers:
    """Unlike an executor's, these threads cannot hold up an exit, and a call needs only one future.

    The thread that finished last is used first, so its caches are warm and the others stay unstarted.
    """

    def __init__(self, most: int) -> None:
        self._slots, self._unstarted = asyncio.Semaphore(most), most
        self._idle: list[_Worker] = []

    async def run(
        self,
        function: Callable[[*_Arguments], _Result],
        *arguments: *_Arguments,
        after: Callable[[], None] | None = None,
    ) -> _Result:
        """The call queues behind the errand `after`, whose work it wants, but another only if it must."""
        await self._slots.acquire()
        loop = asyncio.get_running_loop()
        worker = next((worker for worker in reversed(self._idle) if worker.errand in (None, after)), None)
        if worker or not self._unstarted:
            self._idle.remove(worker := worker or self._idle[0])
        else:
            worker, self._unstarted = _Worker(), self._unstarted - 1
            threading.Thread(target=self._serve, args=(worker, loop), daemon=True).start()
        future: asyncio.Future[_Result] = loop.create_future()
        worker.inbox.put((future, function, arguments))
        return await future

    def offer(self, errand: Callable[[], None]) -> None:
        """Work that only saves time later. It is dropped unless the warmest thread is free."""
        if self._idle and (worker := self._idle[-1]).errand is None:
            worker.errand = errand
            worker.inbox.put((None, errand, ()))

    def _serve(self, worker: _Worker, loop: asyncio.AbstractEventLoop) -> None:
        while True:
            future, function, arguments = worker.inbox.get()
            result = error = None
            try:
                result = function(*arguments)
            except Exception as failure:
                error = failure
            except BaseException as failure:  # Such as sys.exit() in a user's model.
                error = RuntimeError(f"the call ended with {failure!r}")
            if future is None:
                worker.errand = None  # A call that needs its work will meet any fault itself.
            else:
                with suppress(RuntimeError):  # The loop has closed.
                    loop.call_soon_threadsafe(self._finish, worker, future, result, error)
            del future, function, arguments, result, error  # An idle thread must keep no session alive.

    def _finish(
        self, worker: _Worker, future: asyncio.Future[Any], result: Any, error: Exception | None
    ) -> None:
        self._idle.append(worker)
        self._slots.release()
        if future.done():
            return
        if error is None:
            future.set_result(result)
        else:
            future.set_exception(error)
