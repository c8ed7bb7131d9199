"""Quality control of one batch: which readings are used, and with what noise."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dynpbdw._support.arrays import Array
from dynpbdw.estimators.base import Correction
from dynpbdw.estimators.kalman.calibration import Fits, Suspicion
from dynpbdw.estimators.kalman.innovations import Innovations
from dynpbdw.estimators.kalman.readings import Readings, Wave
from dynpbdw.estimators.kalman.screening import Records
from dynpbdw.estimators.kalman.tuning import Tuning

_LEFT_OUT = "readings that are at odds with the forecast and with the other sensors were left out"
_CORRECTED = "its offset, gain or clock is off, and its readings are corrected as calibration says"
_MISSED = (
    "the model missed a reading by less than the wave's height, as it may at a steep or breaking front. That "
    "reading was left out"
)
#: A steep wave's height over its size, which is its RMS where it is. With more, small spikes name no gauge.
_WAVE_HEIGHT = 3.0


class Checked(NamedTuple):
    """The outcome of quality control."""

    #: For each reading, whether it is used.
    kept: Array
    #: Those of the kept readings.
    innovations: Innovations
    #: Their chi-squared, with an allowance for each gauge that usually misses by more than the others.
    chi_squared: float
    records: Records
    fits: Fits


def checked(
    raw: Readings,
    readings: Readings,
    covariance: Array,
    records: Records,
    fits: Fits,
    forced: bool,
    tuning: Tuning,
    searching: bool = False,
    suspicion: Suspicion | None = None,
) -> Checked:
    """For the `raw` readings, the same as `fits` has corrected them, and their `covariance`, `H P H^T`.

    `forced` says that the model has a random forcing. While the filter is `searching` for its wave, a reading
    far beyond the spread is what it is looking for, and is not left out.
    """
    innovations = Innovations(readings.misses, covariance, readings.noise)
    records = records.with_values(raw, tuning)
    usable = fits.usable[readings.channels] & ~records.stuck[readings.channels]
    kept = usable if searching else records.screened(readings, innovations, usable, tuning)
    misses, deviations = innovations.cross_validated(kept)
    # A correction for a gain near 0 magnifies the noise and the miss. In that scale new readings would count
    # for nothing, so that a wrong fit would stay, and in the end clear its gauge.
    expected, added = readings.values - misses, readings.noise**2 - raw.noise**2
    plain = np.sqrt(np.maximum(deviations**2 - added, raw.noise**2))
    least = np.minimum(np.abs(misses), np.abs(raw.values - expected))
    scales = np.maximum(plain, least / records.bounds(readings, tuning))
    fits = fits.with_readings(raw, expected, scales).judged(forced, tuning, suspicion)

    # A gauge that keeps missing counts for less, or the model error would grow and hide its fault. But
    # where that error dominates already, it is the likelier cause, and the gauge is needed all the more.
    doubts = records.doubts(readings, tuning) * deviations**2
    suspect = fits.possible[readings.channels] & readings.stated
    used = innovations.with_more_noise(doubts * np.maximum((1 - readings.model_share) ** 2, suspect))

    # Until the gauges have a record, any one of them may be at fault, so the worst miss proves nothing.
    counted, unproven = kept.copy(), kept & suspect & records.is_new(readings)
    if unproven.any() and np.count_nonzero(kept) > 2:
        counted[np.argmax(unproven * np.abs(misses) / deviations)] = False
    allowance = doubts + tuning.heavy_tails * readings.model_share * deviations**2
    chi_squared = innovations.with_more_noise(allowance).only(counted).chi_squared
    records = records.with_misses(readings, misses / deviations, tuning)
    return Checked(kept, used.only(kept), chi_squared, records, fits)


def excusable(readings: Readings, records: Records, wave: Wave, tuning: Tuning) -> Array:
    """For each reading, whether its miss may be the model's own, however many standard deviations it is.

    Where the model's error dominates the noise, a front that comes a moment early is missed by up to its
    height. That does not excuse a gauge that is stuck, or whose usual miss is a spike.
    """
    which, heights = readings.channels, _WAVE_HEIGHT * wave.sizes[readings.quantities]
    sound = ~records.stuck[which] & (records.scores[which] < tuning.spike**2)
    return np.asarray(sound & (np.abs(readings.misses) < readings.model_share * heights))


def verdict_on_gauges(
    blamed: Sequence[int], fits: Fits, corrections: Sequence[Correction], excused: bool = False
) -> tuple[tuple[int, ...], str | None]:
    """The sensors that a warning names, and what it says. `excused` ones were left out with no blame."""
    corrected = [correction.sensor for correction in corrections]
    at_odds = tuple(sorted({*blamed, *corrected, *np.flatnonzero(fits.faulty.any(axis=0)).tolist()}))
    if len(blamed):
        return at_odds, _LEFT_OUT
    if corrected:
        return at_odds, _CORRECTED
    return at_odds, _MISSED if excused and not at_odds else None
