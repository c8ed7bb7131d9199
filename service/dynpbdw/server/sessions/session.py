"""A session as the event loop sees it: one operation at a time, one stream, any number of viewers."""

import asyncio
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

from dynpbdw.engine.algorithm import Context
from dynpbdw.errors import DynPBDWError
from dynpbdw.messages.types import Batch
from dynpbdw.server.process.runtime import Runtime
from dynpbdw.server.sessions.journal import Answer, Journal, replaced
from dynpbdw.server.stores.store import Head


@dataclass(eq=False)
class Writer:
    """A stream's right to write."""

    disconnect: Callable[[DynPBDWError], None]
    #: Raises if the stream has ended.
    check: Callable[[], None]
    epoch: int | None = None


class Session:
    def __init__(self, identifier: str, owner: str, runtime: Runtime, context: Context) -> None:
        self.id, self.owner = identifier, owner
        #: None while the session is not in memory.
        self.journal: Journal | None = None
        self.writer: Writer | None = None
        self.viewers: set[asyncio.Event] = set()
        #: What viewers are to see. It outlasts the journal, as a slow viewer may come for it late.
        self.newest: Answer | None = None
        self.ended: DynPBDWError | None = None
        self.last_used, self.users = time.monotonic(), 0
        self.runtime, self._context, self._lock = runtime, context, asyncio.Lock()
        self._unloaded_seq = 0
        # A thread of its own keeps the caches warm, and a batch behind what is computed ahead for it.
        self._thread = ThreadPoolExecutor(1, "session")

    @property
    def busy(self) -> bool:
        return self._lock.locked()

    def poll(self) -> None:
        """Stops a long computation that nobody is waiting for any more."""
        self.runtime.poll()
        if self.ended:
            raise type(self.ended)(str(self.ended))

    async def submit(self, batch: Batch, writer: Writer | None) -> Answer:
        started = time.perf_counter()
        async with self._lock:
            self.runtime.check_open()
            journal = self.journal or await self._load()
            before, self.last_used = journal.written, time.monotonic()
            try:
                epoch = writer.epoch if writer else None
                answer = await self.runtime.workers.batch(self._thread, journal.submit, batch, epoch)
            finally:
                self._publish()  # Even a refusal may have replayed another replica's batches.
        if journal.written > before:
            metrics = self.runtime.metrics
            metrics.batches.inc()
            metrics.latency.observe(time.perf_counter() - started)
            for warning in answer.estimate.warnings:
                metrics.warnings.labels(warning.code).inc()
        return answer

    def prefetch(self) -> None:
        if self.journal:
            self._thread.submit(self.journal.plan_ahead)
            self.journal.prefetch()

    async def take_over(self, writer: Writer) -> dict[str, Any]:
        """Close any older stream, wait for its batch, and fence it off. Returns the `ready` message."""
        self.runtime.check_open()
        if self.writer:
            self.writer.disconnect(replaced())
        self.writer = writer
        async with self._lock:
            # A client that tired of waiting may be streaming through another replica by now.
            writer.check()
            writer.epoch = await self.runtime.workers.store(self.runtime.store.claim, self.id)
        return await self.ready()

    async def ready(self) -> dict[str, Any]:
        """Bring memory up to the store, and say where the session stands."""
        async with self._lock:
            if journal := self.journal:
                await self.runtime.workers.batch(self._thread, journal.catch_up)
            else:
                journal = await self._load()
            self.last_used = time.monotonic()
            self._publish()
            return {"type": "ready", "seq": journal.state.seq, "next": vars(journal.state.next)}

    def is_behind(self, head: Head) -> bool:
        """Act on what another replica did. Returns whether viewers here are missing batches."""
        if self.writer and self.writer.epoch is not None and head.epoch > self.writer.epoch:
            self.writer.disconnect(replaced())
        return bool(self.viewers) and not self.busy and head.seq > self.seq

    def unload(self) -> None:
        self._unloaded_seq, self.journal = self.seq, None

    def end(self, reason: DynPBDWError) -> None:
        self.ended = reason
        if self.writer:
            self.writer.disconnect(reason)
        self._publish()

    @property
    def seq(self) -> int:
        return self.journal.state.seq if self.journal else self._unloaded_seq

    async def _load(self) -> Journal:
        runtime = self.runtime
        self.journal = await runtime.workers.batch(
            self._thread, Journal.load, self.id, runtime.store, self._context, self.poll
        )
        return self.journal

    def _publish(self) -> None:
        if self.viewers and self.journal:
            self.newest = self.journal.last
        for viewer in self.viewers:
            viewer.set()
