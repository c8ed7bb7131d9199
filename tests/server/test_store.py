"""One suite for the store, on SQLite and on PostgreSQL."""

import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress

import psycopg
import pytest

from dynpbdw.errors import BusyError, InUseError, NotFoundError, UnavailableError
from dynpbdw.server.stores import open_store
from dynpbdw.server.stores.schema import FORMAT
from dynpbdw.server.stores.store import Head, Record, new_id
from tests.support.server import eventually


@pytest.fixture
def store(store_location):
    with closing(open_store(store_location)) as opened:
        yield opened


def create(store, owner="ann", most=100, **model):
    description = {"id": new_id(), "spec": {"model": model}, "seq": 0, "next": "start"}
    store.create_session(owner, description, b"\0first", most)
    return description["id"]


def record(seq, writer=0):
    return Record({"t": seq / 3, "writer": writer, "text": "é\0%s?"}, {"seq": seq, "next": seq + 1}, 0.1)


def test_what_was_written_is_read_back_exactly_after_reopening(store_location):
    with closing(open_store(store_location)) as store:
        session = create(store)
        assert store.session("ann", session)["next"] == "start"
        assert all(store.append(session, 0, seq, record(seq)) for seq in range(1, 6))
    with closing(open_store(store_location)) as store:
        assert store.head(session) == Head("ann", 0, 5)
        assert store.records(session, 1, 3) == [record(2), record(3), record(4)]
        assert store.checkpoint(session) == b"\0first"
        assert store.session("ann", session) == {"id": session, "spec": {"model": {}}, "seq": 5, "next": 6}


def test_a_replaced_owner_writes_nothing(store):
    session = create(store)
    old, new = store.claim(session), store.claim(session)
    assert not store.append(session, old, 1, record(1))
    store.save_checkpoint(session, old, 1, b"stale")
    assert (store.records(session, 0, 9), store.checkpoint(session)) == ([], b"\0first")
    assert store.append(session, new, 1, record(1))


def test_a_checkpoint_only_moves_forward(store):
    session = create(store)
    store.save_checkpoint(session, 0, 7, b"seven")
    store.save_checkpoint(session, 0, 3, b"three")
    assert store.checkpoint(session) == b"seven"


def test_of_racing_writers_one_gets_each_seq(store, store_location):
    session = create(store)

    def write(writer):
        with closing(open_store(store_location)) as own:
            return [(seq, writer) for seq in range(1, 31) if own.append(session, 0, seq, record(seq, writer))]

    with ThreadPoolExecutor(3) as pool:
        won = sorted(pair for pairs in pool.map(write, range(3)) for pair in pairs)
    assert [seq for seq, _ in won] == list(range(1, 31))
    assert store.records(session, 0, 99) == [record(*pair) for pair in won]


def test_replicas_that_start_together_share_one_limit(store_location):
    together = threading.Barrier(4)

    def start(_):
        together.wait()
        with closing(open_store(store_location)) as store, suppress(BusyError):
            return create(store, most=2)
        return None

    with ThreadPoolExecutor(4) as pool:
        assert len([session for session in pool.map(start, range(4)) if session]) == 2


def test_listing_is_paged_and_by_owner(store):
    ids = [create(store) for _ in range(4)]
    create(store, "bob")

    def listed(*page):
        return [session["id"] for session in store.sessions("ann", *page)]

    assert listed(None, 9, False) == ids
    assert listed(ids[0], 2, False) == ids[1:3]
    assert listed(None, 2, True) == [ids[3], ids[2]]
    assert listed(ids[2], 9, True) == [ids[1], ids[0]]


def test_deleting_takes_everything_and_only_the_owner_may(store):
    session = create(store)
    store.append(session, 0, 1, record(1))
    with pytest.raises(NotFoundError):
        store.delete_session("bob", session)
    store.delete_session("ann", session)
    assert not store.append(session, 0, 2, record(2))
    assert store.records(session, 0, 9) == []
    for read in (store.head, store.claim, store.checkpoint):
        with pytest.raises(NotFoundError):
            read(session)


def test_snapshots_stay_while_a_session_needs_them(store):
    summary = {"id": new_id()}
    store.add_snapshots("ann", summary, bytes(range(256)), 1)
    with pytest.raises(BusyError, match="max_snapshots=1"):
        store.add_snapshots("ann", {"id": new_id()}, b"", 1)
    session = create(store, snapshots=summary["id"])
    with pytest.raises(InUseError, match=session):
        store.delete_snapshots("ann", summary["id"])
    assert store.snapshot_content(summary["id"]) == bytes(range(256))
    assert (store.snapshot_summaries("ann"), store.snapshot_summaries("bob")) == ([summary], [])
    store.delete_session("ann", session)
    store.delete_snapshots("ann", summary["id"])
    with pytest.raises(NotFoundError):
        create(store, snapshots=summary["id"])


def test_a_newer_format_is_refused_by_name(store, store_location):
    store._execute("UPDATE dynpbdw_format SET version = ?", [FORMAT + 1])
    with pytest.raises(UnavailableError, match=f"has format {FORMAT + 1}.* up to format {FORMAT}"):
        open_store(store_location)


@pytest.mark.parametrize(
    ("location", "message"),
    [
        ("", "a file's path"),
        ("mysql://ann:hunter2@127.0.0.1/db", "a file's path"),
        ("postgresql://ann:hunter2@[/db", "malformed"),
        ("postgresql://ann:x@hunter2@127.0.0.1/db?hostaddr=127.0.0.1&port=0", "malformed"),
        ("postgresql://127.0.0.1:hunter2/x@127.0.0.1/db", "malformed"),
    ],
)
def test_a_bad_location_is_refused_without_its_password(location, message):
    with pytest.raises(UnavailableError, match=message) as refused:
        open_store(location)
    assert "hunter2" not in str(refused.value)


def test_a_file_that_is_no_database_is_left_alone(tmp_path):
    (tmp_path / "notes").write_text("not a database\n" * 100)
    with pytest.raises(UnavailableError, match="cannot open the store"):
        open_store(str(tmp_path / "notes"))
    assert (tmp_path / "notes").read_text() == "not a database\n" * 100


def test_sqlite_gives_back_the_log_of_a_large_write(tmp_path):
    with closing(open_store(str(tmp_path / "store.db"))) as store:
        store.add_snapshots("ann", {"id": new_id()}, bytes(40 * 2**20), 1)
        create(store)
        assert (tmp_path / "store.db-wal").stat().st_size <= 16 * 2**20


def test_a_database_made_without_a_locale_gives_text_back(postgres):
    url = postgres.new_database("ENCODING SQL_ASCII LOCALE 'C' TEMPLATE template0")
    with closing(open_store(url)) as store:
        session = create(store)
        assert store.heads([session]) == {session: Head("ann", 0, 0)}


def test_creations_that_wait_for_another_replica_leave_connections_for_batches(postgres):
    url = postgres.new_database()
    with closing(open_store(url)) as store, closing(open_store(url)) as other, ThreadPoolExecutor(12) as pool:
        session = create(store)
        with other._database.exclusively(), psycopg.connect(url, autocommit=True) as observer:
            waiting = [pool.submit(create, store) for _ in range(12)]
            eventually(lambda: observer.execute("SELECT 1 FROM pg_locks WHERE NOT granted").fetchall())
            assert all(store.append(session, 0, seq, record(seq)) for seq in range(1, 50))
        assert len({future.result() for future in waiting}) == 12
