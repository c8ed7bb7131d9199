"""What a server does in the background: it frees space in the store, and memory in the process."""

import asyncio
import logging
import time
from collections.abc import Iterator

from dynpbdw.errors import UnavailableError
from dynpbdw.server.monitoring.logs import log
from dynpbdw.server.process.runtime import Runtime

#: Between searches for expired batches, unless the retention itself is short.
_EXPIRY_SECONDS = 60.0


async def tidy_store(runtime: Runtime) -> None:
    """For ever: purge what was deleted, and drop the batches that are past their retention."""
    upkeep, retention, due = runtime.store.upkeep, runtime.settings.retention_days * 86400, 0.0
    while True:
        await asyncio.sleep(1)
        try:
            if retention and time.monotonic() > due:
                await _paced(runtime, upkeep.expire(time.time() - retention))
                due = time.monotonic() + min(_EXPIRY_SECONDS, retention / 10)
            await _paced(runtime, upkeep.purge())
        except UnavailableError as error:
            log("upkeep postponed", level=logging.WARNING, reason=str(error))
            await asyncio.sleep(10)


async def tidy_memory(runtime: Runtime) -> None:
    """For ever: return freed memory to the system, and measure what is left."""
    while True:
        await asyncio.sleep(0.2)
        await asyncio.to_thread(runtime.memory.trim)


async def _paced(runtime: Runtime, steps: Iterator[None]) -> None:
    """Rest after each step for as long as it took, which leaves the store to batches half of the time."""
    while True:
        started = time.monotonic()
        if await runtime.workers.store(next, steps, True):
            return
        await asyncio.sleep(time.monotonic() - started)
