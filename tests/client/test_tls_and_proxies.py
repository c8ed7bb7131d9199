"""Requests and streams trust the same authorities and take the same proxy. All of it runs on loopback."""

import asyncio
import os
import socket
import ssl
import sys
import threading
from contextlib import suppress
from types import SimpleNamespace

import pytest
import trustme

from dynpbdw import errors
from tests.support.cases import SMALL, batch

HOST = "waves.test"


async def relay(reader, writer, port, edit=lambda data: data):
    async def copy(source, target, edit):
        with suppress(OSError):
            while data := await source.read(65536):
                target.write(edit(data))
        target.close()

    upstream = await asyncio.open_connection("127.0.0.1", port)
    await asyncio.gather(copy(reader, upstream[1], edit), copy(upstream[0], writer, lambda data: data))


@pytest.fixture(scope="module")
def network(server, tmp_path_factory):
    """TLS in front of the server, and proxies that lead every tunnel there and count it."""
    authority, context = trustme.CA(), ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    authority.issue_cert(HOST, "localhost").configure_cert(context)
    net = SimpleNamespace(tunnels=0, authority=tmp_path_factory.mktemp("tls") / "authority.pem")
    authority.cert_pem.write_to_path(net.authority)

    async def tls(reader, writer):
        own_host = lambda data: data.replace(f"Host: {HOST}".encode(), b"Host: localhost")  # noqa: E731
        await relay(reader, writer, server.settings["port"], own_host)

    async def http(reader, writer):
        if b"Basic bWU6cmlnaHQ=" not in await reader.readuntil(b"\r\n\r\n"):  # me:right
            writer.write(b"HTTP/1.1 407 Proxy Authentication Required\r\nContent-Length: 0\r\n\r\n")
            return writer.close()
        writer.write(b"HTTP/1.1 200 OK\r\n\r\n")
        net.tunnels += 1
        return await relay(reader, writer, net.tls)

    async def socks(reader, writer):
        for answer in (b"\x05\x00", b"\x05\x00\x00\x01" + bytes(6)):
            await reader.read(512)
            writer.write(answer)
        net.tunnels += 1
        await relay(reader, writer, net.tls)

    async def serve():
        net.loop, net.stop = asyncio.get_running_loop(), asyncio.Event()
        for handler in (tls, http, socks):
            listener = await asyncio.start_server(
                handler, "127.0.0.1", ssl=context if handler is tls else None, port=0
            )
            setattr(net, handler.__name__, listener.sockets[0].getsockname()[1])
        ready.set()
        await net.stop.wait()

    ready, thread = threading.Event(), threading.Thread(target=lambda: asyncio.run(serve()), daemon=True)
    thread.start()
    ready.wait(30)
    net.url, net.session = f"https://{HOST}:{net.tls}", server.create(SMALL)["id"]
    yield net
    net.loop.call_soon_threadsafe(net.stop.set)
    thread.join()


@pytest.fixture(autouse=True)
def _environment(network, monkeypatch):
    for name in [
        name for name in os.environ if name.lower().endswith("_proxy") or name.startswith("SSL_CERT")
    ]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("SSL_CERT_FILE", str(network.authority))
    resolve = socket.getaddrinfo
    monkeypatch.setattr(
        socket, "getaddrinfo", lambda host, *rest, **named: resolve("127.0.0.1", *rest, **named)
    )
    network.tunnels = 0


def use_both_halves(client, session):
    seq = client.session(session).seq
    with client.stream(session, retry_for=0) as stream:
        assert stream.update(seq / 100, batch()["values"]).seq == seq + 1


def both_halves_fail(client, message):
    with pytest.raises(errors.UnavailableError, match=message):
        client.sessions()
    # Were the failure retried, the test would run into its time limit.
    with pytest.raises(errors.UnavailableError, match=message), client.stream("any", retry_for=1e6):
        pass


def test_ssl_cert_file_holds_on_loopback_too(client_of, network):
    use_both_halves(client_of(f"https://localhost:{network.tls}"), network.session)


def test_the_systems_authorities_are_trusted(client_of, network, monkeypatch):
    monkeypatch.delenv("SSL_CERT_FILE")
    monkeypatch.setattr(
        ssl.SSLContext, "load_default_certs", lambda own, *_: own.load_verify_locations(network.authority)
    )
    use_both_halves(client_of(network.url), network.session)


def test_a_certificate_failure_is_named_at_once(client_of, network, server, monkeypatch):
    both_halves_fail(client_of(f"https://127.0.0.1:{network.tls}"), "certificate .*mismatch")
    monkeypatch.setenv("SSL_CERT_FILE", "absent.pem")
    with pytest.raises(errors.DynPBDWError, match="SSL_CERT_FILE=absent"):
        client_of(network.url)
    monkeypatch.delenv("SSL_CERT_FILE")
    both_halves_fail(client_of(network.url), "certificate .*set SSL_CERT_FILE")


@pytest.mark.parametrize(
    ("variable", "proxy"),
    [("HTTPS_PROXY", "me:right@127.0.0.1:{0.http}"), ("ALL_PROXY", "socks5://127.0.0.1:{0.socks}")],
)
def test_both_halves_take_the_proxy_or_neither(client_of, network, monkeypatch, variable, proxy):
    monkeypatch.setenv(variable, proxy.format(network))
    use_both_halves(client_of(network.url), network.session)
    assert network.tunnels == 2
    monkeypatch.setenv("NO_PROXY", "10.0.0.0/8, .test")
    monkeypatch.setitem(sys.modules, "socksio", None)
    use_both_halves(client_of(network.url), network.session)
    assert network.tunnels == 2


def test_a_proxy_that_cannot_serve_is_named_without_its_password(client_of, network, monkeypatch):
    monkeypatch.setenv("HTTPS_PROXY", f"http://me:wrong@127.0.0.1:{network.http}")
    both_halves_fail(client_of(network.url), r"by the proxy 127\.0\.0\.1:\d+ is refused")
    monkeypatch.setenv("HTTPS_PROXY", f"socks5://127.0.0.1:{network.socks}")
    monkeypatch.setitem(sys.modules, "socksio", None)
    with pytest.raises(errors.DynPBDWError, match="NO_PROXY, or run: pip install socksio"):
        client_of(network.url)
