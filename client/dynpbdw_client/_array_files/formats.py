"""One adapter for each format's own library. A format is told by a file's first bytes, not by its name."""

import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from dynpbdw._arrays import Array
from dynpbdw_client._array_files.variables import ArrayFileError, Variable

Variables = dict[str, Variable]
NETCDF_MARKS = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")
_DAMAGE = (OSError, ValueError, RuntimeError, EOFError, zipfile.BadZipFile, zlib.error)


@contextmanager
def open_variables(path: Path) -> Iterator[Variables]:
    """The arrays of a file by name. They can be read until the `with` ends."""
    with path.open("rb") as file:
        start = file.read(16)
    try:
        with _opened(path, start) as variables:
            yield variables
    except _DAMAGE as error:
        raise ArrayFileError(f"it is damaged or cut short ({error}); write or fetch it again") from None


def of_dataset(dataset: Any) -> Variables:
    """The variables of an xarray Dataset, with its coordinates."""

    def read(variable: Any, index: Any) -> Array:
        return np.asarray(variable[index].values)

    return {
        str(name): Variable(str(name), one.shape, partial(read, one), tuple(map(str, one.dims)), one.attrs)
        for name, one in dataset.variables.items()
    }


def of_arrays(arrays: Mapping[str, Any]) -> Variables:
    """The variables of arrays in memory, whose axes have no names."""
    plain = {name: _unmasked(array) for name, array in arrays.items()}
    return {name: Variable(name, array.shape, array.__getitem__) for name, array in plain.items()}


def _opened(path: Path, start: bytes) -> AbstractContextManager[Variables]:
    if start.startswith(b"PK"):
        return _npz(path)
    if start.startswith(b"MATLAB 7.3"):
        return _hdf5(path, column_major=True)
    if start.startswith(b"MATLAB"):
        return _matlab(path)
    if start.startswith(b"\x89HDF") and not _has_dimensions(path):
        return _hdf5(path, column_major=False)
    if start.startswith(NETCDF_MARKS):
        return _netcdf(path)
    raise ArrayFileError("it is no .npz, NetCDF, HDF5 or MATLAB file; save it as one of these")


@contextmanager
def _npz(path: Path) -> Iterator[Variables]:
    with np.load(path, allow_pickle=False) as archive:
        try:
            arrays = dict(archive)
        except ValueError as error:
            raise ArrayFileError(f"not every array in it holds plain numbers ({error})") from None
    yield of_arrays(arrays)


@contextmanager
def _matlab(path: Path) -> Iterator[Variables]:
    from scipy.io import loadmat

    def members(struct: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
        for name, value in struct.items():
            if getattr(value, "size", 0) == 1 and value.dtype.names:
                inner = members(dict(zip(value.dtype.names, value.item(), strict=True)))
                yield from ((f"{name}/{key}", array) for key, array in inner)
            elif not name.startswith("__"):
                yield name, value

    yield of_arrays(_shortened(dict(members(loadmat(path)))))


def _has_dimensions(path: Path) -> bool:
    """Whether an HDF5 file is a NetCDF-4 file, which names the axes of its arrays."""
    import h5py

    with h5py.File(path) as file:
        return bool(file.visititems(lambda _, item: "_Netcdf4Dimid" in item.attrs or None))


@contextmanager
def _hdf5(path: Path, column_major: bool) -> Iterator[Variables]:
    import h5py

    def read(item: Any, index: Any) -> Array:
        values = np.asarray(item[()])
        if values.dtype.names and len(values.dtype.names) == 2:  # A complex number, as MATLAB stores it.
            real, imaginary = values.dtype.names
            values = values[real] + 1j * values[imaginary]
        for mark in ("_FillValue", "missing_value"):
            if mark in item.attrs and values.dtype.kind in "fiu":
                values = np.where(np.isin(values, item.attrs[mark]), np.nan, values)
        if "scale_factor" in item.attrs or "add_offset" in item.attrs:
            values = values * item.attrs.get("scale_factor", 1) + item.attrs.get("add_offset", 0)
        return np.asarray((values.T if column_major else values)[index])

    def axes(item: Any) -> tuple[str, ...]:
        names = [axis[0].name.rpartition("/")[2] if len(axis) else axis.label for axis in item.dims]
        return tuple(names) if all(names) else ()

    with h5py.File(path) as file:
        items: dict[str, Any] = {}
        file.visititems(lambda name, item: items.update({name: item}))
        arrays = {
            name: item
            for name, item in items.items()
            if isinstance(item, h5py.Dataset) and item.shape is not None and not name.startswith("#")
        }
        order = -1 if column_major else 1
        yield {
            name: Variable(name, item.shape[::order], partial(read, item), axes(item), item.attrs)
            for name, item in _shortened(arrays).items()
        }


@contextmanager
def _netcdf(path: Path) -> Iterator[Variables]:
    import netCDF4

    def members(group: Any) -> Iterator[tuple[str, Any]]:
        yield from ((f"{group.path}/{name}".lstrip("/"), one) for name, one in group.variables.items())
        for inner in group.groups.values():
            yield from members(inner)

    def read(variable: Any, index: Any) -> Array:
        return _unmasked(variable[index])

    def spell(variable: Any, index: Any) -> Array:
        """The classic format keeps text as rows of characters."""
        variable.set_auto_chartostring(False)
        variable.set_auto_mask(False)
        letters = np.ascontiguousarray(variable[...])
        return np.asarray(letters.view(f"S{letters.shape[-1]}")[..., 0][index])

    with netCDF4.Dataset(path, auto_complex=True) as dataset:
        variables = {}
        for name, one in _shortened(dict(members(dataset))).items():
            reader, axes = (spell, slice(-1)) if one.dtype == "S1" else (read, slice(None))
            variables[name] = Variable(
                name, one.shape[axes], partial(reader, one), one.dimensions[axes], one.__dict__
            )
        yield variables


def _shortened(by_path: Mapping[str, Any]) -> dict[str, Any]:
    """Arrays in groups or structs go by their own names, if no two of those are alike."""
    short = {path.rpartition("/")[2]: item for path, item in by_path.items()}
    return short if len(short) == len(by_path) else dict(by_path)


def _unmasked(values: Any) -> Array:
    if np.ma.is_masked(values) and values.dtype.kind in "fiuc":
        return np.where(np.ma.getmaskarray(values), np.nan, np.ma.getdata(values))
    return np.asarray(values)
