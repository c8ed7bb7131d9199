"""A server with a budget of 1.5 GiB under the heaviest requests that it allows, beside a small session.

It starts its own server on loopback, and needs Linux and 3 GB of disk. Arguments pick phases by name.
"""

import io
import json
import multiprocessing
import socket
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import httpx
import numpy as np

from benchmarks.harness import machine, markdown, open_socket
from tests.support.cases import large_basin
from tests.support.server import Server
from tests.support.stores import sql

_BUDGET = 3 * 2**29
_SMALL = {"preset": "schrodinger-1d"}
_UPGRADE = "Upgrade: websocket\r\nConnection: Upgrade\r\nSec-WebSocket-Version: 13\r\nSec-WebSocket-Key: "


def _together(call: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
    with ThreadPoolExecutor(100) as pool:
        return list(pool.map(call, items))


def _silent_client(server: Server, stack: ExitStack, line: str, headers: str = "", body: str = "") -> None:
    """A client that sends one request and reads nothing."""
    raw = stack.enter_context(socket.create_connection(("127.0.0.1", server.settings["port"])))
    head = f"{line} HTTP/1.1\r\nHost: localhost\r\n{headers}Content-Length: {len(body)}"
    raw.sendall(f"{head}\r\n\r\n{body}".encode())


def _lengthen(server: Server, session: str, count: int) -> None:
    """Repeat a session's one batch in the store, a little at a time."""
    for start in range(2, count, 1000):
        sql(
            server.settings["store"],
            "WITH RECURSIVE n(i) AS (SELECT ? UNION SELECT i + 1 FROM n WHERE i < ?) "
            "INSERT INTO dynpbdw_batches SELECT session, i, batch, json_set(answer, '$.seq', i), 0 "
            "FROM n, dynpbdw_batches WHERE session = ? AND seq = 1",
            *(start, start + 999, session),
        )
        time.sleep(0.03)


def large_sessions(server: Server) -> list[int]:
    """Nine large sessions at once and the three largest in turn, each stepped, forked and queried."""

    def use(spec: dict[str, Any]) -> list[int]:
        created = server.http.post("/v1/sessions", json=spec)
        if not created.is_success:
            return [created.status_code]
        session = created.json()["id"]
        requests = [(f"/{session}/batches", {"t": t, "values": {"h": [1] * 10}}) for t in (0, 0.0035)]
        requests += [("", {"from": {"session": session}}), (f"/{session}/query", {"t": [0, 0.005]})]
        return [server.http.post(f"/v1/sessions{path}", json=body).status_code for path, body in requests]

    kalman = large_basin(128) | {
        "estimator": "kalman",
        "ensemble": {"members": 200},
        "sensors": {"noise": 0.01},
    }
    largest = [large_basin(300, dimension=40), large_basin(150, samples=[20, 20], dimension=4), kalman]
    specs = [
        large_basin(770, dimension=40),
        *largest,
        *(large_basin(points) for points in (300, 256, 257, 200, 201)),
    ]
    return [status for statuses in (*_together(use, specs), *map(use, largest)) for status in statuses]


def uploads(server: Server) -> list[int]:
    """Two uploads of 500 MiB and two of 380 at once, and a session on each."""

    def use(times: int) -> int:
        stored = server.http.post("/v1/snapshots", content=io.BytesIO(files[times]))
        if not stored.is_success:
            return stored.status_code
        spec = {"model": {"snapshots": stored.json()["id"]}, "grid": {"lower": [0], "upper": [100]}}
        return server.http.post("/v1/sessions", json=spec | {"sensors": {"move": False}}).status_code

    files, values = {}, np.random.default_rng(0).normal(size=(16, 2**13))
    for times in (500, 380):
        np.savez(file := io.BytesIO(), t=np.arange(times), u=np.broadcast_to(values, (times, *values.shape)))
        files[times] = file.getvalue()
    return _together(use, [500, 500, 380, 380])


def histories(server: Server) -> list[int]:
    """A hundred requests for 10,000 batches of 200 sensors, of which 90 are never read."""
    session = server.create(_SMALL | {"sensors": {"count": 200, "move": False}})["id"]
    values = dict(zip("qp", np.random.default_rng(0).normal(size=(2, 200)).tolist(), strict=True))
    server.http.post(f"/v1/sessions/{session}/batches", json={"t": 0, "values": values})
    _lengthen(server, session, 10_000)
    path = f"/v1/sessions/{session}/history?limit=10000"
    with ExitStack() as stack:
        for _ in range(90):
            _silent_client(server, stack, f"GET {path}")
        return _together(lambda _: server.http.get(path).status_code, range(10))


def long_computations(server: Server) -> list[int]:
    """32 long creations and 32 long catch-ups, whose clients give up after ten seconds."""
    spec = json.dumps(_SMALL | {"sensors": {"max_speed": 3, "foresight": 499}})
    boxes = ({"model": {"parameters": {"alpha": [0.98, 1.1 + index / 1000]}}} for index in range(32))
    sessions = [server.create(_SMALL | box | {"sensors": {"move": False}})["id"] for box in boxes]
    with ExitStack() as stack:
        for session in sessions:
            _silent_client(server, stack, "POST /v1/sessions", body=spec)
            _silent_client(
                server, stack, f"POST /v1/sessions/{session}/batches", body='{"t": 400, "values": {}}'
            )
        time.sleep(10)
        created = server.http.post("/v1/sessions", json=_SMALL).status_code
    return [created, *(server.http.delete(f"/v1/sessions/{session}").status_code for session in sessions)]


def slow_viewers(server: Server) -> list[int]:
    """300 viewers of a field of 2 x 500 x 500 values, which read nothing."""
    session = server.create(large_basin(500, samples=[2, 1], dimension=2))["id"]
    with ExitStack() as stack:
        for _ in range(300):
            _silent_client(server, stack, f"GET /v1/sessions/{session}/watch", f"{_UPGRADE}{'A' * 22}==\r\n")
        batches = ({"t": index / 1000, "values": {"h": [1] * 10}} for index in range(5))
        return [server.http.post(f"/v1/sessions/{session}/batches", json=b).status_code for b in batches]


def large_messages(server: Server) -> list[int]:
    """400 batches of 1 MiB, all waiting for a session that is catching up."""
    session = server.create(_SMALL)["id"]
    path, body = f"/v1/sessions/{session}/batches", json.dumps({"t": 400, "values": {"q": [0.5] * 49_000}})
    with ExitStack() as stack:
        _silent_client(server, stack, f"POST {path}", body='{"t": 400, "values": {}}')
        _together(lambda _: _silent_client(server, stack, f"POST {path}", body=body.ljust(2**20)), range(400))
        time.sleep(3)
        return [server.http.delete(f"/v1/sessions/{session}").status_code]


def deletion(server: Server) -> list[int]:
    """Deleting 300,000 batches."""
    session = server.create(_SMALL)["id"]
    server.http.post(f"/v1/sessions/{session}/batches", json={"t": 0, "values": {"q": [0.1] * 6}})
    _lengthen(server, session, 300_000)
    status = server.http.delete(f"/v1/sessions/{session}").status_code
    while sql(server.settings["store"], "SELECT 1 FROM dynpbdw_sessions WHERE id = ?", session):
        time.sleep(0.5)
    return [status]


def _bystander(url: str, stop: Any, results: Any) -> None:
    """Twenty batches a second. It reports each round trip, and infinity for a refusal."""
    seconds: list[float] = []
    with open_socket(url) as stream:
        stream.recv()
        while not stop.wait(0.05):
            started = time.perf_counter()
            stream.send(json.dumps({"t": len(seconds) / 100, "values": {"q": [0.1] * 6, "p": [0.2] * 6}}))
            answered = json.loads(stream.recv())["type"] == "estimate"
            seconds.append(time.perf_counter() - started if answered else np.inf)
    results.put(seconds)


def _phase(server: Server, load: Callable[[Server], list[int]]) -> list[str]:
    stop, results, process = (
        multiprocessing.Event(),
        multiprocessing.Queue(),
        Path(f"/proc/{server.process.pid}"),
    )
    url = server.socket_url(server.create(_SMALL)["id"])
    multiprocessing.Process(target=_bystander, args=(url, stop, results), daemon=True).start()
    with suppress(OSError):
        (process / "clear_refs").write_text("5")  # Resets the peak.
    try:
        statuses = Counter(load(server))
    finally:
        stop.set()
    seconds = results.get()
    peak = 1024 * int((process / "status").read_text().partition("VmHWM:")[2].split()[0])
    return [
        str(load.__doc__),
        ", ".join(f"{count} x {status}" for status, count in sorted(statuses.items())),
        f"{peak / _BUDGET:.2f}",
        f"{np.percentile(seconds, 99, method='higher'):.2f} s",
        f"{max(seconds):.2f} s",
    ]


def main() -> None:
    print(machine(), end="\n\n")
    loads = (large_sessions, uploads, histories, long_computations, slow_viewers, large_messages, deletion)
    with (
        tempfile.TemporaryDirectory(prefix=".bench-", dir=".") as folder,
        Server(folder, max_memory_bytes=_BUDGET) as server,
    ):
        server.http.timeout = httpx.Timeout(600)
        rows = [_phase(server, load) for load in loads if load.__name__ in (sys.argv[1:] or [load.__name__])]
        print(markdown([["load", "replies", "peak / budget", "small session's p99", "its slowest"], *rows]))


if __name__ == "__main__":
    main()
