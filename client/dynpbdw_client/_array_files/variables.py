"""A named array with what its file says about it, and times as the CF conventions state them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dynpbdw._arrays import Array


class ArrayFileError(Exception):
    """A file of arrays cannot be used. The message leaves its name to the caller."""


@dataclass(frozen=True)
class Variable:
    """An array that is read only when it is needed, and then perhaps in part."""

    name: str
    shape: tuple[int, ...]
    #: Gives the values at an index, with NaN where the file marks numbers as missing.
    read: Callable[[Any], Array]
    #: The axes' names, where the format has them.
    dimensions: tuple[str, ...] = ()
    attributes: Mapping[str, Any] = field(default_factory=dict)

    def text(self, attribute: str) -> str:
        """An attribute as text, which is empty if there is none."""
        value = self.attributes.get(attribute, "")
        return (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip()

    @property
    def is_marked_as_time(self) -> bool:
        """By any of the CF conventions' three marks."""
        marks = (" since " in self.text("units"), self.text("axis") == "T")
        return any(marks) or self.text("standard_name") == "time"

    def decoded(self, index: Any = ...) -> Array:
        """The values at `index`; those in units such as "days since 1970-01-01" become `datetime64`."""
        values, units = self.read(index), self.text("units")
        if " since " not in units or values.dtype.kind not in "fiu":
            return values
        from netCDF4 import num2date

        known = np.isfinite(values)
        dates = np.full(values.shape, np.datetime64("NaT", "us"))
        calendar: Any = self.text("calendar") or "standard"
        try:
            dates[known] = num2date(
                values[known],
                units,
                calendar,
                only_use_cftime_datetimes=False,
                only_use_python_datetimes=True,
            )
        except (ValueError, OverflowError) as error:
            raise ArrayFileError(
                f"{self.name}, in {units!r} of the {calendar} calendar, gives no real dates ({error}); "
                "store the times as seconds"
            ) from None
        return dates
