"""The stream and its HTTP twin, as a program written from the protocol's description sees them."""

import copy
import json
import math

import msgpack
import numpy as np
import pytest
from websockets.sync.client import connect

from dynpbdw import Filter
from tests.support.cases import SMALL, SMALL_2D, batch, merged
from tests.support.wire import Wire, opened, packed, post, refusal

NON_FINITE = ("NaN", "Infinity", "-Infinity", "1e999", "-1e999")


def with_each_number_replaced(document, stand_in):
    """Copies of `document` with one number changed, each with the key that holds it."""

    def paths(node, path):
        if isinstance(node, dict | list):
            for key, item in node.items() if isinstance(node, dict) else enumerate(node):
                yield from paths(item, (*path, key))
        elif type(node) in (int, float):
            yield path

    for path in paths(document, ()):
        node = changed = copy.deepcopy(document)
        for key in path[:-1]:
            node = node[key]
        node[path[-1]] = stand_in
        yield [key for key in path if isinstance(key, str)][-1], changed


@pytest.mark.parametrize("estimator", ["pbdw", "pbdw-corrected", "bayes"])
def test_the_stream_answers_as_the_filter_does(server, estimator):
    spec = merged(SMALL, estimator=estimator, sensors={"noise": 0.01})
    created, local = server.create(spec), Filter(spec)
    with opened(server, created["id"]) as wire:
        assert wire.first == {"type": "ready", "seq": 0, "next": created["next"]}
        for seq, t in enumerate([0.0, 0.01, 0.01, 0.037], start=1):
            reply, expected = wire.ask(batch(t)), local.update(t, batch(t)["values"])
            assert (reply["type"], reply["seq"], reply["t"]) == ("estimate", seq, t)
            np.testing.assert_allclose(reply["reconstruction"]["p"], expected.reconstruction["p"], atol=1e-12)
            np.testing.assert_allclose(reply["next"]["positions"], expected.next.positions, atol=1e-12)
            assert ("parameters" in reply) == (estimator == "bayes")
    read = server.http.get(f"/v1/sessions/{created['id']}").json()
    assert read == created | {"seq": 4, "next": reply["next"]}


def test_every_encoding_and_transport_carries_the_same_estimate(server):
    created = server.create(SMALL_2D)
    session, count = created["id"], len(created["next"]["positions"])
    values, positions = [None] + [1.0] * (count - 1), created["next"]["positions"]
    plain = {"type": "batch", "seq": 1, "t": 0, "values": {"h": values}, "positions": positions}
    binary = msgpack.packb(plain | {"values": {"h": packed(values)}, "positions": packed(positions)})
    with opened(server, session) as wire:
        estimate = wire.ask(plain)
        assert isinstance(wire.frame, str)
    assert np.shape(estimate["reconstruction"]["h"]) == (24, 20)
    with opened(server, session, "stream?encoding=msgpack") as wire:
        assert wire.ask(binary) == wire.ask(plain) == estimate
        assert isinstance(wire.frame, bytes)
    assert post(server, session, plain).json() == estimate
    assert post(server, session, binary, params={"encoding": "msgpack"}).content == wire.frame
    del estimate["reconstruction"]
    for encoding in ("json", "msgpack"):
        with opened(server, session, f"stream?reconstruction=none&encoding={encoding}") as wire:
            assert wire.ask(plain) == estimate
    assert post(server, session, plain, params={"reconstruction": "none"}).json() == estimate


def test_batches_sent_ahead_are_answered_in_order(server, session):
    with opened(server, session) as wire:
        for index in range(20):
            wire.send("?" if index == 7 else batch(index / 100))
        times = [wire.receive().get("t") for _ in range(20)]
    assert times == [None if index == 7 else index / 100 for index in range(20)]


def test_replies_and_history_keep_the_spelling_of_time(server):
    session = server.create(merged(SMALL, start_time="2026-01-31T12:00:00Z"))["id"]
    reply = post(server, session, batch() | {"t": "2026-01-31T12:00:00.5Z"}).json()
    assert reply["next"]["t"] == "2026-01-31T12:00:00.510000Z"
    assert reply["t"] == server.history(session)[0]["t"] == "2026-01-31T12:00:00.5Z"


REFUSED = [
    *((text, 422, "invalid_message") for text in ("", "{", "[]", "null", "7", '"\\ud800"', b"\xff\0", "{}")),
    (batch(1, type="estimate"), 422, "invalid_message"),
    (batch(1, nxt_t=2), 422, "invalid_message"),
    (batch(1, next_t=0.5), 422, "invalid_message"),
    (batch(1, seq=0), 422, "invalid_message"),
    (batch(1, seq=True), 422, "invalid_message"),
    (batch(1, seq=10**30), 422, "invalid_message"),
    (batch(1, positions=[[0.0]]), 422, "invalid_message"),
    (batch(1, values={"q": [1.0]}), 422, "invalid_message"),
    (batch(1, values={"q": ["1"] * 6}), 422, "invalid_message"),
    (batch(1, values={"\0": [1.0] * 6}), 422, "invalid_message"),
    (batch(1, values={"q": [1e300] * 6}), 422, "invalid_message"),
    (batch() | {"t": "noon"}, 422, "invalid_message"),
    (batch(0.001), 409, "stale_time"),
    (batch(1.8e9), 422, "time_gap_too_large"),
    (batch(1, next_t=1.8e9), 422, "time_gap_too_large"),
    (batch(1, seq=4), 409, "sequence_gap"),
    (batch(1, seq=2), 409, "sequence_conflict"),
    (batch(0.0, seq=1), 409, "sequence_conflict"),
    ("[" * 100_000, 413, "too_large"),
]


