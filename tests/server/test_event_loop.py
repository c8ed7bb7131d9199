"""Brief batches are answered on the event loop, and nothing that may block is done there."""

import asyncio
import fcntl
import io
import math
import sqlite3
import threading
from contextlib import closing, contextmanager

import pytest
from starlette.websockets import WebSocket

from dynpbdw._blocking import WouldBlock, attempt, may_block
from dynpbdw._kernels import kernel
from dynpbdw.basis.cache import BasisCache
from dynpbdw.engine.algorithm import Context
from dynpbdw.messages.types import Batch, estimate_message
from dynpbdw.models.registry import load_models
from dynpbdw.server.api.channel import Channel
from dynpbdw.server.process.memory import Memory
from dynpbdw.server.process.workers import Workers
from dynpbdw.server.sessions import journal as journal_module
from dynpbdw.server.sessions.journal import Journal, identity
from dynpbdw.server.sessions.replay import CHECKPOINT_BATCHES
from dynpbdw.server.sessions.setup import Setup
from dynpbdw.server.stores import open_store
from dynpbdw.server.stores.rows import new_id
from dynpbdw.snapshot_files.npz import read_snapshots
from dynpbdw.specs.limits import Limits
from dynpbdw.specs.resolve import Catalogue, resolve
from dynpbdw.wire.codecs import to_json
from tests.support.cases import SMALL, batch, merged
from tests.support.forked import ForkedServer
from tests.support.uploads import pulses, spec_for
from tests.support.wire import feed, opened

#: A model's file is the way into a server's process. With it, no batch is too slow to be attempted.
NO_DEADLINE = """
from dynpbdw.models.transport import Transport
from dynpbdw.server.sessions import journal
journal._BRIEF_SECONDS = float("inf")
class Other(Transport):
    name = "other"
"""


@pytest.fixture
def journals(tmp_path, monkeypatch):
    """Makes journals that share one store and one basis. None of their batches is too slow to attempt."""
    monkeypatch.setattr(journal_module, "_BRIEF_SECONDS", math.inf)
    catalogue, stores = Catalogue(load_models(), lambda _: read_snapshots(pulses())), {}
    context = Context(catalogue, BasisCache(2**28), Limits())

    def make(spec=SMALL, location=str(tmp_path / "store.db"), sync="normal"):
        store = stores.get(location) or stores.setdefault(location, open_store(location, sync))
        setup = Setup(*resolve(spec, context.catalogue), context, None)
        return Journal.create(store, "", identity(new_id()), spec, setup, Workers(1, 1).poll, 100)

    yield make
    for store in stores.values():
        store.close()


def serve(journal, message):
    """Answer as a session does. Returns the reply, and whether the attempt gave it."""
    attempted = journal.try_submit(Batch(**message), 0)
    answer = attempted or journal.submit(Batch(**message), 0)
    if not journal.try_plan_ahead():
        journal.plan_ahead()
    return to_json(estimate_message(answer.estimate)), attempted is not None


def following(journals, count, **options):
    """A journal whose basis another has computed, and that one's replies to `count` batches."""
    leader, follower = journals(**options), journals(**options)
    answers = [leader.submit(Batch(**batch(k / 100)), 0) for k in range(count)]
    return follower, [to_json(estimate_message(answer.estimate)) for answer in answers]


@contextmanager
def held_by_another_server(path):
    with open(f"{path}-lock", "ab") as turn:
        fcntl.flock(turn, fcntl.LOCK_EX)
        yield


@contextmanager
def held_by_another_program(path):
    with closing(sqlite3.connect(path, isolation_level=None)) as connection:
        connection.execute("BEGIN IMMEDIATE")
        yield


def test_attempts_give_the_same_replies_and_leave_checkpoints_and_flushes_to_a_thread(journals, tmp_path):
    follower, expected = following(journals, CHECKPOINT_BATCHES + 20)
    replies, attempted = [], []
    for k in range(len(expected)):
        before = (tmp_path / "store.db").read_bytes(), (tmp_path / "store.db-wal").read_bytes()[:32]
        reply, at_once = serve(follower, batch(k / 100))
        after = (tmp_path / "store.db").read_bytes(), (tmp_path / "store.db-wal").read_bytes()[:32]
        # SQLite flushes when it writes the file itself, or a new header of the log.
        assert after == before or not at_once
        replies.append(reply), attempted.append(at_once)
    assert replies == expected
    assert sum(attempted) >= len(expected) - 12
    assert not attempted[CHECKPOINT_BATCHES]
    store, session = follower.stored.store, follower.stored.id
    assert store.checkpoints.newest_seq(session, len(expected)) == CHECKPOINT_BATCHES
    assert [record.seq for record in store.records(session, 0)] == list(range(1, len(expected) + 1))


def test_no_attempt_starts_the_log_afresh_after_another_write_has_folded_it(journals, tmp_path):
    follower, _ = following(journals, 8)
    assert [serve(follower, batch(k / 100))[1] for k in range(5)][-1]
    follower.stored.store.checkpoints.keep(follower.stored.id, 1, bytes(5 * 2**20))
    assert not serve(follower, batch(0.05))[1]


