"""One session's filter, kept in step with its log in the store. Calls come one at a time, and block."""

import time
from datetime import UTC, datetime
from typing import Any, Self

from dynpbdw.basis.source import Poll
from dynpbdw.engine.algorithm import Engine
from dynpbdw.engine.state import State
from dynpbdw.errors import (
    BusyError,
    DynPBDWError,
    ReplacedError,
    SequenceConflictError,
    SequenceGapError,
    UnavailableError,
)
from dynpbdw.messages.types import Batch, estimate_message
from dynpbdw.server.sessions.replay import Answer, Replay, Stored, content_of, with_model_changed
from dynpbdw.server.sessions.setup import Setup
from dynpbdw.server.stores.store import END, Origin, Record, Store

#: How often a batch is computed again when other writers come first.
_RACES = 5


def replaced() -> ReplacedError:
    """The error that ends a stream when another opens."""
    return ReplacedError("a newer stream has taken this session over")


def identity(session: str) -> dict[str, Any]:
    """The first keys of a new session's description."""
    return {"id": session, "created": datetime.now(UTC).isoformat(timespec="seconds")}


class Journal(Replay):
    """A replay that also writes new batches.

    The store is the truth. Memory is only ever a prefix of it, so any replica can pick a session up.
    """

    def __init__(
        self, stored: Stored, until: int = END, new: tuple[Engine, State, int] | None = None
    ) -> None:
        super().__init__(stored, until, new)
        #: Batches that this journal stored, as opposed to replayed.
        self.written = 0

    @classmethod
    def create(
        cls,
        store: Store,
        owner: str,
        heading: dict[str, Any],
        request: object,
        setup: Setup,
        poll: Poll,
        most: int,
        draft: bool = False,
    ) -> Self:
        """Place the sensors and store a new session. Its description starts with `heading`.

        A `draft` is left for the caller to publish.
        """
        engine, state = Engine.create(request, setup.context, poll)
        description = {**heading, **engine.description(), "seq": 0, "next": vars(state.next)}
        origin = Origin(description, setup.fingerprint())
        poll()
        store.create_draft(owner, origin, most)
        store.checkpoints.keep(heading["id"], 0, content := engine.dump(state))
        if not draft:
            store.publish(heading["id"], most)
        return cls(Stored(store, origin, setup, poll), new=(engine, state, len(content)))

    @classmethod
    def load(cls, stored: Stored) -> Self:
        """A stored session as it stands."""
        journal = cls(stored)
        journal.advance()
        return journal

    def submit(self, batch: Batch, epoch: int | None) -> Answer:
        """Answer a batch once it is stored. A stream writes under its `epoch`; HTTP under the current one."""
        for _ in range(_RACES):
            writer = epoch
            if writer is None:
                head = self.stored.store.head(self.stored.id)
                writer = head.epoch
                if head.seq > self.state.seq:
                    self.advance()
            try:
                if answer := self.accept(batch, writer):
                    return answer
            except UnavailableError:
                raise
            except DynPBDWError:
                # The refusal stands only if it was judged against the whole log.
                if not self._resync(epoch):
                    raise
            else:
                self._resync(epoch)
        raise BusyError("other writers keep adding batches to this session; send from one at a time")

    def accept(self, batch: Batch, epoch: int) -> Answer | None:
        """One attempt to compute and store a batch. None if another writer came first."""
        state, content = self.state, content_of(batch)
        if batch.seq is not None and batch.seq != state.seq + 1:
            if batch.seq > state.seq:
                raise SequenceGapError(f"seq={batch.seq} skips ahead; the next is seq={state.seq + 1}")
            if batch.seq < state.seq or self.last is None or self.last.content != content:
                raise SequenceConflictError(
                    f"seq={batch.seq} is taken, and this is no exact resend of the last batch; "
                    f"the next is seq={state.seq + 1}"
                )
            head = self.stored.store.head(self.stored.id)
            return self.last if (head.epoch, head.seq) == (epoch, state.seq) else None
        return self._compute_and_store(batch, content, epoch)

    def _compute_and_store(self, batch: Batch, content: dict[str, Any], epoch: int) -> Answer | None:
        started, state, saves = time.perf_counter(), self.state, self.overdue() >= 1
        following, estimate = self.engine.step(state, batch, self.stored.poll)
        if self.model_changed:
            estimate = with_model_changed(estimate)
        answer = Answer(content, estimate, time.perf_counter() - started)
        message = estimate_message(estimate, reconstruction=False)
        if following.failures.members:
            message["failures"] = following.failures._asdict()
        record = Record(following.seq, content, message, answer.seconds, time.time())
        if not self.stored.store.append(self.stored.id, epoch, record):
            return None
        self.written += 1
        try:
            if saves:
                self._save(state, epoch)
        finally:
            self.move_to(following, answer, answer.seconds)
        return answer

    def _resync(self, epoch: int | None) -> bool:
        head = self.stored.store.head(self.stored.id)
        if epoch is not None and head.epoch != epoch:
            raise replaced()
        return head.seq > self.state.seq and self.advance()

    def _save(self, earlier: State, epoch: int) -> None:
        """The checkpoint lags the log by a batch, so that a replay always yields the last estimate."""
        content = self.engine.dump(earlier)
        try:
            self.stored.store.checkpoints.save(self.stored.id, epoch, earlier.seq, content)
        except UnavailableError:
            return  # The batch is stored and must be answered. The next one tries again.
        self._size = len(content)
        self.mark_checkpoint(earlier.seq)
