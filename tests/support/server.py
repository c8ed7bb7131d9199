"""A real server process on loopback, and the command line run as users run it."""

import json
import os
import socket
import ssl
import subprocess
import sys
import time
from pathlib import Path

import httpx

from dynpbdw_client._commands.simulating.local_server import wait_for_url

# Nothing here uses TLS, and loading the trusted certificates for each client is slow.
_TLS = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)


def environment(**settings):
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("DYNPBDW_")}
    return inherited | {f"DYNPBDW_{name.upper()}": str(value) for name, value in settings.items()}


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def eventually(condition, seconds=60):
    """The first true value of `condition()`. The deadline only keeps a failure from hanging."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(0.02)
    return value


def dynpbdw(*arguments, check=True, cwd=None, **settings):
    command = [sys.executable, "-m", "dynpbdw_client", *map(str, arguments)]
    result = subprocess.run(command, capture_output=True, text=True, cwd=cwd, env=environment(**settings))
    assert "Traceback" not in result.stderr, result.stderr
    assert not check or result.returncode == 0, result.stderr
    return result


class Server:
    """Keyword arguments become DYNPBDW_* variables. A restart keeps the port and the store."""

    def __init__(self, folder, *arguments, **settings):
        Path(folder).mkdir(parents=True, exist_ok=True)
        self.folder, self.arguments = Path(folder), [str(argument) for argument in arguments]
        self.settings = {"port": 0, "store": self.folder / "store.db", **settings}
        self.log, self.process = self.folder / "server.log", None

    def __enter__(self):
        return self.start()

    def __exit__(self, *exception):
        self.kill()
        self.http.close()
        if not exception[0]:
            self._check_log()

    def start(self, ready=True):
        if self.process:
            self.http.close()
            self._check_log()
        self.log.write_bytes(b"")
        self.process = self._launch()
        self.settings["port"] = int(wait_for_url(self.process, self.log).rpartition(":")[2])
        self.url = f"http://127.0.0.1:{self.settings['port']}"
        self.http = httpx.Client(base_url=self.url, timeout=120, trust_env=False, verify=_TLS)
        if ready:
            eventually(lambda: self.http.get("/readyz").is_success, 180)
        return self

    def kill(self):
        self.process.kill()
        self.process.wait()

    def socket_url(self, session, route="stream"):
        return f"ws://127.0.0.1:{self.settings['port']}/v1/sessions/{session}/{route}"

    def create(self, spec, **options):
        response = self.http.post("/v1/sessions", json=spec, **options)
        assert response.status_code == 201, response.text
        return response.json()

    def metric(self, name):
        lines = self.http.get("/metrics").text.splitlines()
        return sum(float(line.rpartition(" ")[2]) for line in lines if line.startswith(f"{name} "))

    def history(self, session, **options):
        page = self.http.get(f"/v1/sessions/{session}/history", params={"limit": 10_000}, **options)
        assert page.status_code == 200, page.text
        return page.json()["items"]

    def events(self, name):
        """The log's entries for one event."""
        lines = self.log.read_text().split("\n")[:-1]
        return [entry for entry in map(json.loads, lines) if entry["event"] == name]

    def _launch(self):
        with self.log.open("ab") as log:
            command = [sys.executable, "-m", "dynpbdw.server", *self.arguments]
            return subprocess.Popen(command, env=environment(**self.settings), stdout=log, stderr=log)

    def _check_log(self):
        assert "Traceback" not in self.log.read_text(), self.log.read_text()
