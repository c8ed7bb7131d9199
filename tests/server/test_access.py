"""Keys, ownership, Host and Origin."""

import base64
import socket
import subprocess
import sys

import pytest
from websockets.exceptions import InvalidStatus

from tests.support.cases import SMALL, batch
from tests.support.forked import ForkedServer
from tests.support.server import environment
from tests.support.uploads import pulses, spec_for
from tests.support.wire import opened, post, refusal

KEYS = ("key-of-ann-5f1c", "key-of-bob-77d2")
ANN, BOB = ({"Authorization": f"Bearer {key}"} for key in KEYS)


@pytest.fixture(scope="module")
def locked(tmp_path_factory):
    settings = {"allowed_hosts": "Filter.test", "allowed_origins": "https://lab.test", "log_level": "debug"}
    with ForkedServer(tmp_path_factory.mktemp("locked"), api_keys=", ".join(KEYS), **settings) as server:
        yield server


def operations(server, identifier):
    for path, methods in server.http.get("/openapi.json").json()["paths"].items():
        if path.startswith("/v1"):
            yield from ((method, path.format(id=identifier)) for method in methods)


@pytest.mark.parametrize("header", [None, "Bearer", f"Bearer {KEYS[0][:-1]}", f"Basic {KEYS[0]}", "Bearer é"])
def test_every_route_needs_a_key(locked, header):
    session = locked.create(SMALL, headers=ANN)["id"]
    headers = {"Authorization": header} if header else {}
    for method, path in operations(locked, session):
        response = locked.http.request(method, path, headers={k: v.encode() for k, v in headers.items()})
        assert (refusal(response), response.headers["www-authenticate"]) == ((401, "unauthorized"), "Bearer")
    for route in ("stream", "watch"):
        with opened(locked, session, route, additional_headers=headers) as wire:
            assert (wire.first["code"], wire.closing()[0]) == ("unauthorized", 4401)


def test_probes_and_pages_need_none(locked):
    for path in ("/healthz", "/readyz", "/metrics", "/docs", "/"):
        assert locked.http.get(path).status_code == 200


def test_a_browser_offers_its_key_as_a_subprotocol(locked):
    session = locked.create(SMALL, headers=ANN)["id"]
    for key, kind in zip(KEYS, ("ready", "error"), strict=True):
        offer = "dynpbdw.key." + base64.urlsafe_b64encode(key.encode()).decode().rstrip("=")
        with opened(locked, session, "watch", subprotocols=["dynpbdw", offer]) as wire:
            assert (wire.first["type"], wire.socket.subprotocol) == (kind, "dynpbdw")


def test_a_session_belongs_to_its_key(locked):
    session = locked.create(SMALL, headers=ANN)["id"]
    with opened(locked, session, additional_headers=ANN) as own:
        for method, path in operations(locked, session):
            if session in path:
                assert refusal(locked.http.request(method, path, json=batch(), headers=BOB))[0] == 404
        for route in ("stream", "watch"):
            with opened(locked, session, route, additional_headers=BOB) as wire:
                assert wire.first["code"] == "not_found"
        assert session not in locked.http.get("/v1/sessions", headers=BOB).text
        assert own.ask(batch())["seq"] == 1


def test_snapshots_belong_to_their_key(locked):
    snapshots = locked.http.post("/v1/snapshots", content=pulses(), headers=ANN).json()["id"]
    locked.create(spec_for(snapshots), headers=ANN)
    assert locked.http.get("/v1/snapshots", headers=BOB).json()["items"] == []
    assert refusal(locked.http.delete(f"/v1/snapshots/{snapshots}", headers=BOB)) == (404, "not_found")
    response = locked.http.post("/v1/sessions", json=spec_for(snapshots), headers=BOB)
    assert refusal(response) == (422, "invalid_spec")


def test_no_key_reaches_the_log_or_the_store(locked):
    session = locked.create(SMALL, headers=ANN)["id"]
    post(
        locked, session, "?", headers={"Authorization": f"Bearer {KEYS[0]}-mistyped"}, params={"key": KEYS[0]}
    )
    with opened(locked, session, f"stream?key={KEYS[0]}", additional_headers=ANN) as wire:
        wire.ask(batch())
    with socket.create_connection(("127.0.0.1", locked.settings["port"])) as raw:
        raw.sendall(f"GET / HTTP/1.1\r\nAuthorization Bearer {KEYS[0]}\r\n\r\n".encode())
        assert b"400" in raw.recv(100)
    assert locked.events("refused")
    for file in locked.folder.iterdir():
        assert KEYS[0].encode() not in file.read_bytes(), file


def test_foreign_hosts_and_origins_are_refused(locked):
    port = locked.settings["port"]
    for host in ("stranger.test", f"localhost.stranger.test:{port}", "[", ""):
        assert refusal(locked.http.get("/v1/presets", headers=ANN | {"Host": host})) == (403, "forbidden")
    for host in (f"localhost:{port}", f"[::1]:{port}", "filter.test"):
        assert locked.http.get(
            "/v1/presets", headers=ANN | {"Host": host, "Origin": f"http://{host}"}
        ).is_success
    session = locked.create(SMALL, headers=ANN)["id"]
    for origin in ("https://stranger.test", "null", f"http://127.0.0.1:{port + 1}"):
        assert refusal(post(locked, session, batch(), headers=ANN | {"Origin": origin})) == (403, "forbidden")
        with (
            pytest.raises(InvalidStatus, match="403"),
            opened(locked, session, origin=origin, additional_headers=ANN),
        ):
            pass
    assert locked.history(session, headers=ANN) == []


def test_a_listed_origin_may_call_from_a_browser(locked):
    origin = {"Origin": "https://lab.test"}
    asking = {"Access-Control-Request-Method": "POST", "Access-Control-Request-Headers": "authorization"}
    for response in (
        locked.http.options("/v1/sessions", headers=origin | asking),
        locked.http.get("/v1/sessions", headers=origin | ANN),
    ):
        assert (response.status_code, response.headers["access-control-allow-origin"]) == (
            200,
            origin["Origin"],
        )


def test_only_loopback_is_bound_without_keys(server, tmp_path):
    assert server.events("listening")[0]["url"].startswith("http://127.0.0.1:")
    command = [sys.executable, "-m", "dynpbdw.server", "--host", "0.0.0.0", "--port", "0"]
    result = subprocess.run(
        command, capture_output=True, text=True, cwd=tmp_path, env=environment(), timeout=60
    )
    assert (result.returncode, "set DYNPBDW_API_KEYS" in result.stderr) == (2, True)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("permission", [{"api_keys": KEYS[0]}, {"allow_unauthenticated": True}])
def test_keys_or_the_flag_allow_another_address(tmp_path, permission):
    with ForkedServer(tmp_path, "--host", "0.0.0.0", **permission) as server:
        assert server.http.get("/v1/presets", headers=ANN | {"Host": "192.0.2.7:8000"}).is_success
        assert refusal(server.http.get("/v1/presets", headers=ANN | {"Host": "stranger.test"}))[0] == 403
