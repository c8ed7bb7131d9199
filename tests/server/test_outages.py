"""A store that fails, and a server that is asked to stop."""

import fcntl
import itertools
import socket
import sqlite3
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from types import SimpleNamespace

import psutil
import psycopg
import pytest

from dynpbdw.basis.cache import BasisCache
from dynpbdw.engine.algorithm import Context
from dynpbdw.errors import UnavailableError
from dynpbdw.loading.registry import load_models
from dynpbdw.messages.types import Batch
from dynpbdw.server.sessions.journal import Journal, identity
from dynpbdw.server.sessions.setup import Setup
from dynpbdw.server.stores import open_store
from dynpbdw.server.stores.rows import new_id
from dynpbdw.specs.limits import Limits
from dynpbdw.specs.resolve import Catalogue, resolve
from tests.support.cases import SMALL, batch
from tests.support.forked import ForkedServer
from tests.support.gates import Gate, gated
from tests.support.postgres import Postgres
from tests.support.server import eventually
from tests.support.wire import opened, post, refusal

UNAVAILABLE = (503, "unavailable")
FULL = """CREATE FUNCTION refuse() RETURNS trigger AS 'BEGIN RAISE disk_full; END' LANGUAGE plpgsql;
CREATE CONSTRAINT TRIGGER no_room AFTER INSERT ON dynpbdw_batches INITIALLY DEFERRED
FOR EACH ROW EXECUTE FUNCTION refuse()"""


def outage(troubled, calm, begin, end):
    """No batch is answered between `begin` and `end`, and afterwards the same socket carries on."""
    session, twin = troubled.create(SMALL)["id"], calm.create(SMALL)["id"]
    with opened(troubled, session) as wire:
        assert wire.ask(batch(0.0, seq=1)) == post(calm, twin, batch(0.0)).json()
        begin()
        assert wire.ask(batch(0.5, seq=2))["code"] == "unavailable"
        assert refusal(post(troubled, session, batch(0.5, seq=2))) == UNAVAILABLE
        assert refusal(troubled.http.get("/readyz")) == UNAVAILABLE
        end()
        eventually(lambda: troubled.http.get("/readyz").is_success)
        assert wire.ask(batch(0.01, seq=2)) == post(calm, twin, batch(0.01)).json()
    troubled.kill()
    assert troubled.start().history(session) == calm.history(twin)


@pytest.mark.skipif(not hasattr(psutil, "RLIMIT_FSIZE"), reason="needs Linux's limit on file sizes")
def test_a_full_disk_under_sqlite(server, tmp_path):
    def limit_files(size):
        psutil.Process(troubled.process.pid).rlimit(psutil.RLIMIT_FSIZE, (size, psutil.RLIM_INFINITY))

    def fill():
        limit_files((tmp_path / "store.db-wal").stat().st_size + 100)
        assert refusal(troubled.http.post("/v1/sessions", json=SMALL)) == UNAVAILABLE
        assert len(troubled.http.get("/v1/sessions").json()["items"]) == 1

    with ForkedServer(tmp_path) as troubled:
        outage(troubled, server, fill, lambda: limit_files(psutil.RLIM_INFINITY))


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


@contextmanager
def batches_locked(url):
    with psycopg.connect(url) as admin:
        admin.execute("LOCK dynpbdw_batches IN SHARE MODE")
        yield


@pytest.mark.long
@pytest.mark.parametrize("lock", [held_by_another_program, held_by_another_server, batches_locked])
def test_a_locked_store(server, tmp_path, postgres, lock):
    store = postgres.new_database() if lock is batches_locked else tmp_path / "store.db"
    with ForkedServer(tmp_path, store=store, store_timeout_seconds=1) as troubled, ExitStack() as held:
        outage(troubled, server, lambda: held.enter_context(lock(store)), held.close)


def test_a_commit_that_postgres_refuses(server, tmp_path, postgres):
    url = postgres.new_database()
    with ForkedServer(tmp_path, store=url) as troubled, psycopg.connect(url, autocommit=True) as admin:
        outage(
            troubled,
            server,
            lambda: admin.execute(FULL),
            lambda: admin.execute("DROP FUNCTION refuse CASCADE"),
        )


@pytest.mark.long
def test_a_lost_database(server, tmp_path):
    def restart():
        assert refusal(troubled.http.get("/readyz")) == UNAVAILABLE
        assert troubled.http.get("/healthz").is_success
        cluster.start()
        eventually(lambda: troubled.http.get("/readyz").is_success)

    with Postgres() as cluster, ForkedServer(tmp_path, store=cluster.new_database()) as troubled:
        outage(troubled, server, cluster.crash, restart)


@pytest.fixture
def journaled(store_location):
    """A store, and a function that loads one new session's journal from it."""
    context = Context(Catalogue(load_models()), BasisCache(0), Limits())
    setup, session = Setup(*resolve(SMALL, context.catalogue), context, None), new_id()
    with closing(open_store(store_location)) as store:
        stored = Journal.create(store, "", identity(session), SMALL, setup, lambda: None, 1).stored
        yield store, lambda: Journal.load(stored)


