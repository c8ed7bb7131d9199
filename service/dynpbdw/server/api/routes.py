"""The HTTP routes under /v1."""

import asyncio
from typing import Annotated, Any, Literal

from fastapi import APIRouter, Depends, Path, Query, Request, Response
from fastapi.routing import APIRoute
from fastapi.security import HTTPBearer
from starlette.requests import ClientDisconnect

from dynpbdw.errors import InvalidMessageError, InvalidSpecError
from dynpbdw.messages.types import Batch, estimate_message
from dynpbdw.messages.validation import validate
from dynpbdw.models.base import is_hamiltonian
from dynpbdw.server.api.encoding import Encoding, too_large
from dynpbdw.server.sessions.registry import Registry
from dynpbdw.server.stores.store import missing
from dynpbdw.specs.presets import PRESETS
from dynpbdw.wire import replies
from dynpbdw.wire.codecs import from_json, to_json
from dynpbdw.wire.schemas import json_schema

_BODY_PATIENCE_SECONDS = 30
_PROBLEM = {
    "description": "An error",
    "content": {"application/problem+json": {"schema": json_schema("problem")}},
}

# AccessControl checks the key; this only puts it in the API reference.
router = APIRouter(
    prefix="/v1",
    dependencies=[Depends(HTTPBearer(auto_error=False))],
    responses={"4XX": _PROBLEM, 503: _PROBLEM},
)


async def _registry(request: Request) -> Registry:
    registry: Registry = request.app.state.registry
    return registry


async def _owner(request: Request) -> str:
    return str(request.scope["owner"])


Sessions = Annotated[Registry, Depends(_registry)]
Owner = Annotated[str, Depends(_owner)]
Id = Annotated[str, Path(alias="id")]


def _takes(schema: dict[str, Any], example: object, media_type: str = "application/json") -> dict[str, Any]:
    """Bodies are read by hand, within their limits, so their schemas are declared by hand too."""
    content = {"schema": schema} | ({"example": example} if example else {})
    return {"requestBody": {"required": True, "content": {media_type: content}}}


@router.post(
    "/sessions",
    status_code=201,
    response_model=replies.Session,
    openapi_extra=_takes(json_schema("spec"), {"preset": "schrodinger-1d"}),
)
async def create_session(request: Request, registry: Sessions, owner: Owner) -> Response:
    """Create a session from a spec."""
    body = await _body(request, registry, "max_message_bytes")
    with registry.runtime.answering():
        spec = from_json(body, InvalidSpecError, registry.runtime.settings.max_depth)
        session = await registry.create(owner, spec)
    return _json(session, 201, {"Location": f"/v1/sessions/{session['id']}"})


@router.get("/sessions", response_model=replies.Sessions)
async def list_sessions(
    registry: Sessions,
    owner: Owner,
    after: Annotated[str | None, Query(pattern="^[0-9a-f]{32}$", description="The last id seen.")] = None,
    limit: Annotated[int, Query(ge=1, le=1000)] = 100,
    order: Literal["oldest", "newest"] = "oldest",
) -> Response:
    """List this key's sessions."""
    runtime = registry.runtime
    return _page(
        await runtime.workers.store(runtime.store.sessions, owner, after, limit + 1, order == "newest"), limit
    )


@router.get("/sessions/{id}", response_model=replies.Session)
async def read_session(registry: Sessions, owner: Owner, identifier: Id) -> Response:
    """A session's spec, its last `seq`, and where to measure next."""
    return _json(await registry.runtime.workers.store(registry.runtime.store.session, owner, identifier))


@router.delete("/sessions/{id}", status_code=204)
async def delete_session(registry: Sessions, owner: Owner, identifier: Id) -> None:
    """Delete a session with its history, and close its sockets."""
    await registry.delete(owner, identifier)


@router.post(
    "/sessions/{id}/batches",
    response_model=replies.Estimate,
    responses={200: {"content": {"application/msgpack": {}}}},
    openapi_extra=_takes(json_schema("batch"), {"t": 0.0, "values": {"q": [0.1, 0.4, 1.2, 1.1, 0.3, 0.1]}}),
)
async def send_batch(
    request: Request,
    registry: Sessions,
    owner: Owner,
    identifier: Id,
    encoding: Literal["json", "msgpack"] = "json",
    reconstruction: Literal["full", "none"] = "full",
) -> Response:
    """The stream's exchange over plain HTTP: one batch in, its estimate out."""
    wire = Encoding.from_query({"encoding": encoding, "reconstruction": reconstruction})
    body = await _body(request, registry, "max_message_bytes")
    with registry.runtime.answering():
        async with registry.use(owner, identifier) as session:
            batch = validate(Batch, wire.decode(body, registry.runtime.settings), InvalidMessageError)
            answer = await session.submit(batch, None)
            session.prefetch()
    message = estimate_message(answer.estimate, wire.reconstruction)
    return Response(wire.encode(message), media_type=f"application/{encoding}")


