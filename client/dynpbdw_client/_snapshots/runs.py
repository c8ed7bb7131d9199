"""The times, fields, coordinates and parameters of one file of simulations."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from dynpbdw._arrays import Array
from dynpbdw_client._array_files.variables import ArrayFileError, Variable
from dynpbdw_client._snapshots.axes import ROLES, role_named, roles_by_length, roles_by_name, stated_roles

_TIME = re.compile(r"tt?|times?|t_?(?:out|span|vec)|\w+_time", re.IGNORECASE)


@dataclass(frozen=True, kw_only=True)
class Choices:
    """What the user has settled, where a file cannot say. `convert_snapshots` explains each."""

    fields: Sequence[str] = ()
    time: str | None = None
    axes: Sequence[str] = ()
    missing: Sequence[float] = ()
    ndim: int | None = None


@dataclass(frozen=True, eq=False)
class Runs:
    """One or more runs of a simulation, at the same times and on the same grid."""

    #: Numbers, or `datetime64`.
    times: Array
    #: Each of shape `(times, samples, *points)`.
    fields: dict[str, Array]
    #: For each axis of the grid, its nodes; None where the file has none.
    coordinates: list[Array | None]
    #: By name, one value for each sample.
    parameters: dict[str, Array]


def read_runs(
    variables: Mapping[str, Variable], choices: Choices, canonical: bool, note: Callable[[str], None]
) -> Runs:
    """`canonical` says that the format's usual order of axes is that of `ROLES`."""
    time = _time(variables, choices.time)
    times = time.decoded().ravel()
    coordinates = {name: nodes for name, one in variables.items() if (nodes := _nodes(one)) is not None}
    others = {
        name: one for name, one in variables.items() if name not in (time.name, "parameters", *coordinates)
    }
    fields = _fields(others, time, choices.fields)
    first = fields[0]
    nodes_of = {role_named(name) or "": nodes for name, nodes in coordinates.items()}
    if choices.axes:
        roles = stated_roles(first, choices.axes)
    elif first.dimensions and time.dimensions:
        roles = roles_by_name(first, time, variables, choices.ndim)
    else:
        lengths = {"t": len(times)} | {role: len(nodes) for role, nodes in nodes_of.items()}
        roles = roles_by_length(first, lengths, choices.ndim, canonical)
        if not canonical or roles != list(ROLES[: len(roles)]):
            note(f"the axes of {first.name} are read as {', '.join(roles)}; --snapshot-axes states others")
    dimensions = dict(
        zip(
            roles,
            [name for name, size in zip(first.dimensions, first.shape, strict=False) if size > 1],
            strict=False,
        )
    )
    for role, name in dimensions.items():
        if name in variables and len(variables[name].shape) == 1 and role in ROLES[2:]:
            nodes_of[role] = variables[name].read(...)
    arrays = {one.name: _arranged(one, roles) for one in fields}
    shape, spatial = arrays[first.name].shape, [role for role in ROLES[2:] if role in roles]
    for role, size in zip(["t", *spatial], [shape[0], *shape[2:]], strict=True):
        if (own := times if role == "t" else nodes_of.get(role)) is not None and len(own) != size:
            raise ArrayFileError(
                f"{role} has {len(own)} values, but {first.name} has {size} along it; check --snapshot-axes"
            )
    parameters = _parameters(variables, dimensions.get("sample"), shape[1])
    used = {*arrays, *parameters, *dimensions.values()}
    if left := [name for name in others if name not in used]:
        note(f"the array(s) {', '.join(left)} are left out")
    return Runs(times, arrays, [nodes_of.get(role) for role in spatial], parameters)


def _long_axes(variable: Variable) -> int:
    return sum(size > 1 for size in variable.shape)


def _is_numeric(variable: Variable) -> bool:
    corner = tuple(slice(1) for _ in variable.shape) or ...
    return math.prod(variable.shape) > 0 and variable.read(corner).dtype.kind in "fiuc"


def _time(variables: Mapping[str, Variable], stated: str | None) -> Variable:
    vectors = {name: one for name, one in variables.items() if _long_axes(one) == 1}
    found = [name for name in vectors if name == (stated or "t")]
    if not stated:
        found = found or [name for name in vectors if name.lower() == "time"]
        found = found or [
            name for name, one in vectors.items() if _TIME.fullmatch(name) or one.is_marked_as_time
        ]
    if len(found) != 1:
        raise ArrayFileError(
            f"expected one array of two or more times, such as t; name it with --snapshot-time "
            f"(its vectors are {', '.join(vectors) or 'none'})"
        )
    return vectors[found[0]]


def _nodes(variable: Variable) -> Array | None:
    """The nodes of a coordinate, which is a vector or one of `meshgrid`'s arrays; None for anything else."""
    if role_named(variable.name) not in ROLES[2:] or not _long_axes(variable) or not _is_numeric(variable):
        return None
    values = variable.read(...).squeeze()
    for axis in range(values.ndim):
        lines = np.moveaxis(values, axis, -1).reshape(-1, values.shape[axis])
        if (lines == lines[0]).all() and lines[0, 0] != lines[0, -1]:
            return np.asarray(lines[0])
    return None


def _fields(variables: Mapping[str, Variable], time: Variable, stated: Sequence[str]) -> list[Variable]:
    def varies_in_time(one: Variable) -> bool:
        if one.dimensions and time.dimensions:
            return bool(set(one.dimensions) & set(time.dimensions)) and one.name != time.text("bounds")
        return max(time.shape) in one.shape

    found = {
        name: one
        for name, one in variables.items()
        if _long_axes(one) > 1 and varies_in_time(one) and _is_numeric(one)
    }
    if not found or set(stated) - set(found):
        raise ArrayFileError(
            f"{', '.join(sorted(set(stated) - set(found))) or 'it'} holds no field over the "
            f"{max(time.shape)} times of {time.name}; the fields are {', '.join(found) or 'none'}"
        )
    fields = [found[name] for name in stated or found]
    if len({(one.shape, one.dimensions) for one in fields}) > 1:
        shapes = ", ".join(f"{one.name} {one.shape}" for one in fields)
        raise ArrayFileError(f"the fields differ in their axes: {shapes}; choose some with --snapshot-fields")
    return fields


def _arranged(field: Variable, roles: Sequence[str]) -> Array:
    values = field.read(...).squeeze().transpose(np.argsort([ROLES.index(role) for role in roles]))
    return values if "sample" in roles else values[:, None]


def _parameters(variables: Mapping[str, Variable], along: str | None, samples: int) -> dict[str, Array]:
    """The array `parameters`; or else the vectors `along` the samples, or the scalars of a single run."""
    if "parameters" in variables:
        values = variables["parameters"].read(...)
        if values.ndim == 2 and len(values) != samples:
            values = values.T
        if values.ndim > 2 or (samples > 1 and values.shape[:1] != (samples,)):
            raise ArrayFileError(
                f"parameters has shape {values.shape}; expected ({samples} samples, columns)"
            )
        return {f"parameters[{at}]": column for at, column in enumerate(values.reshape(samples, -1).T)}
    own = [
        one
        for one in variables.values()
        if (one.dimensions == (along,) and one.name != along) or math.prod(one.shape) == samples == 1
    ]
    return {one.name: one.read(...).ravel() for one in own if _is_numeric(one)}
