"""From a logged number to a reading: a vector's component, a scale and an offset, and suspect values."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from dynpbdw._arrays import Array
from dynpbdw_client._logs.names import find, listed, require
from dynpbdw_client._logs.types import Choices, LogError

_AXES = ("x", "y", "z")
#: Runs of nines, and the ends of the 16-bit and 32-bit integers.
_USUAL_MARKERS = {
    *(
        sign * float("9" * digits + tail)
        for sign in (1, -1)
        for digits in range(2, 9)
        for tail in ("", ".9", ".99", ".999")
    ),
    *(-9.0, -8888.0, -7999.0, -6999.0, -32768.0, -32767.0, 32767.0, 65535.0, -2147483648.0, -2147483647.0),
}
#: Such as NetCDF's default fill value, 9.97e36.
_LEAST_FILL_VALUE = 1e20


class Calibration:
    """The user's `component`, `scale` and `offset`, whose names are checked against the log's."""

    def __init__(self, choices: Choices, quantities: Sequence[str], sensors: Sequence[str]) -> None:
        self._components = {
            name and quantities[require(name, quantities, "field or quantity")]: _component(text)
            for name, text in choices.component.items()
        }
        self._scale = _by_pair(choices.scale, quantities, sensors, "--scale")
        self._offset = _by_pair(choices.offset, quantities, sensors, "--offset")

    def component(self, quantity: str) -> int | None:
        """Which entry of a vector is a reading of `quantity`; None if its cells are plain numbers."""
        return self._components.get(quantity, self._components.get(""))

    def coefficients(self, quantities: Sequence[str], sensors: Sequence[str]) -> tuple[Array, Array]:
        """The scale and the offset, of shape `(quantities, sensors)`: reading = scale * logged + offset."""

        def table(given: Mapping[tuple[str, str], float], default: float) -> Array:
            def entry(quantity: str, sensor: str) -> float:
                keys = ((quantity, sensor), ("", sensor), (quantity, ""), ("", ""))
                return next((given[key] for key in keys if key in given), default)

            return np.array([[entry(quantity, sensor) for sensor in sensors] for quantity in quantities])

        return table(self._scale, 1.0), table(self._offset, 0.0)


def _component(text: str) -> int:
    if text.lower() in _AXES:
        return _AXES.index(text.lower())
    if not text.isdecimal() or int(text) < 1:
        raise LogError(f"--component: expected x, y, z or a number from 1, got {text!r}")
    return int(text) - 1


def _by_pair(
    given: Mapping[str, float], quantities: Sequence[str], sensors: Sequence[str], flag: str
) -> dict[tuple[str, str], float]:
    """By quantity and sensor, where "" stands for any."""
    pairs = {}
    for name, value in given.items():
        before, _, after = name.rpartition(":")
        if not math.isfinite(value):
            raise LogError(f"{flag}: expected a finite number, got {value}")
        if not name:
            pairs["", ""] = value
        elif (sensor := find(name, sensors)) is not None:
            pairs["", sensors[sensor]] = value
        elif (quantity := find(name, quantities)) is not None:
            pairs[quantities[quantity], ""] = value
        elif (sensor := find(before, sensors)) is not None and (
            quantity := find(after, quantities)
        ) is not None:
            pairs[quantities[quantity], sensors[sensor]] = value
        else:
            raise LogError(
                f"{flag}: {name!r} is none of the sensors {listed(sensors)}, none of the quantities "
                f"{listed(quantities)}, and no SENSOR:QUANTITY"
            )
    return pairs


class SuspectMarkers:
    """Watches for values that loggers write for a missing reading, and that stand out in their column."""

    def __init__(self) -> None:
        self._ranges: dict[int, list[float]] = defaultdict(lambda: [math.inf, -math.inf])
        self._seen: dict[tuple[int, float], tuple[int, int]] = {}

    def see(self, column: int, value: float, line: int) -> None:
        """Take in one number."""
        if value in _USUAL_MARKERS or (abs(value) >= _LEAST_FILL_VALUE and len(self._seen) < 100):
            count, first = self._seen.get((column, value), (0, line))
            self._seen[column, value] = count + 1, first
        elif not (ends := self._ranges[column])[0] <= value <= ends[1]:
            ends[:] = min(ends[0], value), max(ends[1], value)

    def found(self) -> Iterator[tuple[int, float, int, int]]:
        """Column, value, count and first line of each that lies farther from the rest than they spread."""
        for (column, value), (count, line) in self._seen.items():
            low, high = self._ranges[column]
            if low > high or not low - (high - low) <= value <= high + (high - low):
                yield column, value, count, line
