"""Each limit is taken from the environment, named when it refuses, and leaves the server usable."""

import json
import socket
from contextlib import ExitStack, contextmanager

import pytest

from tests.support.cases import SMALL, batch, merged
from tests.support.forked import ForkedServer
from tests.support.server import eventually
from tests.support.uploads import pulses
from tests.support.wire import PATIENCE, opened, post, refusal

TOO_LARGE, BUSY = (413, "too_large"), (429, "busy")
TIGHT = {
    "max_message_bytes": 2000,
    "max_depth": 6,
    "max_snapshot_bytes": 20_000,
    "max_uploads": 1,
    "max_ensemble_values": 5000,
    "max_samples": 20,
    "max_dimension": 8,
    "max_sensors": 6,
    "max_sensors_per_instant": 12,
    "max_work": 1_000_000,
}


@pytest.fixture(scope="module")
def tight(tmp_path_factory):
    with ForkedServer(tmp_path_factory.mktemp("tight"), **TIGHT) as server:
        yield server


@contextmanager
def begun(server, path, length):
    """A POST of which only the head has been sent."""
    with socket.create_connection(("127.0.0.1", server.settings["port"]), PATIENCE) as raw:
        headers = f"Host: localhost\r\nContent-Length: {length}\r\nExpect: 100-continue"
        raw.sendall(f"POST {path} HTTP/1.1\r\n{headers}\r\n\r\n".encode())
        yield raw


@pytest.mark.parametrize(
    ("limit", "just_past", "far_past"),
    [
        ("max_ensemble_values", {"grid": {"points": [157]}}, {"grid": {"points": [10**12]}}),
        ("max_samples", {"basis": {"samples": [3, 7]}}, {"basis": {"samples": [10**9, 10**9]}}),
        ("max_dimension", {"basis": {"dimension": 10}}, {"basis": {"dimension": 10**12}}),
        ("max_sensors", {"sensors": {"count": 7}}, {"sensors": {"count": 10**12}}),
        ("max_work", {"basis": {"step": 0.0004}}, {"basis": {"step": 1e-12}}),
        ("max_work", {"interval": 0.21}, {"sensors": {"max_speed": 1, "foresight": 1e12}}),
    ],
)
def test_a_spec_past_a_limit(server, tight, limit, just_past, far_past):
    """No machine could allocate or compute what is far past, so an answer shows that none tried."""
    for target, change in ((tight, just_past), (server, far_past)):
        response = target.http.post("/v1/sessions", json=merged(SMALL, **change))
        assert (refusal(response), f"{limit}=" in response.text) == (TOO_LARGE, True)


def test_a_batch_past_a_limit(tight):
    session, text = tight.create(SMALL)["id"], json.dumps(batch())
    with opened(tight, session) as wire:
        assert [wire.ask(text.ljust(2000))["seq"] for _ in range(2)] == [1, 2]
        for message, limit, expected in [
            (text.ljust(2001), "max_message_bytes=2000", TOO_LARGE),
            (f'{{"t": "{"é" * 1000}"}}', "max_message_bytes=2000", TOO_LARGE),
            ("[" * 7 + "]" * 7, "max_depth=6", TOO_LARGE),
            (text, "max_sensors_per_instant=12", TOO_LARGE),
            (batch(0.25), "max_work", (422, "time_gap_too_large")),
            (batch(0.01, next_t=0.25), "max_work", (422, "time_gap_too_large")),
        ]:
            error = wire.ask(message)
            assert (error["code"], limit in error["message"]) == (expected[1], True)
            assert refusal(post(tight, session, message)) == expected
        assert wire.ask(batch(0.15))["seq"] == 3


def test_a_message_far_past_the_limit_closes_the_socket_unread(tight):
    with opened(tight, tight.create(SMALL)["id"]) as wire:
        head_of_a_terabyte = b"\x82\xff" + (2**40).to_bytes(8) + b"mask"
        wire.socket.socket.sendall(head_of_a_terabyte)
        assert wire.closing()[0] == 1009


@pytest.mark.parametrize("path", ["/v1/sessions", f"/v1/sessions/{'0' * 32}/batches", "/v1/snapshots"])
def test_a_large_body_is_refused_unread(tight, path):
    with begun(tight, path, 20_001) as raw:
        assert raw.recv(12) == b"HTTP/1.1 413"
    assert refusal(tight.http.post(path, content=iter([b" " * 1000] * 21))) == TOO_LARGE


def test_uploads_at_once(tight):
    with begun(tight, "/v1/snapshots", 100) as raw:
        assert raw.recv(12) == b"HTTP/1.1 100"
        second = tight.http.post("/v1/snapshots", content=pulses())
        assert (refusal(second), "max_uploads=1" in second.text) == (BUSY, True)
    eventually(lambda: tight.http.post("/v1/snapshots", content=pulses()).status_code == 201)


def test_sessions_and_snapshots_in_the_store(tmp_path, store_location):
    with ForkedServer(tmp_path, store=store_location, max_sessions=1, max_snapshots=1) as server:
        for kind, content in (("sessions", json.dumps(SMALL)), ("snapshots", pulses())):
            first, second = (server.http.post(f"/v1/{kind}", content=content) for _ in range(2))
            assert (refusal(second), f"max_{kind}=1" in second.text) == (BUSY, True)
            server.http.delete(f"/v1/{kind}/{first.json()['id']}")
            assert server.http.post(f"/v1/{kind}", content=content).status_code == 201


def test_connections_and_sessions_in_memory(tmp_path):
    with ForkedServer(tmp_path, max_connections=3, max_resident_sessions=2) as server:
        sessions = [server.create(SMALL)["id"] for _ in range(3)]
        with ExitStack() as stack:
            wires = [stack.enter_context(opened(server, session)) for session in sessions]
            assert refusal(server.http.get("/v1/sessions")) == BUSY
            with opened(server, sessions[0]) as extra:
                assert ("max_connections=3" in extra.first["message"], extra.closing()[0]) == (True, 4429)
            assert server.http.get("/readyz").is_success
            for t in (0.0, 0.01):
                eventually(lambda: server.metric("dynpbdw_sessions") == 2)
                first, *others = (wire.ask(batch(t)) for wire in wires)
                assert (first["type"], others) == ("estimate", [first, first])
        eventually(lambda: server.http.get("/v1/sessions").is_success)
