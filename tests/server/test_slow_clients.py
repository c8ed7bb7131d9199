"""Clients that stop reading, or never speak."""

import asyncio
import json
import socket

import psutil
from websockets.asyncio.client import connect

from tests.support.cases import SMALL, batch, merged
from tests.support.forked import ForkedServer
from tests.support.server import eventually
from tests.support.wire import PATIENCE, opened

#: An estimate is about 170 kB of JSON.
WIDE = merged(SMALL, grid={"lower": [-120.0], "upper": [120.0], "points": [4096]})
UNREAD = {"proxy": None, "max_queue": 1, "ping_interval": None, "close_timeout": 0}


def test_memory_stays_flat_while_a_client_does_not_read(tmp_path):
    count, message = 1000, json.dumps(batch(seq=1)).ljust(100_000)

    async def flood(server, process):
        async with connect(server.socket_url(server.create(WIDE)["id"]), **UNREAD) as client:
            await client.recv()
            await client.send(message)
            estimate, before, sent = await client.recv(), process.memory_info().rss, []

            async def send_all():
                for _ in range(count):
                    sent.append(await client.send(message))

            sending, seen = asyncio.create_task(send_all()), None
            while seen != len(sent):
                seen = len(sent)
                await asyncio.sleep(0.5)
            # Without backpressure it would hold 100 MB of batches, or 170 MB of estimates.
            assert process.memory_info().rss - before < 30e6
            assert not sending.done()
            assert server.http.get("/readyz").is_success
            for _ in range(count):
                assert await client.recv() == estimate
            await sending

    with ForkedServer(tmp_path, ping_seconds=300, basis_cache_bytes=0) as server:
        asyncio.run(flood(server, psutil.Process(server.process.pid)))


def test_a_slow_viewer_skips_frames_and_ends_on_the_newest(tmp_path):
    count, seen = 200, []
    with ForkedServer(tmp_path, ping_seconds=300, idle_seconds=0.2) as server:
        session = server.create(WIDE)["id"]
        with opened(server, session, "watch", **UNREAD) as viewer:
            with opened(server, session, "stream?reconstruction=none") as wire:
                for index in range(count):
                    wire.ask(batch(index / 100))
            eventually(lambda: server.metric("dynpbdw_sessions") == 0)
            while count not in seen:
                seen.append(viewer.receive()["seq"])
    assert seen == sorted(set(seen))
    assert len(seen) < count


def test_stalled_connections_are_dropped(tmp_path):
    with ForkedServer(tmp_path, ping_seconds=1) as server:
        address, session = ("127.0.0.1", server.settings["port"]), server.create(WIDE)["id"]
        process = psutil.Process(server.process.pid)
        with (
            socket.create_connection(address, PATIENCE) as silent,
            socket.create_connection(address, PATIENCE) as halfway,
            opened(server, session, **UNREAD) as deaf,
        ):
            halfway.sendall(b"GET /v1/sessions HTTP/1.1\r\nHo")
            for _ in range(150):
                deaf.send(batch(seq=1))
            assert silent.recv(1) == halfway.recv(1) == b""
            eventually(lambda: [each.status for each in process.net_connections()] == ["LISTEN"])
            assert server.metric("dynpbdw_connections") == 1
