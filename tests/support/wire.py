"""A client that knows only the protocol's description, and holds each reply to its JSON Schema."""

import json
from contextlib import contextmanager

import jsonschema_rs
import msgpack
import numpy as np
import pytest
from websockets.exceptions import ConnectionClosed
from websockets.sync.client import connect

from dynpbdw.wire.schemas import NAMES, json_schema

_SCHEMAS = {name: jsonschema_rs.validator_for(json_schema(name)) for name in NAMES}
PATIENCE = 60


class Wire:
    def __init__(self, socket):
        self.socket = socket

    def send(self, message):
        self.socket.send(message if isinstance(message, str | bytes) else json.dumps(message))

    def receive(self):
        self.frame = self.socket.recv(PATIENCE)
        if isinstance(self.frame, str):
            message = json.loads(self.frame, parse_constant=pytest.fail)
        else:
            message = msgpack.unpackb(self.frame, object_hook=_unpacked)
        _SCHEMAS[message["type"]].validate(message)
        return message

    def ask(self, message):
        self.send(message)
        return self.receive()

    def closing(self):
        """The code and reason with which the server closes next."""
        with pytest.raises(ConnectionClosed) as closed:
            self.receive()
        return closed.value.rcvd.code, closed.value.rcvd.reason


@contextmanager
def opened(server, session, route="stream", **options):
    """The server's first message is left in `first`."""
    options = {"proxy": None, "max_size": None, "close_timeout": 1, "open_timeout": PATIENCE} | options
    with connect(server.socket_url(session, route), **options) as socket:
        wire = Wire(socket)
        wire.first = wire.receive()
        yield wire


def post(server, session, message, **options):
    body = message if isinstance(message, str | bytes) else json.dumps(message)
    return server.http.post(f"/v1/sessions/{session}/batches", content=body, **options)


def refusal(response):
    """The status and code of an HTTP error."""
    assert response.headers["content-type"] == "application/problem+json", response.text
    _SCHEMAS["problem"].validate(response.json())
    return response.status_code, response.json()["code"]


def packed(array):
    array = np.asarray(array, "<f8")
    return {"shape": list(array.shape), "data": array.tobytes()}


def _unpacked(item):
    if set(item) == {"shape", "data"}:
        return np.frombuffer(item["data"], "<f8").reshape(item["shape"]).tolist()
    return item


def feed(server, session, batches):
    """The estimates of many batches, over one stream."""
    with connect(server.socket_url(session), proxy=None, max_size=None) as socket:
        socket.recv(PATIENCE)
        estimates = [socket.send(json.dumps(batch)) or json.loads(socket.recv(PATIENCE)) for batch in batches]
    assert {estimate["type"] for estimate in estimates} == {"estimate"}, estimates[-1]
    return estimates