def test_a_refused_message_leaves_the_socket_open_and_the_session_as_it_was(server):
    troubled, calm = (server.create(SMALL)["id"] for _ in range(2))
    with opened(server, troubled) as wire:
        for t in (0.0, 0.01):
            assert wire.ask(batch(t)) == post(server, calm, batch(t)).json()
        for message, status, code in REFUSED:
            assert wire.ask(message)["code"] == code, message
            assert refusal(post(server, troubled, message)) == (status, code)
        assert wire.ask(batch(0.02)) == post(server, calm, batch(0.02)).json()
    assert server.history(troubled) == server.history(calm)


def test_malformed_messagepack_is_refused(server, session):
    arrays = [{"shape": shape, "data": bytes(48)} for shape in ([5], [6, 1, 1], "6", [2**63], [6.0])]
    arrays += [{"shape": [6], "data": b"odd"}, {"shape": [2**40, 0], "data": b""}, msgpack.ExtType(1, b"")]
    messages = [batch(values={"q": array}) for array in arrays]
    messages += [
        {1: 2},
        batch() | {b"t": 0},
        batch(values={b"q": None}),
        batch() | {"t": msgpack.Timestamp(1)},
    ]
    with opened(server, session, "stream?encoding=msgpack") as wire:
        for data in (b"", b"\xc1", b"\xdd\xff\xff\xff\xff", b"\x80\x80", *map(msgpack.packb, messages)):
            assert wire.ask(data)["code"] == "invalid_message", data
        assert wire.ask(b"\x91" * 100_000)["code"] == "too_large"
        assert wire.ask(msgpack.packb(batch()))["seq"] == 1


def test_no_number_of_a_batch_may_be_nan_or_infinite(server, session):
    whole = batch(0.0, seq=1, next_t=0.01, positions=[[x / 2] for x in range(6)])
    with opened(server, session, "stream?encoding=msgpack") as wire:
        for key, changed in with_each_number_replaced(whole, "HERE"):
            for text in (json.dumps(changed).replace('"HERE"', word) for word in NON_FINITE):
                for error in (wire.ask(text), post(server, session, text).json()):
                    assert (error["code"], key in error["message"]) == ("invalid_message", True), text
        for value in (math.nan, math.inf, -math.inf):
            for _, changed in with_each_number_replaced(whole, value):
                assert wire.ask(msgpack.packb(changed))["code"] == "invalid_message", changed
        assert wire.ask(whole)["type"] == "estimate"


def test_no_number_of_a_spec_may_be_nan_or_infinite(server):
    sensors = {"max_speed": 1.0, "foresight": 0.1, "fixed": [0], "keep_out": [{"lower": [9], "upper": [10]}]}
    whole = server.create(merged(SMALL, basis={"tolerance": 1e-3}, sensors=sensors))["spec"]
    for key, changed in with_each_number_replaced(whole, "HERE"):
        for word in NON_FINITE:
            response = server.http.post("/v1/sessions", content=json.dumps(changed).replace('"HERE"', word))
            assert refusal(response) == (422, "invalid_spec")
            assert key in response.json()["message"]


@pytest.mark.parametrize("estimator", ["pbdw", "pbdw-corrected", "bayes"])
def test_huge_readings_are_refused_or_answered_in_finite_numbers(server, estimator):
    with opened(server, server.create(merged(SMALL, estimator=estimator))["id"]) as wire:
        assert "values.q[0]" in wire.ask(batch(values={"q": [1e300] * 6}))["message"]
        for message in (batch(values={"q": [1e100, -1e100] * 3}), batch(0.01)):
            assert np.isfinite(np.array(wire.ask(message)["reconstruction"]["q"], float)).all()


def test_too_few_readings_are_a_warning(server, session):
    reply = post(server, session, {"t": 0, "values": {"q": [1.0] + [None] * 5}}).json()
    assert reply["beta"] == 0
    assert "underdetermined" in [warning["code"] for warning in reply["warnings"]]


def test_history_is_paged(server, session):
    replies = [post(server, session, batch(index / 100)).json() for index in range(5)]
    page = server.http.get(f"/v1/sessions/{session}/history?after=1&limit=3").json()
    assert ([item["seq"] for item in page["items"]], page["more"]) == ([2, 3, 4], True)
    assert page["items"][0]["values"] == batch(0.01)["values"]
    assert page["items"][0]["positions"] == replies[0]["next"]["positions"]
    assert server.http.get(f"/v1/sessions/{session}/history?after=2&limit=3").json()["more"] is False


def test_a_socket_that_cannot_be_served_is_told_why(server, session):
    for identifier, route, status, code in [
        ("0" * 32, "stream", 404, "not_found"),
        ("%00", "watch", 404, "not_found"),
        (session, "stream?encoding=xml", 422, "invalid_message"),
        (session, "steam", 404, "not_found"),
    ]:
        with opened(server, identifier, route) as wire:
            assert (wire.first["code"], wire.closing()) == (code, (4000 + status, code))
    with connect(server.url.replace("http", "ws") + "/static/index.html", proxy=None) as socket:
        assert Wire(socket).receive()["code"] == "not_found"


def test_http_errors_are_problems(server):
    for path in ("/v2", "/v1/sessions/%00", "/v1/sessions/%00/history", "/static/%00", "/static/..%2fcli.py"):
        assert refusal(server.http.get(path)) == (404, "not_found")
    assert refusal(server.http.get("/v1/sessions?limit=0")) == (422, "invalid_message")
    response = server.http.put("/v1/sessions")
    assert (refusal(response)[0], response.headers["allow"]) == (405, "GET, POST")
