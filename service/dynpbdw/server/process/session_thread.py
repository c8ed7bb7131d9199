"""The thread in which one session computes."""

import asyncio
import queue
import threading
import weakref
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeAlias, TypeVar

_Result = TypeVar("_Result")
#: A call and the future that awaits it, if any does. None ends the thread.
_Inbox: TypeAlias = queue.SimpleQueue[tuple[Callable[[], Any], asyncio.Future[Any] | None] | None]


class SessionThread:
    """Runs calls in order. The thread starts with the first, and ends when this object is dropped.

    A `ThreadPoolExecutor` would do the same with two futures and their locks for each call, which makes a
    round trip a tenth longer.
    """

    def __init__(self) -> None:
        self._inbox: _Inbox = queue.SimpleQueue()
        self._started = False
        weakref.finalize(self, self._inbox.put, None)

    def run(self, call: Callable[[], _Result]) -> asyncio.Future[_Result]:
        """The future of `call`, on the running loop."""
        future: asyncio.Future[_Result] = asyncio.get_running_loop().create_future()
        self._put(call, future)
        return future

    def run_unawaited(self, call: Callable[[], object]) -> None:
        """Run `call`, and drop its result or its error."""
        self._put(call, None)

    def _put(self, call: Callable[[], Any], future: asyncio.Future[Any] | None) -> None:
        if not self._started:
            threading.Thread(target=_serve, args=(self._inbox,), name="session", daemon=True).start()
            self._started = True
        self._inbox.put((call, future))


def _serve(inbox: _Inbox) -> None:
    while entry := inbox.get():
        _call(*entry)
        del entry  # An idle thread must keep no session alive.


def _call(call: Callable[[], Any], future: asyncio.Future[Any] | None) -> None:
    if future is not None and future.cancelled():
        return
    result = error = None
    try:
        result = call()
    except BaseException as failure:
        error = failure
    if future is not None:
        with suppress(RuntimeError):  # The loop has closed.
            future.get_loop().call_soon_threadsafe(_settle, future, result, error)
    del error  # Its traceback holds this frame.


def _settle(future: asyncio.Future[Any], result: object, error: BaseException | None) -> None:
    if future.cancelled():
        return
    if error is None:
        future.set_result(result)
    else:
        future.set_exception(error)
