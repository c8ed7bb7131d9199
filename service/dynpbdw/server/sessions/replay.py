"""A stored session's filter, as it stood after any batch, from a checkpoint and the batches since."""

import dataclasses
import logging
import time
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from pydantic import ValidationError

from dynpbdw.basis.source import Poll
from dynpbdw.engine.algorithm import Engine
from dynpbdw.engine.state import State
from dynpbdw.ensemble.members import Failures
from dynpbdw.errors import DynPBDWError, InvalidMessageError, ModelError, UnavailableError
from dynpbdw.loading.fingerprint import same_behaviour
from dynpbdw.messages.types import Batch, Estimate, Notice, placement_from
from dynpbdw.server.monitoring.logs import log
from dynpbdw.server.sessions.setup import Setup
from dynpbdw.server.stores.checkpoints import intervals, spacing
from dynpbdw.server.stores.store import END, Origin, Record, Store
from dynpbdw.specs.limits import Limits

#: The usual interval between checkpoints is this many batches, or this many seconds of computing.
CHECKPOINT_BATCHES = 250
CHECKPOINT_SECONDS = 2.0

MODEL_CHANGED = Notice(
    "model_changed",
    "the model behaves differently from when this session began, so estimates mix the two. Restore its "
    'file and restart the server, or fork the session with "model": {} to analyse it again with the new one',
)
RECOMPUTED = Notice(
    "recomputed",
    "an earlier release answered this batch, with another method for kalman. This result comes from the "
    "present one, and may differ from that answer, which the history keeps",
)
#: Limits that were tightened since a session began must not keep it from being rebuilt.
_NO_LIMITS = Limits(**dict.fromkeys((field.name for field in dataclasses.fields(Limits)), END))


@dataclass(frozen=True, eq=False)
class Answer:
    """A batch and its estimate."""

    #: The batch as it is stored, without its `seq`.
    content: dict[str, Any]
    estimate: Estimate
    #: The time that it took to compute.
    seconds: float


@dataclass(frozen=True, eq=False)
class Stored:
    """A session in the store, with what it takes to compute it."""

    store: Store
    origin: Origin
    setup: Setup
    poll: Poll

    @property
    def id(self) -> str:
        """The session's id."""
        return str(self.origin.description["id"])

    def model_changed(self) -> bool:
        """Whether its model behaves differently from when it began. If that is unknown, now is noted."""
        if (now := self.setup.fingerprint()) is None:
            return False
        if self.origin.fingerprint is None:
            self.store.set_fingerprint(self.id, now)
            return False
        return not same_behaviour(self.origin.fingerprint, now)


