"""What one server process shares among its sessions, and its way from starting to stopping."""

import asyncio
import logging
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from dynpbdw.basis.cache import BasisCache
from dynpbdw.engine.warmup import compile_kernels
from dynpbdw.errors import BusyError, UnavailableError
from dynpbdw.models.base import Model
from dynpbdw.server.monitoring.logs import log
from dynpbdw.server.monitoring.metrics import Metrics
from dynpbdw.server.process.workers import Workers
from dynpbdw.server.settings import Settings
from dynpbdw.server.stores.store import Store


class Runtime:
    def __init__(self, settings: Settings, store: Store, models: Mapping[str, Model]) -> None:
        self.settings, self.store, self.models = settings, store, models
        self.metrics = Metrics()
        self.cache = BasisCache(settings.basis_cache_bytes, workers=min(4, os.cpu_count() or 1))
        self.metrics.cache.set_function(lambda: self.cache.used)
        self.workers = Workers(settings.workers, settings.max_connections + 1)
        self.compiled = self.draining = False
        self._unanswered = self._uploads = 0
        self._abandoned = False

    async def warm_up(self) -> None:
        try:
            if self.settings.precompile:
                await self.workers.compute(compile_kernels)
        except Exception as error:
            log("the kernels do not compile", level=logging.ERROR, error=error)
        else:
            self.compiled = True
            log("ready")

    @contextmanager
    def answering(self) -> Iterator[None]:
        """Work that a drain waits for."""
        self._unanswered += 1
        try:
            yield
        finally:
            self._unanswered -= 1

    @contextmanager
    def receiving_upload(self) -> Iterator[None]:
        """Each upload is held in memory whole, so the connection limit alone is no bound."""
        if self._uploads >= self.settings.max_uploads:
            raise BusyError(f"the server is at the limit max_uploads={self.settings.max_uploads}; try later")
        self._uploads += 1
        try:
            yield
        finally:
            self._uploads -= 1

    def check_open(self) -> None:
        if self.draining:
            raise UnavailableError("the server is shutting down; reconnect and resend")

    def poll(self) -> None:
        self.workers.poll()
        if self._abandoned:
            self.check_open()

    async def drain(self) -> None:
        """Take no more work, and give what is under way a bounded time to be answered."""
        self.draining = True
        log("draining", unanswered=self._unanswered)
        for _ in range(round(self.settings.drain_seconds / 0.02)):
            if not self._unanswered:
                break
            await asyncio.sleep(0.02)
        self._abandoned = True
