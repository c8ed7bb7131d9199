"""Resending, taking over, and replicas that share a store."""

import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from websockets.sync.client import connect

from tests.support.cases import SMALL, batch
from tests.support.forked import ForkedServer
from tests.support.gates import Gate, gated
from tests.support.server import eventually
from tests.support.wire import opened, post, refusal

REPLACED, DELETED = (4409, "replaced"), (4404, "not_found")


@pytest.fixture(params=["same", "other"])
def pair(request, replicas):
    """Where a session starts, and where the next request about it lands."""
    return replicas[0], replicas[request.param == "other"]


def times(server, session):
    return [item["t"] for item in server.history(session)]


def test_a_reconnect_closes_the_old_socket_and_a_resend_changes_nothing(pair):
    here, there = pair
    session = here.create(SMALL)["id"]
    with opened(here, session) as old:
        estimate = old.ask(batch(0.0, seq=1))
        with opened(there, session) as new:
            assert new.first == {"type": "ready", "seq": 1, "next": estimate["next"]}
            assert old.closing() == REPLACED
            assert new.ask(batch(0.0, seq=1)) == estimate
            assert new.ask(batch(0.0, seq=1, next_t=0.02))["code"] == "sequence_conflict"
            assert new.ask(batch(0.01, seq=2))["type"] == "estimate"
    assert times(here, session) == [0.0, 0.01]


def test_a_batch_whose_client_left_in_mid_computation_counts_once(replicas):
    server, gate = replicas[0], Gate(replicas[0])
    session, twin = (server.create(gate.spec)["id"] for _ in range(2))
    with gate.shut(), opened(server, session) as wire:
        wire.send(batch(0.1, seq=1))
        gate.wait_until_reached()
    with opened(server, session) as wire:
        assert wire.first["seq"] == 1
        assert wire.ask(batch(0.1, seq=1)) == post(server, twin, batch(0.1)).json()
    assert times(server, session) == [0.1]


def test_an_owner_replaced_in_mid_computation_writes_nothing(replicas):
    (here, there), gate = replicas, Gate(replicas[0])
    session = here.create(gate.spec)["id"]
    with opened(here, session) as old:
        with gate.shut():
            old.send(batch(0.1, seq=1))
            gate.wait_until_reached()
            with opened(there, session) as new:
                assert new.first["seq"] == 0
        assert old.closing() == REPLACED
    assert times(there, session) == []


def test_an_attempt_that_its_client_gave_up_does_not_replace_the_next(replicas):
    (here, there), gate = replicas, Gate(replicas[0])
    session = here.create(gate.spec)["id"]
    with ThreadPoolExecutor() as pool, gate.shut():
        pool.submit(post, here, session, batch(0.1, seq=1))
        gate.wait_until_reached()
        with connect(here.socket_url(session), proxy=None):
            pass
        with opened(there, session):
            pass
    eventually(lambda: here.metric("dynpbdw_connections") == 1)
    with opened(there, session):
        eventually(lambda: len([e for e in there.events("stream opened") if e["session"] == session]) == 2)
    assert [e["epoch"] for e in there.events("stream opened") if e["session"] == session] == [1, 2]


def test_replicas_take_turns_on_every_route(replicas):
    session, twin = (replicas[0].create(SMALL)["id"] for _ in range(2))
    accepted = sum(replica.metric("dynpbdw_batches_total") for replica in replicas)
    for index in range(6):
        here, there, message = replicas[index % 2], replicas[1 - index % 2], batch(index / 100, seq=index + 1)
        estimate = post(here, session, message).json()
        assert estimate == post(there, session, message).json() == post(replicas[0], twin, message).json()
        assert there.http.get(f"/v1/sessions/{session}").json()["next"] == estimate["next"]
    assert sum(replica.metric("dynpbdw_batches_total") for replica in replicas) == accepted + 12
    assert replicas[1].history(session) == replicas[0].history(twin)
    assert replicas[1].http.get("/v1/sessions?order=newest&limit=1").json()["items"][0]["id"] == twin
    assert replicas[1].http.delete(f"/v1/sessions/{session}").status_code == 204
    assert refusal(post(replicas[0], session, batch(1))) == (404, "not_found")
    with opened(replicas[0], session, "watch") as viewer:
        assert viewer.first["code"] == "not_found"


