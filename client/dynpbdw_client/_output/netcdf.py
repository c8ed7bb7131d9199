"""A run as a NetCDF file that grows by one record for each estimate.

The format is the classic one. It appends a record and then counts it, so a killed run leaves a file that
opens, and another program can read it meanwhile. The HDF5-based format promises neither.
"""

import json
import os
import re
import unicodedata
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import UTC
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from dynpbdw import DynPBDWError, Estimate
from dynpbdw.messages.clock import parse_iso, seconds_between
from dynpbdw_client._api.calls import Session

_AXES = ("x", "y", "z")
_WARNINGS = ("low_beta", "underdetermined", "high_residual")
_SERIES = {
    "time": "model time",
    "timestamp": "time as the batch gave it",
    "seq": "number of the batch",
    "beta": "stability constant of the readings used",
    "residual": "RMS misfit of the readings",
}
_LABELS = ("sensor", "axis", "warning", "parameter")
_RESERVED = {*_AXES, *_SERIES, *_LABELS, *(f"{label}_letters" for label in _LABELS)} | {
    "positions",
    "warnings",
    "error",
    "uncertainty",
    "parameter_mean",
    "parameter_std",
}


def check_output(path: Path | None) -> None:
    """Fail before a session is made. Only an empty file or an earlier run's may be written over."""
    if path is None:
        return
    _library()
    if not path.parent.is_dir():
        raise DynPBDWError(f"--out: the folder {path.parent} does not exist; create it")
    if path.exists() and not (path.is_file() and (path.stat().st_size == 0 or _session_in(path))):
        raise DynPBDWError(f"--out: {path} exists and is no earlier run; choose another name, or delete it")
    if not os.access(path if path.exists() else path.parent, os.W_OK):
        raise DynPBDWError(f"--out: {path} may not be written; choose another place")


def lacks_last_batch(path: Path | None, session: Session) -> bool:
    """Whether the session's run was stopped after a batch was stored, but before it was written here."""
    if path is None or _session_in(path) != session.id:
        return False
    with _failures(path), _library().Dataset(path) as dataset:
        return int(dataset["seq"][-1] if len(dataset["seq"]) else 0) < session.seq


@contextmanager
def recording(
    path: Path | None,
    session: Session,
    *,
    sensors: Sequence[str] = (),
    truth: Mapping[str, float] | None = None,
) -> Iterator[Callable[[Estimate, float | None], None]]:
    """Yields a function of an estimate and its true error. A file of the same session is continued."""
    if path is None:
        yield lambda estimate, error: None
        return
    continued = _session_in(path) == session.id
    with _failures(path):
        dataset = _library().Dataset(path, "a" if continued else "w", format="NETCDF3_64BIT_OFFSET")
    try:
        run = _RunFile(dataset, session)
        if not continued:
            with _failures(path):
                run.define(sensors, truth)

        def record(estimate: Estimate, error: float | None) -> None:
            with _failures(path):
                run.append(estimate, error)

        yield record
    finally:
        with _failures(path):
            dataset.close()


