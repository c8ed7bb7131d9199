"""Queries, against what the stream was answered and against sessions that ended earlier."""

import socket

import numpy as np
import pytest

from tests.support.cases import SMALL, batch, merged
from tests.support.gates import Gate
from tests.support.server import eventually
from tests.support.stores import checkpoints, sql
from tests.support.wire import feed, opened, post, refusal

NOISY = merged(SMALL, sensors={"noise": 0.5})
SPECS = {
    "pbdw": SMALL,
    "bayes": NOISY | {"estimator": "bayes"},
    "kalman": NOISY | {"estimator": "kalman", "basis": {}, "ensemble": {"members": 12}},
}


def ask(server, session, t, **body):
    return server.http.post(f"/v1/sessions/{session}/query", json={"t": t, **body})


def items(server, session, t, **body):
    response = ask(server, session, t, **body)
    assert response.status_code == 200, response.text
    return response.json()["items"]


@pytest.mark.parametrize("estimator", SPECS)
def test_any_time_is_answered_from_the_batch_before_it_and_nothing_changes(replicas, estimator):
    here, there = replicas
    session, twin = (here.create(SPECS[estimator])["id"] for _ in range(2))
    batches = [batch(t) for t in (0.01, 0.02, 0.02, 0.045, 0.06, 0.07)]
    estimates = feed(here, session, batches[:-1])
    times = [0.06, 0.01, 0.045, 0.02, 0.033, 0.5, 0.0]
    answers = items(here, session, times)
    assert items(there, session, times) == answers
    assert [answer["t"] for answer in answers] == times
    assert [answer["values"] for answer in answers[:4]] == [
        estimates[i]["reconstruction"] for i in (4, 0, 3, 2)
    ]
    assert all(("std" in answer) == (estimator != "pbdw") for answer in answers)
    assert items(here, twin, [0.0]) == answers[6:]
    feed(here, twin, batches[:3])
    assert items(here, twin, [0.033]) == answers[4:5]
    assert feed(here, twin, batches[3:])[-1] == post(here, session, batches[-1]).json()


def test_the_past_is_replayed_only_from_the_checkpoint_before_it(server):
    session = server.create(SMALL)["id"]
    estimates = feed(server, session, [batch(index / 500) for index in range(260)])
    kept = checkpoints(server, session)[-1]
    # No replay could get past these.
    statement = "UPDATE dynpbdw_batches SET batch = '' WHERE session = ? AND seq BETWEEN 3 AND ?"
    sql(server.settings["store"], statement, session, kept)
    chosen = [estimates[seq - 1] for seq in (2, kept, kept + 1, 259)]
    answers = items(server, session, [estimate["t"] for estimate in chosen])
    assert [answer["values"] for answer in answers] == [estimate["reconstruction"] for estimate in chosen]


def test_positions_at_nodes_read_the_fields_values(server, session):
    field = feed(server, session, [batch(0.0), batch(0.01)])[0]["reconstruction"]["q"]
    (answer,) = items(server, session, [0.0], positions=[[0.0], [1.5]])
    np.testing.assert_allclose(answer["values"]["q"], [field[64], field[72]], rtol=0, atol=1e-12)


def test_a_query_and_the_stream_do_not_wait_for_each_other(replicas):
    server, gate = replicas[0], Gate(replicas[0])
    session = server.create(gate.spec)["id"]
    with opened(server, session) as wire:
        estimate = wire.ask(batch(0.0))
        with gate.shut():
            wire.send(batch(0.1))
            gate.wait_until_reached()
            assert items(server, session, [0.0])[0]["values"] == estimate["reconstruction"]
        assert wire.receive()["seq"] == 2
        abandoned, reserved = len(server.events("request abandoned")), "dynpbdw_memory_reserved_bytes"
        before = server.metric(reserved)
        with socket.create_connection(("127.0.0.1", server.settings["port"])) as raw:
            head = f"POST /v1/sessions/{session}/query HTTP/1.1\r\nHost: localhost\r\nContent-Length: 13"
            raw.sendall(f'{head}\r\n\r\n{{"t": [1900]}}'.encode())
            eventually(lambda: server.metric(reserved) > before + 2**20)
            assert wire.ask(batch(0.2))["seq"] == 3
    eventually(lambda: len(server.events("request abandoned")) > abandoned, 10)


@pytest.mark.parametrize(
    ("body", "expected"),
    [
        ({"t": []}, (422, "invalid_message")),
        ({"t": [0, 0.1], "inputs": {"tide": [1]}}, (422, "invalid_message")),
        ({"t": [0], "positions": [[1, 2]]}, (422, "invalid_message")),
        ({"t": [-1]}, (409, "stale_time")),
        ({"t": [1e9]}, (422, "time_gap_too_large")),
        ({"t": [0.0, 0.1] * 500, "positions": [[0]] * 2000}, (413, "too_large")),
    ],
)
def test_a_wrong_query_is_refused(server, session, body, expected):
    post(server, session, batch(0.05))
    assert refusal(ask(server, session, **body)) == expected
    assert refusal(ask(server, "0" * 32, [0])) == (404, "not_found")


def test_inputs_are_stored_shown_replayed_and_forked(replicas):
    here, there = replicas
    spec = merged(Gate(here).spec, estimator="kalman", sensors={"noise": 0.5}) | {"basis": {}}
    spec["model"]["name"] = "driven"
    session = here.create(spec)["id"]
    batches = [batch(index / 20, inputs={"push": index}) for index in range(4)]
    estimates = feed(here, session, batches[:3])
    assert [item["inputs"] for item in there.history(session)] == [{"push": index} for index in range(3)]
    assert items(there, session, [0.05])[0]["values"] == estimates[1]["reconstruction"]
    pushed = items(here, session, [0.3, 0.07], inputs={"push": [9, -9]})
    assert pushed == [
        items(here, session, [t], inputs={"push": push})[0] for t, push in ((0.3, 9), (0.07, -9))
    ]
    assert pushed[0] != items(here, session, [0.3])[0]
    forked = there.create({"from": {"session": session}, "max_gap": 1})["id"]
    assert [item["inputs"] for item in there.history(forked)] == [{"push": index} for index in range(3)]
    assert post(there, session, batches[3]).json() == post(here, session, batches[3] | {"seq": 4}).json()