class Replay:
    """A filter that follows the stored batches. It writes the checkpoints that are damaged or lacking."""

    engine: Engine
    state: State

    def __init__(
        self, stored: Stored, until: int = END, new: tuple[Engine, State, int] | None = None
    ) -> None:
        """It starts at the last sound checkpoint at or before the batch `until`, or else at the start.

        For a session that has just been created, `new` saves reading that back: it ends with the
        checkpoint's size.
        """
        self.stored = stored
        #: The last batch that it has taken.
        self.last: Answer | None = None
        self._damaged: set[int] = set()
        #: The bytes of a checkpoint, as far as they are known.
        self._size, self._solver_seconds = 0, 0.0
        if new is None:
            self._restore(until)
        else:
            self.engine, self.state, self._size = new
            self.model_changed = False
            self.mark_checkpoint(0)

    @cached_property
    def model_changed(self) -> bool:
        """Whether the model behaves differently from when the session began. Finding out runs the model."""
        if changed := self.stored.model_changed():
            log("model changed", level=logging.WARNING, session=self.stored.id)
        return changed

    def advance(self, until: int = END) -> bool:
        """Take the stored batches up to `until`. Returns whether there were any."""
        before = self.state.seq
        for record in self.stored.store.records(self.stored.id, before, until):
            if record.seq != self.state.seq + 1:  # Retention has overtaken this filter.
                self._restore(until if until == END else until - 1)
                if self.state.seq < record.seq - 1:
                    raise _lost(self.stored.id, record.seq - 1)
                self.advance(until)
                break
            self.stored.poll()
            self._repair_checkpoints()
            self._take(record)
        return self.state.seq > before

    def seek(self, seq: int) -> None:
        """Go forward to the batch `seq`, by way of a later checkpoint if there is one."""
        nearest = self.stored.store.checkpoints.newest_seq(self.stored.id, seq)
        if nearest > self.state.seq and nearest not in self._damaged:
            self._restore(seq)
        self.advance(seq)

    def overdue(self) -> float:
        """How far it is past the last checkpoint, in intervals between checkpoints."""
        batches = self.state.seq - self._checkpoint_seq
        return max(batches / CHECKPOINT_BATCHES, self._seconds / CHECKPOINT_SECONDS) / intervals(self._size)

    def mark_checkpoint(self, seq: int) -> None:
        """Note that the store has a checkpoint at `seq`."""
        self._checkpoint_seq, self._seconds = seq, 0.0

    def move_to(self, state: State, answer: Answer, seconds: float) -> None:
        """Go one batch on, which would take a later replay `seconds`."""
        self.state, self.last = state, answer
        # A solver's forecast may have been computed while the client measured.
        self._seconds += max(seconds, self.engine.solver_seconds - self._solver_seconds)
        self._solver_seconds = self.engine.solver_seconds

    def _take(self, record: Record) -> None:
        batch, answer, started = stored_batch(self.stored.id, record), record.answer, time.thread_time()
        # Without its answer, placement is computed again, and gives what it gave then.
        answered = placement_from(answer["next"]) if answer else None
        state, estimate = self.engine.step(self.state, batch, self.stored.poll, answered, _failures(record))
        if answer and any(warning["code"] == MODEL_CHANGED.code for warning in answer["warnings"]):
            estimate = with_model_changed(estimate)
        if by_earlier_method(record):
            estimate = dataclasses.replace(estimate, warnings=(*estimate.warnings, RECOMPUTED))
        # A live batch may have been quicker, as its basis was computed ahead.
        seconds = max(record.seconds, time.thread_time() - started)
        self.move_to(state, Answer(content_of(batch), estimate, record.seconds), seconds)

    def _restore(self, until: int) -> None:
        session, checkpoints = self.stored.id, self.stored.store.checkpoints
        while checkpoint := checkpoints.newest(session, until):
            try:
                self.engine, self.state = Engine.restore(checkpoint.content or b"", self.stored.setup.context)
            except (ModelError, UnavailableError, MemoryError):
                raise
            except Exception as error:  # Format 1 has no checksum, and damaged bytes can raise anything.
                reason = repr(error) if checkpoint.content else "its checksum is wrong"
                log(
                    "damaged checkpoint",
                    level=logging.ERROR,
                    session=session,
                    seq=checkpoint.seq,
                    reason=reason,
                )
                self._damaged.add(checkpoint.seq)
                until = checkpoint.seq - 1
            else:
                self._size = len(checkpoint.content or b"")
                break
        else:
            self._rebuild_start()
        self.mark_checkpoint(self.state.seq)

    def _rebuild_start(self) -> None:
        """The state before the first batch, from the spec."""
        stored, context = self.stored, self.stored.setup.context
        if stored.origin.expired:
            raise _lost(stored.id, stored.origin.expired)
        engine, state = Engine.create(
            stored.origin.spec, dataclasses.replace(context, limits=_NO_LIMITS), stored.poll
        )
        # The search for the first positions may end elsewhere now, but the sensors went where it said then.
        first = placement_from(stored.origin.description["next"])
        plan = dataclasses.replace(state.plan, positions=first.positions)
        content = engine.dump(dataclasses.replace(state, next=first, plan=plan))
        self.engine, self.state = Engine.restore(content, context)
        self._size = len(content)
        self._damaged.add(0)
        self._repair_checkpoints()

    def _repair_checkpoints(self) -> None:
        """Write the present state if its checkpoint is damaged, or the kept ones are too far apart here."""
        session, seq, checkpoints = self.stored.id, self.state.seq, self.stored.store.checkpoints
        damaged = seq in self._damaged
        if not (damaged or self.overdue() > spacing(self._size) + 0.5) or self.model_changed:
            return
        with suppress(UnavailableError):  # It only saves time later.
            if damaged:
                checkpoints.discard(session, seq)
                self._damaged.remove(seq)
                log("checkpoint rebuilt", level=logging.WARNING, session=session, seq=seq)
            # A replica that is writing the session has its own.
            if damaged or (newest := checkpoints.newest_seq(session, seq)) <= self._checkpoint_seq:
                checkpoints.keep(session, newest := seq, self.engine.dump(self.state))
            self.mark_checkpoint(newest)


def content_of(batch: Batch) -> dict[str, Any]:
    """What is stored of a batch, and what a resend must repeat."""
    return {key: value for key, value in vars(batch).items() if key not in ("type", "seq")}


def stored_batch(session: str, record: Record) -> Batch:
    """The batch of a record, or an error that says how to get past its damage."""
    try:
        return Batch.model_validate(record.batch)
    except ValidationError:
        raise DynPBDWError(
            f'batch {record.seq} is damaged in the store. Go on without it in a fork: {{"from": {{"session": '
            f'"{session}", "skip": [{record.seq}]}}}}'
        ) from None


def _failures(record: Record) -> Failures | None:
    stored = record.answer.get("failures") if record.answer else None
    return Failures(tuple(map(tuple, stored["members"])), stored["problem"]) if stored else None


def by_earlier_method(record: Record) -> bool:
    """Whether it was answered by the `kalman` of checkpoint format 2, which gave no `calibration`."""
    return record.answer is not None and "model_error" in record.answer and "calibration" not in record.answer


def with_model_changed(estimate: Estimate) -> Estimate:
    """The estimate with the warning `model_changed`."""
    return dataclasses.replace(estimate, warnings=(*estimate.warnings, MODEL_CHANGED))


def _lost(session: str, seq: int) -> DynPBDWError:
    return InvalidMessageError(
        f"session {session} cannot be computed that far back: its batches up to {seq} have expired, and no "
        "sound checkpoint stands in for them. Ask for a later batch, or restore the store from a backup"
    )
