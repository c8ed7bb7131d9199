"""One session's filter, kept in step with its log in the store. Calls block, and come one at a time."""

import time
from dataclasses import dataclass
from typing import Any

from dynpbdw.basis.source import Poll
from dynpbdw.engine.algorithm import Context, Engine
from dynpbdw.engine.state import State
from dynpbdw.errors import (
    BusyError,
    DynPBDWError,
    ReplacedError,
    SequenceConflictError,
    SequenceGapError,
    UnavailableError,
)
from dynpbdw.messages.types import Batch, Estimate, estimate_message, placement_from
from dynpbdw.server.stores.store import Record, Store

#: A checkpoint is due after this many batches, or this many seconds of computing.
_CHECKPOINT_BATCHES = 250
_CHECKPOINT_SECONDS = 2.0
_RACES = 5


def replaced() -> ReplacedError:
    return ReplacedError("a newer stream has taken this session over")


@dataclass(frozen=True, eq=False)
class Answer:
    #: The batch without its `seq`.
    content: dict[str, Any]
    estimate: Estimate
    seconds: float


class Journal:
    """The store is the truth. Memory is only ever a prefix of it, so any replica can pick a session up."""

    def __init__(self, session: str, store: Store, engine: Engine, state: State, poll: Poll) -> None:
        self.state = state
        self.last: Answer | None = None
        #: Batches that this journal stored, as opposed to replayed.
        self.written = 0
        self._session, self._store, self._engine, self._poll = session, store, engine, poll
        self._checkpoint_seq, self._unsaved_seconds = state.seq, 0.0

    @classmethod
    def load(cls, session: str, store: Store, context: Context, poll: Poll) -> "Journal":
        journal = cls(session, store, *Engine.restore(store.checkpoint(session), context), poll)
        journal.catch_up()
        return journal

    def catch_up(self) -> bool:
        """Replay what the store has beyond memory. Returns whether there was any.

        It ends on a short page and not an empty one, which a busy writer elsewhere might never leave.
        """
        before, more = self.state.seq, True
        while more:
            records = self._store.records(self._session, self.state.seq, _CHECKPOINT_BATCHES)
            more = len(records) == _CHECKPOINT_BATCHES
            for record in records:
                self._poll()
                batch, answered = Batch.model_validate(record.batch), placement_from(record.answer["next"])
                self.state, estimate = self._engine.step(self.state, batch, self._poll, answered)
                self.last = Answer(record.batch, estimate, record.seconds)
                self._unsaved_seconds += record.seconds
        return self.state.seq > before

    def submit(self, batch: Batch, epoch: int | None) -> Answer:
        """Answer a batch once it is stored. A stream writes under its `epoch`; HTTP under the current one."""
        for _ in range(_RACES):
            writer = epoch
            if writer is None:
                writer = self._store.head(self._session).epoch
                self.catch_up()
            try:
                if answer := self._accept(batch, writer):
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

    def prefetch(self) -> None:
        self._engine.prefetch()

    def plan_ahead(self) -> None:
        """Unlike the other calls, this may run beside the next."""
        self._engine.plan_ahead()

    def _resync(self, epoch: int | None) -> bool:
        head = self._store.head(self._session)
        if epoch is not None and head.epoch != epoch:
            raise replaced()
        return head.seq > self.state.seq and self.catch_up()

    def _accept(self, batch: Batch, epoch: int) -> Answer | None:
        """None if another writer came first."""
        started, state = time.perf_counter(), self.state
        content = {"t": batch.t, "values": batch.values, "positions": batch.positions, "next_t": batch.next_t}
        if batch.seq is not None and batch.seq != state.seq + 1:
            if batch.seq > state.seq:
                raise SequenceGapError(f"seq={batch.seq} skips ahead; the next is seq={state.seq + 1}")
            if batch.seq < state.seq or self.last is None or self.last.content != content:
                raise SequenceConflictError(
                    f"seq={batch.seq} is taken, and this is no exact resend of the last batch; "
                    f"the next is seq={state.seq + 1}"
                )
            head = self._store.head(self._session)
            return self.last if (head.epoch, head.seq) == (epoch, state.seq) else None
        following, estimate = self._engine.step(state, batch, self._poll)
        answer = Answer(content, estimate, time.perf_counter() - started)
        record = Record(content, estimate_message(estimate, reconstruction=False), answer.seconds)
        due = state.seq - self._checkpoint_seq >= _CHECKPOINT_BATCHES
        if not self._store.append(self._session, epoch, following.seq, record):
            return None
        self.state, self.last = following, answer
        self.written += 1
        if due or self._unsaved_seconds > _CHECKPOINT_SECONDS:
            self._save(state, epoch)
        self._unsaved_seconds += answer.seconds
        return answer

    def _save(self, earlier: State, epoch: int) -> None:
        """The checkpoint lags the log by a batch, so that a replay always yields the last estimate."""
        try:
            self._store.save_checkpoint(self._session, epoch, earlier.seq, self._engine.dump(earlier))
        except UnavailableError:
            return  # The batch is stored and must be answered. The next one tries again.
        self._checkpoint_seq, self._unsaved_seconds = earlier.seq, 0.0