def test_a_commit_whose_confirmation_was_lost_counts_once(journaled, monkeypatch):
    store, load = journaled
    journal, append = load(), store.append

    def unconfirmed(*arguments):
        append(*arguments)
        raise UnavailableError("the connection broke")

    with monkeypatch.context() as patch:
        patch.setattr(store, "append", unconfirmed)
        with pytest.raises(UnavailableError):
            journal.submit(Batch(**batch(seq=1)), 0)
    assert journal.submit(Batch(**batch(seq=1)), 0).estimate.seq == load().state.seq == 1


def test_a_checkpoint_that_fails_is_made_later_and_bounds_the_replay(journaled, monkeypatch):
    store, load = journaled
    journal, records, replayed_after = load(), store.records, []

    def fail(*arguments):
        raise UnavailableError("no room")

    with monkeypatch.context() as patch:
        patch.setattr(store.checkpoints, "save", fail)
        for index in range(260):
            journal.submit(Batch(**batch(index / 1000)), 0)
    assert load().state.seq == 260
    journal.submit(Batch(**batch(0.3)), 0)
    monkeypatch.setattr(store, "records", lambda *page: replayed_after.append(page[1]) or records(*page))
    assert (load().last.estimate.seq, replayed_after) == (261, [260])


@pytest.mark.parametrize(("times_large", "expected"), [(0.1, [0, 0, 0, 3, 3, 3, 6]), (1.7, [0] * 5 + [5, 5])])
def test_a_checkpoint_follows_two_seconds_of_computing_or_more_if_it_is_large(
    journaled, monkeypatch, times_large, expected
):
    store, load = journaled
    size = len(store.checkpoints.newest(load().stored.id, 0).content)
    monkeypatch.setattr("dynpbdw.server.stores.checkpoints._LARGE_BYTES", size / times_large)
    journal, clock = load(), itertools.count(0, 0.75)
    monkeypatch.setattr(
        "dynpbdw.server.sessions.journal.time", SimpleNamespace(perf_counter=clock.__next__, time=time.time)
    )
    newest = []
    for index in range(7):
        journal.submit(Batch(**batch(index / 100)), 0)
        newest.append(store.checkpoints.newest_seq(journal.stored.id, 99))
    assert newest == expected


def test_a_replay_writes_the_checkpoints_that_a_long_session_lacks(journaled, monkeypatch):
    store, load = journaled
    monkeypatch.setattr("dynpbdw.server.sessions.replay.CHECKPOINT_BATCHES", 10)
    journal = load()
    with monkeypatch.context() as patch:
        patch.setattr(store.checkpoints, "save", lambda *arguments: None)
        for index in range(20):
            journal.submit(Batch(**batch(index / 1000)), 0)
    assert store.checkpoints.newest_seq(journal.stored.id, 20) == 0
    expected = load().last.estimate
    assert 0 < store.checkpoints.newest_seq(journal.stored.id, 20) < 20
    assert load().last.estimate.residual == expected.residual


def refuses_connections(server):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", server.settings["port"])) != 0


def test_sigterm_answers_the_batch_under_way_and_takes_no_other(tmp_path, store_location):
    with ForkedServer(tmp_path, store=store_location, drain_seconds=100, **gated(tmp_path)) as server:
        gate = Gate(server)
        busy, other = server.create(gate.spec)["id"], server.create(SMALL)["id"]
        with opened(server, busy) as computing, opened(server, other) as waiting:
            with gate.shut():
                computing.send(batch(0.1))
                gate.wait_until_reached()
                server.process.terminate()
                eventually(lambda: server.events("draining"))
                assert refuses_connections(server)
                assert waiting.ask(batch())["code"] == "unavailable"
            assert computing.receive()["type"] == "estimate"
            assert computing.closing()[0] == waiting.closing()[0] == 1012
        assert server.process.wait(60) == 0
        server.start()
        assert (len(server.history(busy)), server.history(other)) == (1, [])


def test_sigterm_gives_up_on_a_computation_that_never_ends(tmp_path):
    with ForkedServer(tmp_path, drain_seconds=0.1, **gated(tmp_path)) as server, ThreadPoolExecutor() as pool:
        gate = Gate(server)
        session = server.create(gate.spec)["id"]
        with gate.shut():
            request = pool.submit(post, server, session, batch(0.1))
            gate.wait_until_reached()
            server.process.terminate()
            assert server.process.wait(60) == 0
        assert refusal(request.result()) == UNAVAILABLE
        assert server.start().history(session) == []


def test_sigterm_right_after_the_start_is_not_lost(tmp_path):
    server = ForkedServer(tmp_path)
    server.log.touch()
    server.process = server._launch()
    try:
        while "listening" not in server.log.read_text() and server.process.poll() is None:
            time.sleep(0.001)
        server.process.terminate()
        assert server.process.wait(60) == 0
    finally:
        server.kill()
