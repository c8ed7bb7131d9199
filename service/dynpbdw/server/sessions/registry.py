"""The sessions that this process knows: creating them, finding them, and letting idle ones go."""

import asyncio
import logging
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from datetime import UTC, datetime
from functools import partial
from typing import Any

from dynpbdw.engine.algorithm import Context, Engine
from dynpbdw.errors import DynPBDWError, UnavailableError
from dynpbdw.server.monitoring.logs import log
from dynpbdw.server.process.runtime import Runtime
from dynpbdw.server.sessions.journal import Journal
from dynpbdw.server.sessions.session import Session
from dynpbdw.server.sessions.snapshots import SnapshotRepository
from dynpbdw.server.stores.store import missing, new_id
from dynpbdw.specs.resolve import Catalogue

#: How soon a replica notices what another did to a session that has a socket open here.
_POLL_SECONDS = 0.25


class Registry:
    def __init__(self, runtime: Runtime) -> None:
        self.runtime, self.snapshots = runtime, SnapshotRepository(runtime.store, runtime.settings)
        self._sessions: dict[str, Session] = {}
        self._followers: set[asyncio.Task[None]] = set()
        runtime.metrics.sessions.set_function(lambda: len(self._resident()))

    async def create(self, owner: str, request: object) -> dict[str, Any]:
        self.runtime.check_open()
        session = Session(new_id(), owner, self.runtime, self._context(owner))
        description = await self.runtime.workers.compute(self._create, session, request)
        self._sessions.setdefault(session.id, session)
        session.prefetch()
        self._release_memory()
        log("session created", session=session.id)
        return description

    async def delete(self, owner: str, identifier: str) -> None:
        await self.runtime.workers.store(self.runtime.store.delete_session, owner, identifier)
        self._end(identifier)
        log("session deleted", session=identifier)

    @asynccontextmanager
    async def use(self, owner: str, identifier: str) -> AsyncIterator[Session]:
        session = self._sessions.get(identifier)
        if session is None:
            head = await self.runtime.workers.store(self.runtime.store.head, identifier)
            found = Session(identifier, head.owner, self.runtime, self._context(head.owner))
            session = self._sessions.setdefault(identifier, found)
        if session.owner != owner:
            raise missing("session", identifier)
        session.users += 1
        try:
            yield session
        finally:
            session.users -= 1

    async def maintain(self) -> None:
        while True:
            await asyncio.sleep(_POLL_SECONDS)
            self._release_memory()
            with suppress(UnavailableError):  # Writers are told by their own next write.
                await self._follow_store()

    def _create(self, session: Session, request: object) -> dict[str, Any]:
        store, most = self.runtime.store, self.runtime.settings.max_sessions
        store.check_room("sessions", most)
        engine, state = Engine.create(request, self._context(session.owner), session.poll)
        description = {
            "id": session.id,
            "created": datetime.now(UTC).isoformat(timespec="seconds"),
            **engine.description(),
            "seq": 0,
            "next": vars(state.next),
        }
        store.create_session(session.owner, description, engine.dump(state), most)
        session.journal = Journal(session.id, store, engine, state, session.poll)
        return description

    def _context(self, owner: str) -> Context:
        catalogue = Catalogue(self.runtime.models, partial(self.snapshots.get, owner))
        return Context(catalogue, self.runtime.cache, self.runtime.settings.limits)

    def _resident(self) -> list[Session]:
        return [session for session in self._sessions.values() if session.journal]

    def _release_memory(self) -> None:
        settings, resident = self.runtime.settings, self._resident()
        surplus, stale = (
            len(resident) - settings.max_resident_sessions,
            time.monotonic() - settings.idle_seconds,
        )
        for session in sorted(resident, key=lambda session: session.last_used):
            if not session.busy and (surplus > 0 or session.last_used < stale):
                session.unload()
                surplus -= 1
        self._sessions = {key: kept for key, kept in self._sessions.items() if kept.journal or kept.users}

    async def _follow_store(self) -> None:
        connected = [session for session in self._sessions.values() if session.writer or session.viewers]
        if not connected:
            return
        heads = await self.runtime.workers.store(
            self.runtime.store.heads, [session.id for session in connected]
        )
        for session in connected:
            if session.id not in heads:
                self._end(session.id)
            elif session.is_behind(heads[session.id]):
                follower = asyncio.create_task(_follow(session))
                self._followers.add(follower)
                follower.add_done_callback(self._followers.discard)

    def _end(self, identifier: str) -> None:
        if session := self._sessions.pop(identifier, None):
            session.end(missing("session", identifier))
            session.unload()


async def _follow(session: Session) -> None:
    try:
        await session.ready()
    except DynPBDWError as error:
        log("viewers fell behind", level=logging.WARNING, session=session.id, reason=str(error))