class _RunFile:
    def __init__(self, dataset: Any, session: Session) -> None:
        self._dataset, self._session = dataset, session
        self._names = _variable_names(session.fields)

    def define(self, sensors: Sequence[str], truth: Mapping[str, float] | None) -> None:
        dataset, session = self._dataset, self._session
        spec, axes = session.spec, _AXES[: session.grid.ndim]
        about = {"source": f"dynpbdw {version('dynpbdw')}", "session": session.id, "spec": json.dumps(spec)}
        dataset.setncatts(about | ({} if truth is None else {"true_parameters": json.dumps(truth)}))
        dataset.createDimension("time", None)
        for axis, nodes in zip(axes, session.grid.axes, strict=True):
            dataset.createDimension(axis, len(nodes))
            self._variable(axis, (axis,), f"grid nodes along {axis}")[:] = nodes
        if sensors:
            self._labels("sensor", sensors)
        else:
            dataset.createDimension("sensor", spec["sensors"]["count"])
        self._labels("axis", axes)
        self._labels("warning", _WARNINGS)
        for name, meaning in _SERIES.items():
            self._variable(name, ("time",), meaning, "i4" if name == "seq" else "f8")
        if isinstance(spec["start_time"], str):
            start = parse_iso(spec["start_time"]).astimezone(UTC).replace(tzinfo=None)
            dataset["timestamp"].units = f"seconds since {start}"
        for field, name in self._names.items():
            self._variable(name, ("time", *axes), field)
        self._variable("positions", ("time", "sensor", "axis"), "where the batch was measured")
        self._variable("warnings", ("time", "warning"), "1 where the estimate warns", "i1")
        if truth is not None:
            self._variable("error", ("time",), "L2 distance of the estimate from the simulated truth")
        dataset.sync()

    def append(self, estimate: Estimate, error: float | None) -> None:
        if estimate.uncertainty is not None and "uncertainty" not in self._dataset.variables:
            self._define_posterior(list(estimate.parameters or {}))
        record, index = self._record(estimate, error), len(self._dataset.dimensions["time"])
        try:
            self._write(record, index)
        except KeyboardInterrupt:
            self._write(record, index)  # Closing the file would count half a record.
            raise

    def _define_posterior(self, parameters: Sequence[str]) -> None:
        """Only an estimate tells which parameters are learnt."""
        self._variable("uncertainty", ("time",), "expected L2 error of the estimate")
        if parameters:
            self._labels("parameter", parameters)
            self._variable("parameter_mean", ("time", "parameter"), "posterior mean")
            self._variable("parameter_std", ("time", "parameter"), "posterior standard deviation")

    def _record(self, estimate: Estimate, error: float | None) -> dict[str, Any]:
        spec, codes = self._session.spec, {warning.code for warning in estimate.warnings}
        elapsed, learnt = seconds_between(spec["start_time"], estimate.t), estimate.parameters or {}
        return {
            "time": elapsed * spec["time_scale"],
            "timestamp": elapsed if isinstance(spec["start_time"], str) else seconds_between(0.0, estimate.t),
            "seq": estimate.seq,
            "beta": estimate.beta,
            "residual": estimate.residual,
            "positions": estimate.positions,
            "warnings": [int(code in codes) for code in _WARNINGS],
            "error": np.nan if error is None else error,
            "uncertainty": estimate.uncertainty,
            "parameter_mean": [parameter.mean for parameter in learnt.values()],
            "parameter_std": [parameter.std for parameter in learnt.values()],
            **{name: estimate.reconstruction[field] for field, name in self._names.items()},
        }

    def _write(self, record: Mapping[str, Any], index: int) -> None:
        for name, variable in self._dataset.variables.items():
            if name in record:
                variable[index] = record[name]
        self._dataset.sync()

    def _variable(self, name: str, dimensions: Sequence[str], meaning: str, kind: str = "f8") -> Any:
        variable = self._dataset.createVariable(name, kind, dimensions)
        variable.long_name = meaning
        variable.set_auto_maskandscale(False)
        return variable

    def _labels(self, dimension: str, labels: Sequence[str]) -> None:
        """The classic format keeps text as rows of characters, which xarray reads as strings."""
        encoded = np.array([label.encode(errors="replace") for label in labels])
        self._dataset.createDimension(dimension, len(labels))
        self._dataset.createDimension(f"{dimension}_letters", encoded.itemsize)
        variable = self._dataset.createVariable(dimension, "S1", (dimension, f"{dimension}_letters"))
        variable[:] = encoded.view("S1").reshape(len(labels), -1)
        variable.setncattr("_Encoding", "utf-8")


def _variable_names(fields: Sequence[str]) -> dict[str, str]:
    """A field keeps its name where NetCDF allows it and the layout leaves it free."""
    legal = {
        field: re.sub(r"^\W|[/\x00-\x1f\x7f]|\s$", "_", unicodedata.normalize("NFC", field)[:50])
        for field in fields
    }
    names: dict[str, str] = {}
    for field in sorted(fields, key=lambda field: legal[field] != field):
        name = legal[field]
        while name in _RESERVED or name in names.values():
            name += "_"
        names[field] = name
    return {field: names[field] for field in fields}


def _library() -> Any:
    try:
        import netCDF4  # Only here, as it takes a while to load.
    except ImportError as error:
        raise DynPBDWError(f"--out needs the package netCDF4 ({error}); run: pip install netCDF4") from None
    return netCDF4


def _session_in(path: Path) -> str | None:
    """The session that this file is a run of, if any."""
    try:
        with _library().Dataset(path) as dataset:
            # xarray carries the attributes over to a file of the user's own, but in another format.
            ours = dataset.data_model == "NETCDF3_64BIT_OFFSET" and str(dataset.source).startswith("dynpbdw ")
            return str(dataset.session) if ours else None
    except (OSError, AttributeError):
        return None


@contextmanager
def _failures(path: Path) -> Iterator[None]:
    try:
        yield
    except (RuntimeError, OSError) as error:
        raise DynPBDWError(f"--out: writing {path} failed ({error}); check the free space there") from None
