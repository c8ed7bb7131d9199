"""Errors as clients get them."""

import logging
from http import HTTPStatus

from starlette.responses import Response

from dynpbdw.errors import DynPBDWError
from dynpbdw.server.monitoring.logs import log
from dynpbdw.server.monitoring.metrics import Metrics
from dynpbdw.wire.codecs import to_json

_HEADERS = {401: {"WWW-Authenticate": "Bearer"}, 429: {"Retry-After": "1"}, 503: {"Retry-After": "1"}}


def record_error(error: Exception, metrics: Metrics) -> DynPBDWError:
    """Count and log an error. One that was not foreseen keeps its details to the log."""
    if not isinstance(error, DynPBDWError):
        log("internal error", level=logging.ERROR, error=error)
        error = DynPBDWError("an internal error, which the server's log describes; nothing was changed")
    else:
        level = logging.WARNING if error.status >= 500 else logging.DEBUG
        log("refused", level=level, code=error.code, reason=str(error) if error.status >= 500 else None)
    metrics.errors.labels(error.code).inc()
    return error


def problem(status: int, code: str, message: str) -> Response:
    """RFC 9457. `message` repeats `detail` under the name that the stream uses."""
    title = HTTPStatus(status).phrase
    body = {"type": "about:blank", "title": title, "status": status, "code": code, "detail": message}
    return Response(
        to_json(body | {"message": message}), status, _HEADERS.get(status), "application/problem+json"
    )
