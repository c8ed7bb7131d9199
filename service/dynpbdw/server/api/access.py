"""What every request passes first: Host, Origin, the API key and the connection limit."""

import asyncio
import base64
import hashlib
import hmac
import ipaddress
from contextlib import suppress
from urllib.parse import urlsplit

from starlette.datastructures import Headers
from starlette.types import ASGIApp, Receive, Scope, Send
from starlette.websockets import WebSocket

from dynpbdw.errors import BusyError, DynPBDWError, ForbiddenError, UnauthorizedError, UnavailableError
from dynpbdw.messages.validation import brief
from dynpbdw.server.api.channel import Channel
from dynpbdw.server.api.problems import problem, record_error
from dynpbdw.server.process.runtime import Runtime
from dynpbdw.server.settings import is_loopback

_PROBES = ("/healthz", "/readyz")
#: Browsers cannot set headers on a WebSocket, so they offer the key, in base64url, as a subprotocol.
_KEY_SUBPROTOCOL = "dynpbdw.key."


def owner_of(key: str) -> str:
    """A key's name in the store: a slow hash, so that a copy of the store gives no key away."""
    return hashlib.pbkdf2_hmac("sha256", key.encode(), b"dynpbdw owner", 100_000).hex()


class AccessControl:
    """ASGI middleware that admits or refuses a request, and leaves its key's owner in `scope["owner"]`."""

    def __init__(self, app: ASGIApp, runtime: Runtime) -> None:
        self._app, self._settings, self._metrics = app, runtime.settings, runtime.metrics
        self._memory, self._connections = runtime.memory, 0
        self._metrics.connections.set_function(lambda: self._connections)
        self._owners = [
            (hashlib.sha256(key.encode()).digest(), owner_of(key)) for key in self._settings.api_keys
        ]

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "lifespan" or (scope["type"] == "http" and scope["path"] in _PROBES):
            return await self._app(scope, receive, send)
        try:
            self._admit(scope)
        except DynPBDWError as error:
            return await self._refuse(record_error(error, self._metrics), scope, receive, send)
        self._connections += 1
        try:
            await self._app(scope, receive, send)
        except asyncio.CancelledError:
            # Only a shutdown that has run out of time cancels a request, and uvicorn would answer 500.
            if scope["type"] == "http":
                with suppress(RuntimeError):  # The response had begun.
                    await self._refuse(
                        UnavailableError("the server has stopped; resend"), scope, receive, send
                    )
        finally:
            self._connections -= 1

    def _admit(self, scope: Scope) -> None:
        headers, settings = Headers(scope=scope), self._settings
        host, origin = headers.get("host", ""), headers.get("origin")
        if not self._is_own(host):
            raise ForbiddenError(
                f"Host {brief(host)} is foreign; if it is yours, add it to DYNPBDW_ALLOWED_HOSTS"
            )
        if origin not in (None, f"http://{host}", f"https://{host}", *settings.allowed_origins):
            raise ForbiddenError(
                f"Origin {brief(origin)} is foreign; if it is yours, add it to DYNPBDW_ALLOWED_ORIGINS"
            )
        if scope["path"].startswith("/v1") and scope.get("method") != "OPTIONS":
            scope["owner"] = self._owner(headers, scope.get("subprotocols", ()))
        if self._connections >= settings.max_connections and scope["path"] != "/metrics":
            raise BusyError(
                f"the server is at the limit max_connections={settings.max_connections}; try later"
            )

    def _is_own(self, host: str) -> bool:
        """Only a name can be rebound to this server by a stranger's DNS, so its addresses need no listing."""
        try:
            name = urlsplit(f"//{host}").hostname or ""
            listed = [entry.lower() for entry in (self._settings.host, *self._settings.allowed_hosts)]
            if is_loopback(name) or {name, host.lower(), "*"} & set(listed):
                return True
            ipaddress.ip_address(name)
        except ValueError:
            return False
        return not is_loopback(self._settings.host)

    def _owner(self, headers: Headers, subprotocols: list[str]) -> str:
        if not self._owners:
            return ""
        scheme, _, token = headers.get("authorization", "").partition(" ")
        key = token.strip().encode("latin-1") if scheme.lower() == "bearer" else _offered_key(subprotocols)
        # Digests have one length, and every one is compared, so the time taken tells nothing.
        digest = hashlib.sha256(key).digest()
        for owner in [owner for known, owner in self._owners if hmac.compare_digest(known, digest)]:
            return owner
        raise UnauthorizedError("a valid API key is needed; send the header 'Authorization: Bearer KEY'")

    async def _refuse(self, error: DynPBDWError, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "websocket" and not isinstance(error, ForbiddenError):
            # Accepted first, as browsers hide the reason for a refused handshake.
            async with Channel(WebSocket(scope, receive, send), self._memory) as channel:
                await channel.fail(error)
        else:
            await problem(error.status, error.code, str(error))(scope, receive, send)


def _offered_key(subprotocols: list[str]) -> bytes:
    for offer in subprotocols:
        if offer.startswith(_KEY_SUBPROTOCOL):
            try:
                return base64.urlsafe_b64decode(offer.removeprefix(_KEY_SUBPROTOCOL) + "==")
            except ValueError:
                break
    return b""