def test_appends_alone_keep_the_log_short(journals, tmp_path, monkeypatch):
    monkeypatch.setattr(Journal, "overdue", lambda _: 0)
    journal = journals(merged(SMALL, sensors={"move": False}, interval=0.01))
    for k in range(1500):
        serve(journal, batch(k // 2 / 100))
    pages = (tmp_path / "store.db-wal").stat().st_size / 4096
    assert 1000 < pages < 2000  # With no folding it has over 3,500.


@pytest.mark.parametrize("holder", [held_by_another_server, held_by_another_program, None])
def test_an_attempt_gives_up_at_a_locked_store_and_changes_nothing(journals, tmp_path, holder):
    follower, expected = following(journals, 8)
    assert [serve(follower, batch(k / 100))[1] for k in range(5)][-1]
    state, database = follower.state, follower.stored.store._database
    with holder(tmp_path / "store.db") if holder else database.exclusively():
        assert follower.try_submit(Batch(**batch(0.05)), 0) is None
        assert holder is not held_by_another_program or database._run("PRAGMA busy_timeout", ()) == [(0,)]
    assert follower.state is state
    assert database.execute("PRAGMA busy_timeout") == [(5000,)]
    assert serve(follower, batch(0.05))[0] == expected[5]


@pytest.mark.parametrize(
    "message",
    [batch(0.5), batch(0.055), batch(0.05, next_t=0.5), batch(0.04, seq=5), batch(0.05, seq=9), batch(0.0)],
    ids=["a gap", "between two steps", "a far next_t", "a resend", "a gap in seq", "stale"],
)
def test_an_attempt_computes_no_basis_and_refuses_no_batch(journals, message):
    follower, _ = following(journals, 8)
    assert [serve(follower, batch(k / 100))[1] for k in range(5)][-1]
    assert follower.try_submit(Batch(**message), 0) is None
    assert follower.state.seq == follower.stored.store.head(follower.stored.id).seq == 5


def test_an_attempt_makes_no_frame_from_snapshots(journals):
    summary = {"id": new_id()} | dict.fromkeys(("fields", "times", "samples", "points"))
    journals().stored.store.uploads.add("", summary, io.BytesIO(pulses()), 1, lambda: None)
    journal = journals(spec_for(summary["id"]))
    for _ in range(4):  # Each finds its frame at hand.
        attempted = serve(journal, {"t": 0.0, "next_t": 0.0, "values": {"u": [0.0] * 3}})[1]
    assert attempted
    assert journal.try_submit(Batch(t=0.0, values={}), 0) is None


def test_what_blocks_every_time_is_never_attempted(journals, postgres, tmp_path, monkeypatch):
    monkeypatch.setattr(journal_module, "attempt", lambda *_: pytest.fail("it was attempted"))
    derived = {"preset": "shallow-water-1d", "sensors": {"reads": ["h", "phi", "u"]}}
    for options in (
        {"location": postgres.new_database()},
        {"location": str(tmp_path / "flushed.db"), "sync": "full"},
        {"spec": merged(SMALL, estimator="bayes", sensors={"noise": 0.1})},
        {"spec": derived},
    ):
        leader, follower = journals(**options), journals(**options)
        for journal in (leader, follower):
            for k in range(5):
                assert not serve(journal, batch(k / 100, values={}))[1]


def test_an_attempt_compiles_nothing_and_binds_only_its_own_thread():
    namespace, elsewhere = {}, []
    exec("def double(x): return 2 * x", namespace)  # With no file, it is never found in a cache.
    compiled = kernel(namespace["double"])
    with pytest.raises(WouldBlock):
        attempt(compiled, 1.5)
    assert compiled(1.5) == attempt(compiled, 1.5) == 3

    def beside():
        thread = threading.Thread(target=lambda: elsewhere.append(may_block()))
        thread.start(), thread.join()

    attempt(beside)
    assert elsewhere == [None]


@pytest.fixture(scope="module")
def eager(tmp_path_factory):
    folder = tmp_path_factory.mktemp("eager")
    (folder / "no_deadline.py").write_text(NO_DEADLINE)
    with ForkedServer(folder, model=folder / "no_deadline.py") as server:
        yield server


def test_probes_are_answered_while_a_stream_waits_for_the_store(eager):
    leader, follower = (eager.create(SMALL)["id"] for _ in range(2))
    expected = feed(eager, leader, [batch(k / 100) for k in range(12)])
    with opened(eager, follower) as wire:
        assert [wire.ask(batch(k / 100)) for k in range(10)] == expected[:10]
        with held_by_another_server(eager.settings["store"]):
            wire.send(batch(0.1))
            for _ in range(3):
                assert wire.socket.ping().wait(30)
                assert eager.http.get("/healthz", timeout=30).is_success
        assert wire.receive() == expected[10]


def test_a_backlog_that_needs_no_wait_lets_other_tasks_run():
    async def main():
        inbox, turns = asyncio.Queue(), []
        for event in [{"type": "websocket.connect"}, *[{"type": "websocket.receive", "text": "{}"}] * 20]:
            inbox.put_nowait(event)
        socket = WebSocket({"type": "websocket", "subprotocols": []}, inbox.get, asyncio.Queue().put)
        async with Channel(socket, Memory(2**40, 0)) as channel:
            for index in range(20):
                asyncio.get_running_loop().call_soon(turns.append, index)
                await channel.receive()
                assert turns[-1:] == [index]

    asyncio.run(main())
