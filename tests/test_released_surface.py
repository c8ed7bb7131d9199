"""Whatever release 0.1.0 offered is still offered. The fixture is that release's, and is never rewritten."""

import json
from pathlib import Path

from websockets.sync.client import connect

from tests.support import surface
from tests.support.cases import SMALL

RELEASED = (Path(__file__).parent / "fixtures" / "released-surface.txt").read_text().splitlines()


def test_every_name_argument_flag_setting_and_route_remains(server):
    openapi = server.http.get("/openapi.json").json()
    current = {*surface.python_names(), *surface.flags(), *surface.settings(), *surface.routes(openapi)}
    assert [line for line in RELEASED if line not in current] == []


def test_the_routes_outside_the_openapi_document_remain(server):
    for path in ("/", "/docs", "/healthz", "/readyz", "/metrics"):
        assert server.http.get(path).status_code == 200, path
    session = server.create(SMALL)["id"]
    for route in ("stream", "watch"):
        with connect(f"{server.socket_url(session, route)}?encoding=json&reconstruction=none") as socket:
            assert json.loads(socket.recv())["type"] == "ready"
