"""Reading a snapshots file: sizes are checked before anything is unpacked, and nothing is unpickled."""

import io
import math
import zipfile
import zlib
from typing import IO, Any

import numpy as np

from dynpbdw._arrays import Array
from dynpbdw.basis.snapshots import Snapshots
from dynpbdw.errors import InvalidSpecError, TooLargeError
from dynpbdw.messages.validation import brief

_MAX_ARRAYS = 64
_MAX_PARAMETERS = 16
_LAYOUT = "np.savez(file, t=times, u=values), with values of shape (times, samples, *points)"
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, ValueError, RuntimeError, SyntaxError)


def read_snapshots(content: bytes, max_bytes: float = math.inf) -> Snapshots:
    """`max_bytes` bounds the arrays once they are unpacked to float64."""
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            arrays = _unpack(archive, max_bytes)
    except _DAMAGE as failure:
        raise _invalid(f"not a readable .npz file ({brief(failure)}); write it with {_LAYOUT}") from None
    for name, array in arrays.items():
        if not np.abs(array, dtype=float).max() <= 1e100:
            raise _invalid(
                f"{brief(name)} holds NaN, infinity or a value beyond 1e100; leave that sample out"
            )
    times, parameters = arrays.pop("t").astype(float), arrays.pop("parameters", None)
    if not (np.diff(times) > 1e-12 * np.ptp(times)).all() or not 1e-15 < np.ptp(times) < 1e15:
        raise _invalid("t must be strictly increasing; sort the times and drop repeated ones")
    precision = max(np.finfo(a.dtype if a.dtype.kind == "f" else float).eps for a in arrays.values())
    values = np.stack(list(arrays.values()), axis=-1, dtype=float)
    if parameters is not None:
        parameters = parameters.astype(float).reshape(len(parameters), -1)
    return Snapshots(
        times, tuple(arrays), np.ascontiguousarray(values), parameters, max(1e-13, float(precision))
    )


def _unpack(archive: zipfile.ZipFile, max_bytes: float) -> dict[str, Array]:
    members = {info.filename.removesuffix(".npy"): info for info in archive.infolist()}
    if len(members) > _MAX_ARRAYS:
        raise TooLargeError(f"snapshots: {len(members)} arrays are past the limit of {_MAX_ARRAYS}")
    shapes = {}
    for name, info in members.items():
        if info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise _invalid("the compression is not NumPy's; write it with np.savez or np.savez_compressed")
        with archive.open(info) as member:
            shapes[name] = _shape(name, member)
    size = 8 * sum(map(math.prod, shapes.values()))
    if size > max_bytes:
        raise TooLargeError(
            f"snapshots: unpacked they take {brief(size)} bytes, past the limit "
            f"max_snapshot_bytes={max_bytes:.0f}; keep fewer times, samples or points"
        )
    _check_layout(shapes)
    arrays = {}
    for name, info in members.items():
        with archive.open(info) as member:
            arrays[name] = np.lib.format.read_array(member, allow_pickle=False)
    return arrays


def _shape(name: str, member: IO[bytes]) -> tuple[int, ...]:
    # Only the start is unpacked, whatever length the header claims for itself.
    start = io.BytesIO(member.read(16384))
    formats: Any = np.lib.format
    old = formats.read_magic(start) == (1, 0)
    shape, _, dtype = (formats.read_array_header_1_0 if old else formats.read_array_header_2_0)(start)
    if dtype.kind == "c":
        raise _invalid(f"{brief(name)} is complex; store its real and imaginary parts as two fields")
    if dtype.kind not in "fiu" or dtype.itemsize > 8:
        raise _invalid(f"{brief(name)} has type {brief(str(dtype))}; every array must hold real numbers")
    if not name or min(shape, default=1) < 1:
        raise _invalid(f"{brief(name)} is empty or has no name")
    return tuple(shape)


def _check_layout(shapes: dict[str, tuple[int, ...]]) -> None:
    times = shapes.get("t", ())
    if len(times) != 1 or times[0] < 2:
        raise _invalid(f"expected an array 't' of two or more times; write it with {_LAYOUT}")
    fields = {name: shape for name, shape in shapes.items() if name not in ("t", "parameters")}
    if not fields:
        raise _invalid(f"there is no field; write it with {_LAYOUT}")
    first = max(fields.values(), key=len)
    for name, shape in fields.items():
        if not 3 <= len(shape) <= 5 or shape[0] != times[0] or shape != first or min(shape[2:]) < 3:
            raise _invalid(
                f"{brief(name)} has shape {shape}. Every array but t and parameters is a field, and all need "
                f"one shape, ({times[0]} times, samples, *points), with 1 to 3 axes of 3 or more points"
            )
    shape = shapes.get("parameters", first[1:2])
    if not 1 <= len(shape) <= 2 or shape[0] != first[1] or math.prod(shape[1:]) > _MAX_PARAMETERS:
        raise _invalid(
            f"'parameters' has shape {shape}; expected ({first[1]} samples, up to {_MAX_PARAMETERS} columns)"
        )


def _invalid(message: str) -> InvalidSpecError:
    return InvalidSpecError(f"snapshots: {message}")
