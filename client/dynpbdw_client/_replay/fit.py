"""Fitting a log and a session to each other, and sending the one to the other."""

import time
from collections.abc import Iterator, Mapping
from itertools import pairwise
from typing import Any

import numpy as np

from dynpbdw import DynPBDWError, Estimate
from dynpbdw._arrays import Array
from dynpbdw.errors import InvalidSpecError, SequenceConflictError
from dynpbdw.messages.clock import seconds_between
from dynpbdw.messages.types import batch_message, estimate_from
from dynpbdw.specs.presets import PRESETS
from dynpbdw.wire.codecs import to_json
from dynpbdw_client._api.blocking import Client, Stream
from dynpbdw_client._api.calls import Call, Session, session_path
from dynpbdw_client._logs import Log, LogError
from dynpbdw_client._logs.names import listed


def fields_of(client: Client, request: Mapping[str, Any]) -> tuple[str, ...]:
    """The fields that a session of this spec would have."""
    model = _section(request, "model")
    if "snapshots" in model:
        found = next((one for one in client.snapshots() if one["id"] == model["snapshots"]), None)
    else:
        name = model.get("name") or _section(_preset(request), "model").get("name")
        found = client._call(Call("GET", "/v1/models", lambda models: models.get(str(name))))
    if found:
        return tuple(found["fields"])
    session = client.create(request)  # The server says best what is wrong with the spec.
    client.delete(session)
    return session.fields


def completed(request: Mapping[str, Any], log: Log) -> dict[str, Any]:
    """The spec, with what the log knows wherever the spec is silent."""
    spec, sensors = dict(request), request.get("sensors", {})
    if isinstance(sensors, dict):
        # No sensor of a recording can follow a plan, so none is made.
        spec["sensors"] = {"move": False, **sensors, "positions": _first_positions(request, log)}
    if log.clock:
        spec.setdefault("start_time", log.times[0])
    if gaps := [seconds_between(*pair) for pair in pairwise(log.times)]:
        spec.setdefault("interval", float(f"{np.median(gaps):.6g}"))
    return spec


def check_fit(client: Client, session: Session, log: Log) -> None:
    """Refuse now what the server would refuse, or take for something else, part of the way through."""
    spec, grid = session.spec, session.grid
    _check_count(log, spec["sensors"]["count"])
    if log.positions is not None:
        if log.positions.shape[-1] != grid.ndim:
            raise LogError(
                f"the log's positions have {log.positions.shape[-1]} coordinate(s), but the grid has "
                f"{grid.ndim} axis(es); give one column for each, named x, y, z"
            )
        for index, sensor in np.argwhere(~grid.contains(log.positions)):
            raise LogError(
                f"line {log.lines[index]}: sensor {log.sensors[sensor]} is at "
                f"{log.positions[index, sensor].tolist()}, outside the grid; correct the one or the other"
            )
    spans = {one["id"]: one["span"] for one in client.snapshots()} if "snapshots" in spec["model"] else {}
    first, final = spans.get(spec["model"].get("snapshots"), (0.0, np.inf))
    times = np.array([seconds_between(spec["start_time"], t) for t in log.times]) * spec["time_scale"]
    slack = 1e-6 * min(spec["time_scale"], final - first)
    for index in np.flatnonzero((times < first - slack) | (times > final + slack)):
        covered = f"the snapshots cover {first:g} to {final:g}" if spans else "the model starts at 0"
        raise LogError(
            f"line {log.lines[index]}: t={log.times[index]} is model time {times[index]:g}, but {covered}; "
            "check start_time and time_scale, or cut the log"
        )
    if session.seq:
        _check_continues(client, session, log)


def replay(stream: Stream, session: Session, log: Log) -> Iterator[tuple[Estimate, float]]:
    """The estimates for the times that the session has not had, each with the seconds that it took."""
    for index in range(session.seq, len(log.times)):
        started = time.perf_counter()
        try:
            estimate = stream.update(**_batch(session, log, index))
        except DynPBDWError as error:
            raise type(error)(f"line {log.lines[index]}: {error}") from None
        yield estimate, time.perf_counter() - started


def last_estimate(client: Client, session: Session, log: Log) -> Estimate | None:
    """The server answers a resend of the last batch as it did the first time."""
    message = batch_message(**_batch(session, log, session.seq - 1)) | {"seq": session.seq}
    path = f"{session_path(session)}/batches"
    try:
        return client._call(Call("POST", path, estimate_from, {"content": to_json(message)}))
    except SequenceConflictError:  # The log has grown, and with it the batch's next_t.
        return None


def positions_at(session: Session, log: Log, index: int) -> Array:
    return np.array(session.spec["sensors"]["positions"] if log.positions is None else log.positions[index])


def _batch(session: Session, log: Log, index: int) -> dict[str, Any]:
    return {
        "t": log.times[index],
        "values": dict(zip(session.fields, log.values[index], strict=True)),
        "positions": positions_at(session, log, index),
        "next_t": log.times[index + 1] if index + 1 < len(log.times) else None,
    }


def _first_positions(request: Mapping[str, Any], log: Log) -> object:
    positions = _section(request, "sensors").get("positions")
    if not positions and log.positions is not None:
        return log.positions[0].tolist()
    positions = positions or _section(_preset(request), "sensors").get("positions")
    if not positions:
        raise InvalidSpecError(
            f"the log gives no positions, so the spec must: list where {listed(log.sensors)} stood "
            "in sensors.positions"
        )
    if isinstance(positions, list):
        _check_count(log, len(positions))
    return positions


def _check_count(log: Log, count: int) -> None:
    if len(log.sensors) != count:
        raise LogError(
            f"the log has {len(log.sensors)} sensor(s), {listed(log.sensors)}, but the spec has {count}; "
            "choose among them with --sensors NAME,NAME, or give sensors.positions for each"
        )


def _check_continues(client: Client, session: Session, log: Log) -> None:
    index = session.seq - 1
    last = client.history(session, after=index)[0]
    missing = [None] * len(log.sensors)
    values = np.array([last["values"].get(field) or missing for field in session.fields], dtype=float)
    if not (
        index < len(log.times)
        and seconds_between(last["t"], log.times[index]) == 0
        and np.array_equal(values, log.values[index], equal_nan=True)
        and np.array_equal(last["positions"], positions_at(session, log, index))
    ):
        raise LogError(
            f"batch {session.seq} of the session, at t={last['t']}, is not batch {session.seq} of this log; "
            "continue with the log and the options that began it, or start anew with --spec"
        )


def _section(spec: Mapping[str, Any], key: str) -> Mapping[str, Any]:
    """Nothing, if it is malformed: the server will say so."""
    section = spec.get(key)
    return section if isinstance(section, dict) else {}


def _preset(request: Mapping[str, Any]) -> Mapping[str, Any]:
    preset = PRESETS.get(str(request.get("preset")))
    return preset.spec if preset else {}