@router.get("/sessions/{id}/history", response_model=replies.History)
async def read_history(
    registry: Sessions,
    owner: Owner,
    identifier: Id,
    after: Annotated[int, Query(ge=0, le=2**53, description="The last seq seen.")] = 0,
    limit: Annotated[int, Query(ge=1, le=10_000)] = 1000,
) -> Response:
    """The accepted batches in order, each with its estimate except for the field."""
    store = registry.runtime.store

    def read() -> Response:
        if store.head(identifier).owner != owner:
            raise missing("session", identifier)
        items = [
            r.answer | {"values": r.batch["values"]} for r in store.records(identifier, after, limit + 1)
        ]
        for item in items:
            del item["type"]
        return _page(items, limit)

    return await registry.runtime.workers.store(read)


@router.post(
    "/snapshots",
    status_code=201,
    response_model=replies.Snapshots,
    openapi_extra=_takes({"type": "string", "format": "binary"}, None, "application/octet-stream"),
)
async def upload_snapshots(request: Request, registry: Sessions, owner: Owner) -> Response:
    """Upload an `.npz` of simulations as the raw body."""
    runtime = registry.runtime
    runtime.check_open()
    await runtime.workers.store(runtime.store.check_room, "snapshots", runtime.settings.max_snapshots)
    with runtime.answering(), runtime.receiving_upload():
        body = await _body(request, registry, "max_snapshot_bytes")
        return _json(await runtime.workers.compute(registry.snapshots.add, owner, body), 201)


@router.get("/snapshots", response_model=replies.SnapshotsList)
async def list_snapshots(registry: Sessions, owner: Owner) -> Response:
    """List this key's snapshots."""
    items = await registry.runtime.workers.store(registry.runtime.store.snapshot_summaries, owner)
    return _page(items, len(items))


@router.delete("/snapshots/{id}", status_code=204)
async def delete_snapshots(registry: Sessions, owner: Owner, identifier: Id) -> None:
    """Delete snapshots that no session uses."""
    await registry.runtime.workers.store(registry.runtime.store.delete_snapshots, owner, identifier)


@router.get("/presets")
async def list_presets() -> Response:
    """The paper's cases, by name."""
    shown = ("description", "duration", "spec")
    return _json({name: {key: getattr(preset, key) for key in shown} for name, preset in PRESETS.items()})


@router.get("/models")
async def list_models(registry: Sessions) -> Response:
    """The models that this server has loaded, by name."""
    return _json(
        {
            name: {
                "description": (type(model).__doc__ or "").strip().partition("\n")[0],
                "fields": list(model.fields),
                "parameters": dict(model.parameters),
                "hamiltonian": is_hamiltonian(model),
            }
            for name, model in registry.runtime.models.items()
        }
    )


def methods_of(path: str) -> list[str]:
    matching = [r for r in router.routes if isinstance(r, APIRoute) and r.path_regex.match(path)]
    return sorted(method for route in matching for method in route.methods or ())


async def _body(request: Request, registry: Registry, limit_name: str) -> bytes:
    limit = getattr(registry.runtime.settings, limit_name)
    if int(request.headers.get("content-length", 0)) > limit:
        raise too_large(limit_name, limit)
    chunks, size, stream = [], 0, request.stream()
    try:
        while chunk := await asyncio.wait_for(anext(stream, b""), _BODY_PATIENCE_SECONDS):
            size += len(chunk)
            if size > limit:
                raise too_large(limit_name, limit)
            chunks.append(chunk)
    except (TimeoutError, ClientDisconnect):
        raise InvalidMessageError(f"the body broke off after {size} bytes; send it again") from None
    return b"".join(chunks)


def _json(content: object, status: int = 200, headers: dict[str, str] | None = None) -> Response:
    return Response(to_json(content), status, headers, "application/json")


def _page(items: list[dict[str, Any]], limit: int) -> Response:
    return _json({"items": items[:limit], "more": len(items) > limit})
