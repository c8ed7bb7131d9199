"""Finding the truth again: a sudden model error, of the size that makes the readings likeliest."""

import math
from dataclasses import replace

import numpy as np

from dynpbdw._arrays import Array
from dynpbdw.basis.full_rank import FullRankBasis, Members
from dynpbdw.estimators.kalman.readings import MemberReadings
from dynpbdw.estimators.kalman.square_root import Innovations
from dynpbdw.sensing.quantities import Quantities
from dynpbdw.sensing.sensors import read
from dynpbdw.sensing.stencils import Stencils

#: A sudden error is accepted if it raises twice the log-likelihood by this much: by chance, once in 30,000.
_SIGNIFICANT = 16.0
#: The sizes to choose from, as the peak of its variance over the innovations'.
_SIZES = np.append(0.0, 2.0 ** np.arange(-6, 60))
#: As shares of the wave. Beyond the first, the wave itself may be elsewhere, so the error is spread over the
#: whole grid and the sensors go and look. The second is the largest, as more would blow members up.
_FAR_OFF = 0.3
_LARGEST = 1.0


def widened(
    members: Members,
    innovations: Innovations,
    readings: MemberReadings,
    stencils: Stencils,
    basis: FullRankBasis,
    quantities: Quantities,
) -> tuple[Members, Innovations]:
    """The members and their innovations, with a sudden error if the readings call for one."""
    if innovations.chi_squared <= len(readings.values) + _SIGNIFICANT:  # None could be significant.
        return members, innovations
    random = basis.random(members.analyses)
    assert random is not None

    def predicted(states: Array) -> Array:
        on_grid = quantities.of(states, members.time, members.theta)
        return np.asarray(read(stencils, on_grid)[readings.quantities, readings.positions])

    # The error may also lie where the model has no wave, if that is where the sensors see one.
    misses = np.bincount(readings.positions, np.square(innovations.weighted), len(stencils.water))
    weights = np.abs(stencils.weights) * misses.repeat(np.diff(stencils.starts))
    spots = np.bincount(stencils.nodes, weights, members.states.shape[1])
    errors = basis.errors.draw(members.states, members.theta, random, spots=spots)
    linearised = (predicted(members.states + 1e-3 * errors) - readings.predicted) / 1e-3
    anomalies = (
        readings._replace(predicted=linearised).innovations(innovations.taper, innovations.exempt).anomalies
    )
    # Misses that are sharper than the errors make a far larger size likely. A small fault would then be taken
    # for a lost wave, so the size is also held to the one whose variance matches theirs (Wang and Bishop,
    # 2003).
    by_moments = float(np.linalg.norm(innovations.misses) / (np.linalg.norm(anomalies) + 1e-100))
    size = min(_likeliest_size(innovations, anomalies), by_moments, _LARGEST)
    if not size:
        return members, innovations
    if size > _FAR_OFF:
        errors = basis.errors.draw(members.states, members.theta, random, spots=spots, everywhere=size**2)
    # What was learnt of the parameters is in doubt too.
    prior = random.permuted(basis.ensemble.samples - basis.ensemble.samples.mean(axis=0), axis=0)
    members = replace(members, states=members.states + size * errors, theta=members.theta + size**2 * prior)
    return members, readings._replace(predicted=predicted(members.states)).innovations(
        innovations.taper, innovations.exempt
    )


def _likeliest_size(innovations: Innovations, anomalies: Array) -> float:
    """The likeliest factor on errors whose readings have these `anomalies`, or 0 if none is significant."""
    whitening = innovations.power(-0.5)
    strengths, directions = np.linalg.eigh(
        whitening @ (anomalies @ anomalies.T * innovations.taper) @ whitening
    )
    if not strengths[-1] > 0:
        return 0.0
    along = innovations.misses @ whitening @ directions
    variances = 1 + np.outer(_SIZES, np.maximum(strengths, 0) / strengths[-1])
    surprise = (along**2 / variances + np.log(variances)).sum(axis=1)
    best = int(surprise.argmin())
    return math.sqrt(_SIZES[best] / strengths[-1]) if surprise[best] < surprise[0] - _SIGNIFICANT else 0.0
