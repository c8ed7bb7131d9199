"""A store that the first release wrote. Every later release must open it, so it is never made anew."""

import gzip
import json
import sqlite3
from contextlib import closing

import numpy as np
import psycopg
import pytest

from dynpbdw_client import Client
from tests.support.needs import ROOT
from tests.support.server import Server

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


def test_every_session_opens_whole_and_goes_on(tmp_path, store_location):
    file = tmp_path / "store.db"
    file.write_bytes(gzip.decompress(FIXTURE.with_suffix(".db.gz").read_bytes()))
    with closing(sqlite3.connect(file)) as source:
        query = "SELECT session, MAX(seq), batch FROM dynpbdw_batches GROUP BY session"
        last_batches = {
            session: json.loads(batch) | {"seq": seq} for session, seq, batch in source.execute(query)
        }
        if store_location != str(file):
            copy_to_postgres(source, store_location)
    with (
        Server(tmp_path, store=store_location, api_keys=KEY) as server,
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
