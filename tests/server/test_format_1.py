"""A store that the first release wrote. Every later release must open it, so it is never made anew."""

import gzip
import io
import itertools
import json
import os
import signal
import sqlite3
from contextlib import closing

import numpy as np
import psycopg
import pytest

from dynpbdw.server.stores import open_store, schema
from dynpbdw_client import Client
from tests.server.test_queries import items
from tests.support.forked import FORKS, ForkedServer
from tests.support.needs import ROOT
from tests.support.stores import checkpoints, flip_a_bit, sql
from tests.support.wire import post

KEY = "format-1"
FIXTURE = ROOT / "tests/fixtures/store-format-1"
#: By session id: its `seq`, the sum of its readings, and the last reconstruction that it was sent.
EXPECTED = json.loads(FIXTURE.with_suffix(".json").read_text())


def copy_to_postgres(source, url):
    """The two databases hold the same tables, apart from the name of one type."""
    with psycopg.connect(url) as target:
        for name, definition in source.execute(
            "SELECT name, sql FROM sqlite_master WHERE type = 'table'"
        ).fetchall():
            target.execute(definition.replace("BLOB", "BYTEA"))
            for row in source.execute(f"SELECT * FROM {name}"):
                target.execute(f"INSERT INTO {name} VALUES ({', '.join(['%s'] * len(row))})", row)


@pytest.fixture
def last_batches(tmp_path, store_location):
    """It puts the fixture at `store_location`, and gives each session's last batch."""
    file = tmp_path / "store.db"
    file.write_bytes(gzip.decompress(FIXTURE.with_suffix(".db.gz").read_bytes()))
    with closing(sqlite3.connect(file)) as source:
        if store_location != str(file):
            copy_to_postgres(source, store_location)
        query = "SELECT session, MAX(seq), batch FROM dynpbdw_batches GROUP BY session"
        return {session: json.loads(batch) | {"seq": seq} for session, seq, batch in source.execute(query)}


def upgrade_until_killed(location, statements):
    """Open the store, and die before so many statements of the upgrade's transaction."""
    upgrade = schema._upgrade_to_format_2

    def doomed(execute, blob):
        def counted(*arguments):
            if next(count) == statements:
                os.kill(os.getpid(), signal.SIGKILL)
            return execute(*arguments)

        count = itertools.count()
        upgrade(counted, blob)

    schema._upgrade_to_format_2 = doomed
    open_store(location).close()


def test_an_upgrade_that_is_killed_on_its_way_loses_nothing(store_location, last_batches):
    def content():
        tables = {"sessions": "id, description", "batches": "*", "checkpoints": "session, seq, content"}
        return [sorted(sql(store_location, f"SELECT {c} FROM dynpbdw_{t}")) for t, c in tables.items()]

    before, ((upload, uploaded),) = (
        content(),
        sql(store_location, "SELECT id, content FROM dynpbdw_snapshots"),
    )
    for statements in itertools.count(1, 4):
        (process := FORKS.Process(target=upgrade_until_killed, args=(store_location, statements))).start()
        process.join()
        assert content() == before
        if process.exitcode == 0:
            break
        assert (process.exitcode, sql(store_location, "SELECT * FROM dynpbdw_format")) == (-9, [(1,)])
    assert statements > 10
    with closing(open_store(store_location)) as store:
        store.uploads.read(upload, file := io.BytesIO(), lambda: None)
    assert file.getvalue() == uploaded


def test_every_session_can_be_forked_queried_and_rebuilt(tmp_path, store_location, last_batches):
    with ForkedServer(tmp_path, store=store_location, api_keys=KEY) as server:
        server.http.headers["Authorization"] = f"Bearer {KEY}"
        for identifier, last in last_batches.items():
            history = server.history(identifier)
            forked = server.create({"from": {"session": identifier, "until": 1}})
            assert (forked["next"], server.history(forked["id"])) == (history[0]["next"], history[:1])
            past, final = items(server, identifier, [history[0]["t"], history[-1]["t"]])
            assert [past] == items(server, forked["id"], [past["t"]])
            for seq in (damaged := checkpoints(server, identifier)):
                flip_a_bit(server, identifier, seq)
            resent = post(server, identifier, last).json()
            for name, field in final["values"].items():
                assert resent["reconstruction"][name] == pytest.approx(field, abs=1e-6)
            rebuilt = [e["seq"] for e in server.events("checkpoint rebuilt") if e["session"] == identifier]
            assert set(rebuilt) >= set(damaged)


def test_every_session_opens_whole_and_goes_on(tmp_path, store_location, last_batches):
    with (
        ForkedServer(tmp_path, store=store_location, api_keys=KEY) as server,
        Client(server.url, key=KEY) as client,
    ):
        assert {session.id: session.seq for session in client.sessions()} == {
            key: e["seq"] for key, e in EXPECTED.items()
        }
        assert len(client.snapshots()) == 1
        for identifier, expected in EXPECTED.items():
            rows = [row for item in client.history(identifier) for row in item["values"].values()]
            assert np.nansum(np.array(rows, dtype=float)) == pytest.approx(expected["sum of readings"])
            if expected["seq"]:
                path, headers = f"/v1/sessions/{identifier}/batches", {"Authorization": f"Bearer {KEY}"}
                resent = server.http.post(path, json=last_batches[identifier], headers=headers).json()
                for name, field in expected["last"].items():
                    assert resent["reconstruction"][name] == pytest.approx(field, abs=1e-6)
            with client.stream(identifier) as stream:
                assert stream.update(stream.next.t, {}).seq == expected["seq"] + 1
