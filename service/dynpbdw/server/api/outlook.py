"""The dashboard's query, whose times count from the newest batch.

A viewer of a fast stream cannot name that batch's time: by when the query arrives there are later batches,
and the answer would take a replay from a checkpoint.
"""

from fastapi import APIRouter, Request, Response

from dynpbdw.errors import InvalidMessageError, UnavailableError
from dynpbdw.messages.clock import later
from dynpbdw.messages.query import Query, prediction_message
from dynpbdw.messages.validation import validate
from dynpbdw.server.api.bodies import message_body, while_connected
from dynpbdw.server.sessions.journal import Journal
from dynpbdw.server.sessions.queries import check_query
from dynpbdw.server.sessions.registry import Registry
from dynpbdw.server.sessions.session import Session
from dynpbdw.wire.codecs import from_json, to_json

router = APIRouter(include_in_schema=False)


@router.post("/v1/sessions/{identifier}/outlook")
async def outlook(request: Request, identifier: str) -> Response:
    """As `query`, but each `t` is a span of time after the newest batch, whose `seq` is in the reply."""
    registry: Registry = request.app.state.registry
    runtime = registry.runtime
    runtime.check_open()
    async with message_body(request, runtime) as body, while_connected(request):
        message = from_json(body, InvalidMessageError, runtime.settings.max_depth)
        query = validate(Query, message, InvalidMessageError)
        leads = [lead for lead in query.t if not isinstance(lead, str) and lead >= 0]
        if len(leads) < len(query.t):
            raise InvalidMessageError("t: expected spans of time after the newest batch, as numbers >= 0")
        async with registry.use(request.scope["owner"], identifier) as session:
            journal = await _loaded(session)
            size = check_query(query, journal.stored.setup)
            runtime.memory.check(size, "this query", "ask for fewer times, or give positions")
            with await runtime.memory.reserve(size):
                reply = await runtime.workers.compute(_answer, journal, query, leads)
    return Response(reply, media_type="application/json")


async def _loaded(session: Session) -> Journal:
    if session.journal is None:
        await session.ready()
    if session.journal is None:
        raise UnavailableError("the session was unloaded to free memory; try again")
    return session.journal


def _answer(journal: Journal, query: Query, leads: list[float]) -> bytes:
    # A state is immutable, so the stream may step on meanwhile.
    engine, state, stored = journal.engine, journal.state, journal.stored
    start = state.instant.stamp if state.instant else stored.setup.spec.start_time
    query = query.model_copy(update={"t": [later(start, lead) if lead else start for lead in leads]})
    items = [prediction_message(prediction) for prediction in engine.query(state, query, stored.poll)]
    return to_json({"seq": state.seq, "items": items})
