"""One suite for the store, on SQLite and on PostgreSQL."""

import io
import random
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress

import psycopg
import pytest

from dynpbdw.errors import BusyError, InUseError, NotFoundError, UnavailableError
from dynpbdw.server.stores import open_store
from dynpbdw.server.stores.rows import new_id
from dynpbdw.server.stores.schema import FORMAT
from dynpbdw.server.stores.store import Head, Origin, Record
from tests.support.server import eventually


@pytest.fixture
def store(store_location):
    with closing(open_store(store_location)) as opened:
        yield opened


def create(store, owner="ann", most=100, **model):
    description = {"id": new_id(), "created": "", "spec": {"model": model}, "fields": [], "seq": 0, "next": 1}
    store.create_draft(owner, Origin(description), most)
    store.checkpoints.keep(description["id"], 0, b"\0first")
    store.publish(description["id"], most)
    return description["id"]


def record(seq, writer=0):
    answer = dict.fromkeys(("type", "t", "positions", "beta", "residual", "warnings"))
    answer |= {"seq": seq, "next": {"t": seq + 1, "positions": [], "beta": 1}}
    return Record(seq, {"t": seq / 3, "values": writer, "text": "é\0%s?"}, answer, 0.1)


def upload(store, content, most=1):
    summary = {"id": new_id()} | dict.fromkeys(("fields", "times", "samples", "points"))
    store.uploads.add("ann", summary, io.BytesIO(content), most, lambda: None)
    return summary


def test_what_was_written_is_read_back_exactly_after_reopening(store_location):
    with closing(open_store(store_location)) as store:
        session = create(store)
        assert store.session("ann", session)["next"] == 1
        assert all(store.append(session, 0, record(seq)) for seq in range(1, 6))
    with closing(open_store(store_location)) as store:
        assert store.head(session) == Head("ann", 0, 5)
        assert list(store.records(session, 1, 4)) == [record(2), record(3), record(4)]
        assert store.checkpoints.newest(session, 99).content == b"\0first"
        assert store.session("ann", session) == {
            "id": session,
            "created": "",
            "spec": {"model": {}},
            "fields": [],
            "seq": 5,
            "next": record(5).answer["next"],
        }


def test_a_replaced_owner_writes_nothing(store):
    session = create(store)
    old, new = store.claim(session), store.claim(session)
    assert not store.append(session, old, record(1))
    store.checkpoints.save(session, old, 1, b"stale")
    assert (list(store.records(session, 0)), store.checkpoints.newest(session, 99).content) == (
        [],
        b"\0first",
    )
    assert store.append(session, new, record(1))


def test_a_checkpoint_only_moves_forward(store):
    session = create(store)
    store.checkpoints.save(session, 0, 7, b"seven")
    store.checkpoints.save(session, 0, 3, b"three")
    assert store.checkpoints.newest(session, 99).content == b"seven"


def test_a_large_checkpoint_is_written_in_parts_and_found_only_once_it_is_whole(store):
    session, other, content = create(store), create(store), random.Random(0).randbytes(5 * 2**20)
    store.checkpoints.save(session, 0, 1, content)
    store._execute("DELETE FROM dynpbdw_checkpoints WHERE seq = 1 AND part = 0")  # As if it was killed.
    assert store.checkpoints.newest(session, 9) == (0, b"\0first")
    store.checkpoints.save(session, 0, 2, content)
    query = "SELECT seq, MAX(length(content)) FROM dynpbdw_checkpoints WHERE seq > 0 GROUP BY seq"
    assert store._execute(query) == [(2, 2**21)]
    store.checkpoints.copy(session, other, 1, 9, lambda: None)
    store._execute("DELETE FROM dynpbdw_checkpoints WHERE session = ? AND part = 2", [session])
    assert [store.checkpoints.newest(each, 9) for each in (session, other)] == [(2, None), (2, content)]


def test_of_racing_writers_one_gets_each_seq(store, store_location):
    session = create(store)

    def write(writer):
        with closing(open_store(store_location)) as own:
            return [(seq, writer) for seq in range(1, 31) if own.append(session, 0, record(seq, writer))]

    with ThreadPoolExecutor(3) as pool:
        won = sorted(pair for pairs in pool.map(write, range(3)) for pair in pairs)
    assert [seq for seq, _ in won] == list(range(1, 31))
    assert list(store.records(session, 0)) == [record(*pair) for pair in won]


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

    def listed(after, limit, newest_first):
        return [session["id"] for _, session in store.sessions("ann", after, newest_first)][:limit]

    assert listed(None, 9, False) == ids
    assert listed(ids[0], 2, False) == ids[1:3]
    assert listed(None, 2, True) == [ids[3], ids[2]]
    assert listed(ids[2], 9, True) == [ids[1], ids[0]]


def test_deleting_takes_everything_and_only_the_owner_may(store):
    session = create(store)
    store.append(session, 0, record(1))
    with pytest.raises(NotFoundError):
        store.delete_session("bob", session)
    store.delete_session("ann", session)
    assert not store.append(session, 0, record(2))
    list(store.upkeep.purge())
    assert (list(store.records(session, 0)), store.checkpoints.newest(session, 99)) == ([], None)
    for read in (store.head, store.claim):
        with pytest.raises(NotFoundError):
            read(session)


def test_snapshots_stay_while_a_session_needs_them(store):
    summary, file = upload(store, bytes(range(256)) * 10_000), io.BytesIO()
    with pytest.raises(BusyError, match="max_snapshots=1"):
        upload(store, b"")
    session = create(store, snapshots=summary["id"])
    with pytest.raises(InUseError, match=session):
        store.uploads.delete("ann", summary["id"])
    store.uploads.read(summary["id"], file, lambda: None)
    assert file.getvalue() == bytes(range(256)) * 10_000
    assert (store.uploads.summaries("ann"), store.uploads.summaries("bob")) == ({summary["id"]: summary}, {})
    store.delete_session("ann", session)
    store.uploads.delete("ann", summary["id"])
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
        store._execute(
            "UPDATE dynpbdw_checkpoints SET content = ? WHERE session = ?", [bytes(40 * 2**20), create(store)]
        )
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
            assert all(store.append(session, 0, record(seq)) for seq in range(1, 50))
        assert len({future.result() for future in waiting}) == 12
