"""The memory budget, and work that nobody waits for. `benchmarks.overload` tries the same at full size."""

import asyncio
import json
import re
import socket
from contextlib import ExitStack

import numpy as np
import psutil
import pytest

from dynpbdw.errors import BusyError
from dynpbdw.server.process import memory
from tests.support.cases import SMALL, batch, large_basin, merged
from tests.support.forked import ForkedServer
from tests.support.server import eventually
from tests.support.stores import sql
from tests.support.uploads import npz, spec_for
from tests.support.wire import feed, opened, post, refusal

MIB = 2**20
BUDGET = 640 * MIB


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    with ForkedServer(tmp_path_factory.mktemp("small"), max_memory_bytes=BUDGET, workers=2) as server:
        yield server


def peak_bytes(server):
    with open(f"/proc/{server.process.pid}/status") as status:
        return 1024 * int(next(line for line in status if line.startswith("VmHWM")).split()[1])


def test_a_spec_that_could_never_fit_is_refused_before_it_allocates(small):
    response = small.http.post("/v1/sessions", json=large_basin(770, dimension=40))
    assert (refusal(response), f"max_memory_bytes={BUDGET}" in response.text) == ((413, "too_large"), True)


@pytest.mark.skipif(not psutil.LINUX, reason="needs Linux's record of a process's peak")
def test_sessions_that_do_not_fit_together_take_turns_in_memory(small):
    # The server's own share depends on whether it has compiled its kernels or loaded them.
    refused = small.http.post("/v1/sessions", json=large_basin(770)).json()["message"]
    needs, room = (int(size.replace(",", "")) for size in re.findall(r"([\d,]+) MiB", refused))
    points = int(770 * (0.7 * room / needs) ** 0.5)
    first = small.create(large_basin(points))["id"]
    estimate = post(small, first, {"seq": 1, "t": 0, "values": {"h": [1] * 10}}).json()
    second = small.create(large_basin(points + 1))["id"]
    assert small.metric("dynpbdw_sessions") == 1
    assert small.metric("dynpbdw_memory_reserved_bytes") > room * MIB / 2
    small.http.delete(f"/v1/sessions/{second}")
    assert post(small, first, {"seq": 1, "t": 0, "values": {"h": [1] * 10}}).json() == estimate
    small.http.delete(f"/v1/sessions/{first}")
    assert small.metric("dynpbdw_memory_reserved_bytes") == 0
    assert peak_bytes(small) < BUDGET


def test_snapshots_hold_memory_only_while_a_session_does(small):
    before = small.metric("dynpbdw_memory_reserved_bytes")
    u = np.random.default_rng(0).normal(size=(400, 4, 1000))
    upload = small.http.post("/v1/snapshots", content=npz(t=np.arange(400), u=u)).json()["id"]
    assert small.metric("dynpbdw_memory_reserved_bytes") == before
    sessions = [small.create(merged(spec_for(upload), sensors={"move": False}))["id"] for _ in range(2)]
    assert 2 * u.nbytes < small.metric("dynpbdw_memory_reserved_bytes") - before < 3 * u.nbytes
    for session in sessions:
        small.http.delete(f"/v1/sessions/{session}")
    eventually(lambda: small.metric("dynpbdw_memory_reserved_bytes") == before, 5)


def test_too_many_samples_are_refused_without_unpacking_them(small):
    upload = small.http.post("/v1/snapshots", content=npz(t=[0, 1], u=np.ones((2, 2001, 4)))).json()["id"]
    sql(
        small.settings["store"],
        "UPDATE dynpbdw_snapshot_parts SET content = x'00' WHERE snapshots = ?",
        upload,
    )
    response = small.http.post("/v1/sessions", json=spec_for(upload))
    assert (refusal(response), "max_samples=2000" in response.text) == ((413, "too_large"), True)


def test_a_page_of_history_ends_at_its_bytes(small):
    session = small.create(SMALL)["id"]
    feed(small, session, [batch(index / 100) for index in range(20)])
    padding = "UPDATE dynpbdw_batches SET answer = json_set(answer, '$.padding', ?) WHERE session = ?"
    sql(small.settings["store"], padding, " " * (MIB // 2), session)
    first = small.http.get(f"/v1/sessions/{session}/history?limit=10000")
    assert (len(first.content) < BUDGET / 100 + MIB, first.json()["more"]) == (True, True)
    rest = small.http.get(f"/v1/sessions/{session}/history?after={len(first.json()['items'])}").json()
    assert [item["seq"] for item in first.json()["items"] + rest["items"]] == list(range(1, 21))


def test_long_creations_hold_up_nobody_and_end_with_their_clients(small):
    def listed():
        return [item["id"] for item in small.http.get("/v1/sessions").json()["items"]]

    session = small.create(SMALL)["id"]
    before, endless = listed(), json.dumps(merged(SMALL, sensors={"max_speed": 3, "foresight": 1900}))
    with opened(small, session) as wire, ExitStack() as clients:
        reserved = small.metric("dynpbdw_memory_reserved_bytes")
        for _ in range(4):
            raw = clients.enter_context(socket.create_connection(("127.0.0.1", small.settings["port"])))
            head = f"POST /v1/sessions HTTP/1.1\r\nHost: localhost\r\nContent-Length: {len(endless)}"
            raw.sendall(f"{head}\r\n\r\n{endless}".encode())
        eventually(lambda: small.metric("dynpbdw_memory_reserved_bytes") > reserved + 8 * MIB)
        assert wire.ask(batch())["seq"] == 1
        before.append(small.create(SMALL)["id"])
        assert (listed(), small.events("request abandoned")) == (before, [])
    eventually(lambda: len(small.events("request abandoned")) == 4, 20)
    assert listed() == before


def test_small_work_finds_room_after_large_work_has_been_refused(monkeypatch):
    monkeypatch.setattr(memory, "_PATIENCE_SECONDS", 0.01)
    monkeypatch.setattr(memory, "resident_bytes", lambda: 200 * MIB)
    account = memory.Memory(1000 * MIB, 0)
    held = [account.take(300 * MIB), account.take(300 * MIB)]
    with pytest.raises(BusyError, match="max_memory_bytes"):
        asyncio.run(account.reserve(100 * MIB))
    assert account.take(50 * MIB)
    account.reclaim = lambda size: held.pop().release()
    assert asyncio.run(account.reserve(100 * MIB)).size == 100 * MIB
    monkeypatch.setattr(memory, "resident_bytes", lambda: 950 * MIB)
    assert account.take(50 * MIB) is None


@pytest.mark.parametrize(
    ("groups", "files"),
    [
        ("0::/", {"memory.max": 10**9}),
        ("0::/pod/box", {"pod/box/memory.max": "max", "pod/memory.max": 10**9}),
        ("5:cpu:/box\n4:memory:/box", {"memory/memory.limit_in_bytes": 10**9, "box/memory.max": 1}),
    ],
)
def test_the_default_budget_follows_the_containers_limit(tmp_path, groups, files):
    assert memory.memory_limit(tmp_path) == psutil.virtual_memory().total
    for name, text in {
        "proc/self/cgroup": groups,
        **{f"sys/fs/cgroup/{n}": t for n, t in files.items()},
    }.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert memory.memory_limit(tmp_path) == 10**9
