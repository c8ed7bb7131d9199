"""What an operator sees: metrics, logs, `dynpbdw sessions`, and the reason for a failed start."""

import json

import pytest

from dynpbdw.errors import UnavailableError
from tests.support.cases import SMALL, batch
from tests.support.forked import ForkedServer
from tests.support.server import dynpbdw, eventually, free_port
from tests.support.wire import opened, post


def test_metrics_and_logs_tell_what_happened(tmp_path):
    with ForkedServer(tmp_path) as server:
        session = server.create(SMALL)["id"]
        with opened(server, session) as wire:
            huddled = batch(0.01, seq=2, positions=[[8 + x / 4] for x in range(6)])
            for message in (batch(0.0), huddled, huddled, batch(0.0)):
                wire.ask(message)
            post(server, session, "?")
            expected = {
                "dynpbdw_batches_total": 2,
                "dynpbdw_batch_seconds_count": 2,
                'dynpbdw_errors_total{code="stale_time"}': 1,
                'dynpbdw_errors_total{code="invalid_message"}': 1,
                'dynpbdw_warnings_total{code="low_beta"}': 1,
                "dynpbdw_sessions": 1,
                "dynpbdw_connections": 2,
            }
            assert {name: server.metric(name) for name in expected} == expected
            assert session not in server.http.get("/metrics").text
        eventually(lambda: server.events("stream closed"))
        server.http.delete(f"/v1/sessions/{session}")
        server.process.terminate()
        server.process.wait(60)
    entries = [json.loads(line) for line in server.log.read_text().splitlines()]
    about_it = ["session created", "stream opened", "stream closed", "session deleted"]
    assert [entry["event"] for entry in entries] == ["listening", "ready", *about_it, "draining", "stopped"]
    assert [entry["event"] for entry in entries if entry.get("session") == session] == about_it
    assert all({"time", "level"} <= set(entry) for entry in entries)


def test_the_sessions_command(server, session):
    post(server, session, batch())
    (row,) = (line for line in dynpbdw("sessions", url=server.url).stdout.splitlines() if session in line)
    assert row.split()[2:] == ["schrodinger", "pbdw", "1"]
    shown = json.loads(dynpbdw("sessions", "show", session, url=server.url).stdout)
    assert shown == server.http.get(f"/v1/sessions/{session}").json()
    result = dynpbdw("sessions", "delete", session, session, "--url", server.url, check=False)
    assert (result.stdout, result.returncode, "no session" in result.stderr) == (
        f"Deleted {session}\n",
        1,
        True,
    )


@pytest.mark.parametrize(
    ("settings", "reason"),
    [
        ({"max_sessions": "many"}, "DYNPBDW_MAX_SESSIONS"),
        ({"store": "/no/such/folder/store.db"}, "cannot open the store"),
        ({"store": "postgresql://ann:hunter2@127.0.0.1:{free}/db"}, "cannot reach the store"),
        ({"model": "absent.py"}, "absent.py does not exist"),
        ({"port": "{taken}"}, "cannot listen"),
    ],
)
def test_a_failed_start_says_why(server, tmp_path, settings, reason):
    ports = {"free": free_port(), "taken": server.settings["port"]}
    failing = ForkedServer(tmp_path, **{name: value.format(**ports) for name, value in settings.items()})
    with pytest.raises(UnavailableError, match=reason) as failure:
        failing.start()
    assert failing.process.wait() != 0
    assert "Traceback" not in str(failure.value)
    assert "hunter2" not in str(failure.value)
