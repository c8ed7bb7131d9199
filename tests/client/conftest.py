import asyncio
import inspect
import threading
from contextlib import ExitStack

import pytest

from dynpbdw_client import AsyncClient, Client


class Blocking:
    """Calls an asyncio client or stream as if it were the blocking one."""

    def __init__(self, inner, loop):
        self._inner, self._loop = inner, loop

    def __enter__(self):
        self.__getattr__("__aenter__")()
        return self

    def __exit__(self, *exception):
        self.__getattr__("__aexit__")(*exception)

    def stream(self, *arguments, **options):
        return Blocking(self._inner.stream(*arguments, **options), self._loop)

    def __getattr__(self, name):
        member = getattr(self._inner, name)
        if not inspect.iscoroutinefunction(member):
            return member
        return lambda *given, **named: asyncio.run_coroutine_threadsafe(
            member(*given, **named), self._loop
        ).result()


@pytest.fixture(params=["sync", "async"])
def client_of(request):
    loop = asyncio.new_event_loop()
    thread = threading.Thread(target=loop.run_forever, daemon=True)
    thread.start()
    with ExitStack() as stack:
        yield lambda url, **options: stack.enter_context(
            Client(url, **options) if request.param == "sync" else Blocking(AsyncClient(url, **options), loop)
        )
    loop.call_soon_threadsafe(loop.stop)
    thread.join()
    loop.close()
