"""The array type of every annotation. Docstrings give the shapes."""

from collections.abc import Mapping
from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]


def unboxed(arrays: Mapping[str, Array]) -> dict[str, Any]:
    """Named arrays as a checkpoint holds them, with those of no axes as plain numbers again."""
    return {name: array if array.ndim else array.item() for name, array in arrays.items()}


def prefixed(name: str, arrays: Mapping[str, Any]) -> dict[str, Any]:
    """Named arrays as the group `name` among others: each key becomes `name.key`."""
    return {f"{name}.{key}": array for key, array in arrays.items()}


def group(name: str, arrays: Mapping[str, Array]) -> dict[str, Array]:
    """Those that `prefixed` gave this `name`, under their own keys."""
    return {
        key.removeprefix(f"{name}."): array for key, array in arrays.items() if key.startswith(f"{name}.")
    }
