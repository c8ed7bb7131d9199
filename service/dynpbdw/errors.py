"""The one tree of errors. Each class is an error code of the protocol."""

from typing import ClassVar


class DynPBDWError(Exception):
    """Base of every error that dynpbdw raises. The message names the cause and the cure."""

    code: ClassVar[str] = "internal"
    status: ClassVar[int] = 500


class InvalidSpecError(DynPBDWError):
    """The spec, or a file that goes with it, cannot be run."""

    code, status = "invalid_spec", 422


class InvalidMessageError(DynPBDWError):
    """A batch or a query is malformed, or does not suit its session."""

    code, status = "invalid_message", 422


class StaleTimeError(DynPBDWError):
    """The timestamp is before the last batch's, or before `start_time`."""

    code, status = "stale_time", 409


class TimeGapError(DynPBDWError):
    """The timestamp is further ahead than `max_gap` or the work limit allows."""

    code, status = "time_gap_too_large", 422


class SequenceGapError(DynPBDWError):
    """`seq` skips ahead of the next batch."""

    code, status = "sequence_gap", 409


class SequenceConflictError(DynPBDWError):
    """`seq` is taken, and the batch is no exact resend of the last."""

    code, status = "sequence_conflict", 409


class TooLargeError(DynPBDWError):
    """The request is past a limit, which the message names."""

    code, status = "too_large", 413


class DivergedError(DynPBDWError):
    """The model blew up. The message says when, and suggests a step."""

    code, status = "diverged", 422


class NotFoundError(DynPBDWError):
    """There is no such session or snapshots for this key."""

    code, status = "not_found", 404


class UnauthorizedError(DynPBDWError):
    """The request has no valid API key."""

    code, status = "unauthorized", 401


class ForbiddenError(DynPBDWError):
    """The request names a foreign Origin or Host."""

    code, status = "forbidden", 403


class BusyError(DynPBDWError):
    """The server has no room for this now. Try again later."""

    code, status = "busy", 429


class InUseError(DynPBDWError):
    """Snapshots cannot be deleted while a session needs them."""

    code, status = "in_use", 409


class ReplacedError(DynPBDWError):
    """A newer stream has taken the session over."""

    code, status = "replaced", 409


class UnavailableError(DynPBDWError):
    """The server or its store cannot serve now. Resending with the same `seq` is safe."""

    code, status = "unavailable", 503


class ModelError(DynPBDWError):
    """A user's model breaks the model interface."""

    code, status = "invalid_model", 422


def error_for(code: str, message: str) -> DynPBDWError:
    """The exception that a code on the wire stands for."""
    kinds = {kind.code: kind for kind in DynPBDWError.__subclasses__()}
    return kinds.get(code, DynPBDWError)(message)