def test_a_stream_builds_on_a_batch_that_came_over_http(pair):
    here, there = pair
    session = here.create(SMALL)["id"]
    with opened(here, session) as wire:
        post(there, session, batch(0.02))
        assert wire.ask(batch(0.01))["code"] == "stale_time"
        post(there, session, batch(0.03))
        assert wire.ask(batch(0.04, seq=3))["type"] == "estimate"
    assert times(here, session) == [0.02, 0.03, 0.04]


def test_racing_writers_on_two_replicas_each_count_once(replicas):
    session = replicas[0].create(SMALL)["id"]

    def write(index):
        return post(replicas[index % 2], session, batch(values={"q": [index] * 6})).json()

    with ThreadPoolExecutor(4) as pool:
        replies = list(pool.map(write, range(24)))
    assert {reply.get("code") for reply in replies} <= {None, "busy"}
    answered = {reply["seq"]: index for index, reply in enumerate(replies) if "seq" in reply}
    assert len(answered) == sum("seq" in reply for reply in replies) > 0
    assert {item["seq"]: item["values"]["q"][0] for item in replicas[1].history(session)} == answered


def test_a_viewer_sees_the_estimates_and_cannot_write(pair):
    here, there = pair
    session = here.create(SMALL)["id"]
    with opened(here, session) as wire, opened(there, session, "watch") as viewer:
        assert viewer.first == wire.first
        viewer.send(batch(5.0))
        for t in (0.0, 0.01):
            estimate, seen = wire.ask(batch(t)), viewer.receive()
            assert seen.pop("latency") > 0
            assert seen == estimate
    assert times(here, session) == [0.0, 0.01]


def test_a_viewer_sees_a_batch_that_its_replica_learnt_of_through_a_refusal(replicas):
    here, there = replicas
    session = here.create(SMALL)["id"]
    with opened(here, session, "watch") as viewer:
        post(there, session, batch(0.02))
        assert refusal(post(here, session, batch(0.01))) == (409, "stale_time")
        assert viewer.receive()["t"] == 0.02


def test_a_delete_in_mid_stream_ends_the_computation_and_the_sockets(pair):
    (here, there), gate = pair, Gate(pair[0])
    session = here.create(gate.spec)["id"]
    with opened(here, session) as wire, opened(here, session, "watch") as viewer:
        with gate.shut():
            wire.send(batch(1000.0))
            gate.wait_until_reached()
            assert there.http.delete(f"/v1/sessions/{session}").status_code == 204
            assert (viewer.receive()["code"], viewer.closing()) == ("not_found", DELETED)
        assert (wire.receive()["code"], wire.closing()) == ("not_found", DELETED)
    assert refusal(here.http.get(f"/v1/sessions/{session}/history")) == (404, "not_found")


def test_a_catch_up_outlasts_the_ping_timeout_while_others_are_answered(tmp_path):
    with ForkedServer(tmp_path, ping_seconds=2, **gated(tmp_path)) as server:
        gate = Gate(server)
        slow, brisk = server.create(gate.spec)["id"], server.create(SMALL)["id"]
        with opened(server, slow) as waiting, opened(server, brisk) as served:
            with gate.shut():
                # The messages that wait are what would stop a plain server from reading pongs.
                for t in (0.1, 0.2, 0.3):
                    waiting.send(batch(t))
                gate.wait_until_reached()
                for index in range(10):
                    assert served.ask(batch(index / 100))["type"] == "estimate"
                    time.sleep(0.5)
            assert [waiting.receive()["t"] for _ in range(3)] == [0.1, 0.2, 0.3]


def test_idle_sessions_leave_memory_and_come_back_the_same(server, tmp_path, store_location):
    twin = server.create(SMALL)["id"]
    with ForkedServer(tmp_path, store=store_location, idle_seconds=0.05) as forgetful:
        session = forgetful.create(SMALL)["id"]
        with opened(forgetful, session) as wire:
            for message in (batch(0.0, seq=1), batch(0.01, seq=2), batch(0.01, seq=2), batch(0.05, seq=3)):
                eventually(lambda: forgetful.metric("dynpbdw_sessions") == 0)
                assert wire.ask(message) == post(server, twin, message).json()
