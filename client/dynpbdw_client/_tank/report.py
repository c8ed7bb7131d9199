"""The statistics of a filtered record."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.signal import periodogram, welch

from dynpbdw._support.arrays import Array
from dynpbdw_client._tank.faults import Fault, likeliest_fault
from dynpbdw_client._tank.record import Record
from dynpbdw_client._tank.runs import QUANTITIES, Run

#: The reflection coefficient is taken over these multiples of the peak frequency. Long waves below come
#: back almost whole from any beach, and above there is little but harmonics and noise.
BAND = (0.5, 1.8)


@dataclass(frozen=True, eq=False)
class Report:
    """All that is printed, written and drawn."""

    title: str
    spec: dict[str, Any]
    record: Record
    #: In m, as the log has it before it is taken off.
    still_levels: Array
    #: The places of `run`, which include the gauges', and the still depth there.
    x: Array
    depth: Array
    run: Run
    #: What the other gauges give for each, like `record.values`.
    predicted: Array
    #: The statistics leave out these first seconds, in which the waves that were in the flume pass a gauge.
    settling: float
    #: The x at which the incident and the reflected waves are reported.
    reference: float

    @property
    def gauges(self) -> Array:
        """Their x."""
        return np.ravel(self.spec["sensors"]["positions"])

    @property
    def settled(self) -> Array:
        """Whether each time counts."""
        return self.record.times >= self.settling

    @cached_property
    def heights(self) -> dict[str, Array]:
        """Hm0 along the flume, by quantity."""
        return {name: 4 * self.run.values[name][self.settled].std(axis=0) for name in QUANTITIES}

    @property
    def measured_heights(self) -> Array:
        """Hm0 of each gauge's readings."""
        return np.asarray(
            4 * np.ma.masked_invalid(self.record.values[self.settled]).std(axis=0).filled(np.nan)
        )

    @cached_property
    def errors(self) -> Array:
        """For each gauge when it is left out, the RMS error over the RMS of its readings."""
        misses = np.ma.masked_invalid((self.predicted - self.record.values)[self.settled])
        read = np.ma.masked_array(self.record.values[self.settled], misses.mask)
        return np.asarray(np.sqrt(((misses**2).sum(axis=0) / (read**2).sum(axis=0)).filled(np.nan)))

    @property
    def fault(self) -> Fault | None:
        """That of the gauge whose gain or clock is off, if one is."""
        times, period = self.record.times, self.spec["model"]["options"]["period"]
        readings = np.where(self.settled[:, None], self.record.values, np.nan)
        return likeliest_fault(times, readings, self.predicted, period)

    @cached_property
    def parts(self) -> Array:
        """The incident and the reflected wave at `reference`: `(2, times)`."""
        place = np.abs(self.x - self.reference).argmin()
        return np.array([self.run.values[name][self.settled, place] for name in QUANTITIES[1:]], float)

    @cached_property
    def spectra(self) -> tuple[Array, Array]:
        """Frequencies in Hz, and the densities of `parts` in m2/Hz, by Welch's method over 16 periods."""
        length = min(
            self.parts.shape[1], round(16 * self.spec["model"]["options"]["period"] / self.record.step)
        )
        # With zeros at both ends, the windows weigh all times alike, as a single wave or group needs.
        padded = np.pad(self.parts - self.parts.mean(axis=1, keepdims=True), [(0, 0), (length, length)])
        frequencies, densities = welch(
            padded, 1 / self.record.step, "hann", length, 3 * length // 4, 8 * length, detrend=False
        )
        return frequencies, densities * (1 + 1.25 * length / self.parts.shape[1])

    @property
    def peak_period(self) -> float:
        """Of the incident waves, within a factor of 3 of the rough period."""
        frequencies, (incident, _) = self.spectra
        near = 3 * frequencies * self.spec["model"]["options"]["period"] > 1
        return float(1 / frequencies[(incident * near).argmax()])

    @property
    def reflection(self) -> float:
        """The root of the reflected over the incident energy, within `BAND`."""
        frequencies, power = periodogram(self.parts, 1 / self.record.step, ("tukey", 0.05))
        ratios = frequencies * self.peak_period
        incident, reflected = power[:, (ratios >= BAND[0]) & (ratios <= BAND[1])].sum(axis=1)
        return float(np.sqrt(reflected / incident))
