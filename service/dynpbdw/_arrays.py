"""The array type of every annotation. Docstrings give the shapes."""

from collections.abc import Mapping
from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]


def unboxed(arrays: Mapping[str, Array]) -> dict[str, Any]:
    """Named arrays as a checkpoint holds them, with those of no axes as plain numbers again."""
    return {name: array if array.ndim else array.item() for name, array in arrays.items()}
