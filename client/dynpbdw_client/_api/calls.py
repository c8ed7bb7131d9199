"""The HTTP side of the clients, with no I/O: what to send, and what an answer means."""

import json
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Generic, TypeVar
from urllib.parse import quote, urlsplit

import httpx
import orjson

from dynpbdw import Grid, Placement
from dynpbdw.errors import DynPBDWError, InvalidSpecError, UnavailableError, error_for
from dynpbdw.messages.types import placement_from
from dynpbdw.messages.validation import plain

DEFAULT_URL = "http://127.0.0.1:8000"
_Result = TypeVar("_Result")


@dataclass(frozen=True, eq=False, kw_only=True)
class Session:
    """A session as it stood when it was read. `Client.session` reads it anew.

    `id` names it, and `created` is an ISO 8601 time. `spec` is its spec with every default filled in.
    `fields` are the names of the model's fields. `seq` counts the accepted batches, and `next` says where
    to measure the next one, and for when.
    """

    id: str
    created: str
    spec: dict[str, Any]
    fields: tuple[str, ...]
    seq: int
    next: Placement

    @property
    def grid(self) -> Grid:
        """The grid on which the fields are reconstructed."""
        return Grid(**self.spec["grid"])


class Endpoint:
    def __init__(self, url: str | None, key: str | None, timeout: float) -> None:
        self.url = (url or os.environ.get("DYNPBDW_URL") or DEFAULT_URL).rstrip("/")
        try:
            parts = urlsplit(self.url)
            valid = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
        except ValueError:
            valid = False
        if not valid:
            raise DynPBDWError(f"{self.url!r} is no server address; expected one like {DEFAULT_URL}")
        key = (key or os.environ.get("DYNPBDW_API_KEY") or "").strip()
        if not (key.isascii() and key.isprintable()):
            raise DynPBDWError("the API key holds a character that no header can carry; copy it again")
        self.headers = {"Authorization": f"Bearer {key}"} if key else {}
        self.timeout = timeout
        # A proxy from the environment could not reach this machine's loopback.
        self.use_proxy = parts.hostname not in ("127.0.0.1", "::1", "localhost")

    @property
    def http_options(self) -> dict[str, Any]:
        timeout = httpx.Timeout(self.timeout, connect=min(10.0, self.timeout))
        return {
            "base_url": self.url,
            "headers": self.headers,
            "timeout": timeout,
            "trust_env": self.use_proxy,
        }

    def unreachable(self, cause: BaseException) -> UnavailableError:
        return UnavailableError(
            f"no answer from {self.url} ({str(cause) or type(cause).__name__}); "
            "check the address, and that dynpbdw-server is running"
        )


@dataclass(frozen=True)
class Call(Generic[_Result]):
    method: str
    path: str
    parse: Callable[[Any], _Result]
    options: Mapping[str, Any] = field(default_factory=dict)

    def result(self, response: httpx.Response) -> _Result:
        if not response.is_success:
            raise refusal(response.status_code, response.content)
        try:
            return self.parse(orjson.loads(response.content or b"null"))
        except (ValueError, KeyError, TypeError) as error:
            raise DynPBDWError(
                f"{response.url} does not answer as a dynpbdw server; check the address"
            ) from error


def refusal(status: int, body: bytes | bytearray) -> DynPBDWError:
    try:
        problem = orjson.loads(body)
        return error_for(problem["code"], problem["message"])
    except (ValueError, KeyError, TypeError):  # A proxy's own page.
        code = {413: "too_large", 429: "busy"}.get(status, "unavailable" if status >= 500 else "")
        return error_for(
            code, f"HTTP {status} from a proxy or from another kind of server; check the address"
        )


def session_path(session: Session | str) -> str:
    return "/v1/sessions/" + quote(session.id if isinstance(session, Session) else session, safe="")


def _session(data: Mapping[str, Any]) -> Session:
    same = {key: data[key] for key in ("id", "created", "spec", "seq")}
    return Session(**same, fields=tuple(data["fields"]), next=placement_from(data["next"]))


def create(spec: Mapping[str, Any]) -> Call[Session]:
    try:
        # orjson would write NaN as null, which here means "no limit".
        content = json.dumps(plain(spec), allow_nan=False)
    except (ValueError, TypeError) as error:
        raise InvalidSpecError(f"the spec must hold only JSON's types and finite numbers: {error}") from None
    return Call("POST", "/v1/sessions", _session, {"content": content})


def read(session: Session | str) -> Call[Session]:
    return Call("GET", session_path(session), _session)


def delete(session: Session | str) -> Call[None]:
    return Call("DELETE", session_path(session), lambda _: None)


def sessions_after(seen: list[Session]) -> Call[tuple[list[Session], bool]]:
    query = {"params": {"after": seen[-1].id} if seen else {}}
    return Call("GET", "/v1/sessions", lambda page: (list(map(_session, page["items"])), page["more"]), query)


def history_after(
    session: Session | str, after: int, seen: list[dict[str, Any]]
) -> Call[tuple[list[dict[str, Any]], bool]]:
    query = {"params": {"after": seen[-1]["seq"] if seen else after}}
    return Call("GET", f"{session_path(session)}/history", lambda page: (page["items"], page["more"]), query)


def upload(source: bytes | str | os.PathLike[str]) -> Call[str]:
    content = source if isinstance(source, bytes) else Path(source).read_bytes()
    return Call("POST", "/v1/snapshots", lambda summary: str(summary["id"]), {"content": content})


def snapshots() -> Call[list[dict[str, Any]]]:
    return Call("GET", "/v1/snapshots", lambda page: list(page["items"]))


def delete_snapshots(identifier: str) -> Call[None]:
    return Call("DELETE", "/v1/snapshots/" + quote(identifier, safe=""), lambda _: None)
