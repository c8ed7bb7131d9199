"""Learning the sizes of errors from the innovations.

The model error follows a stochastic approximation on two statistics, each of mean 0 and variance 1 in a
filter that is tuned: the innovations' chi-squared (Dee, 1995), and the correlation of each correction with
the earlier ones (Mehra, 1970). The second sees a small lasting error much sooner, and is not misled by a
misstated noise.
"""

import math

import numpy as np

from dynpbdw._arrays import Array
from dynpbdw.estimators.base import Memory
from dynpbdw.estimators.kalman.square_root import Innovations

#: The model error of one batch is held as its `level`: its peak over the readings' noise, which is what the
#: innovations can tell. It starts where it is about to show, and stays above a tenth of that, from where it
#: can climb back within some 20 batches.
FIRST_LEVEL = 0.08
_LEAST_LEVEL = 0.008
#: The change of the level's logarithm for one standard deviation. Three times more lets it wander, which up
#: to doubled the error on Schrodinger's wrong truths; less follows a new fault later.
_RATE = 0.1
#: Where the innovations cannot tell, this lowers the level, so that an exact model is not perturbed for
#: nothing.
_DRIFT = 0.2
#: In standard deviations, so that no single batch decides.
_CLIP = 3.0
#: Earlier corrections count for about twenty batches.
_KEPT = 0.95
#: Between these means of chi-squared over its count, persistent misses begin to count as model error.
_WITHIN_NOISE = (0.8, 1.0)
#: The model error in the wave's amplitude, over the mean correction of that. With 2, the error under friction
#: in 2D is twice as large. From 6 on, chance corrections would keep themselves alive.
AMPLITUDE_FACTOR = 4.0


def start(members: int) -> Memory:
    """The memory before any batch."""
    return {
        "level": np.array(FIRST_LEVEL),
        "corrections": np.zeros(members),
        "information": np.zeros(()),
        "fit": np.ones(()),
        "growth": np.zeros(()),
    }


def adapted(memory: Memory, innovations: Innovations, most: float) -> Memory:
    """The memory after a batch. The level stays below `most`.

    `corrections` holds the sum of the earlier corrections as weights of the members, which the ensemble
    carries forward in time by itself.
    """
    anomalies, count, earlier = innovations.anomalies, len(innovations.misses), memory["corrections"]
    correction, seen = innovations.weighted @ anomalies, anomalies @ earlier
    variance = max(0.0, float(seen @ innovations.precision @ seen))
    information = 0.9 * float(memory["information"]) + 0.1 * variance
    persistence = earlier @ correction / math.sqrt(max(information, variance / 4) + 1e-30)
    fit = _KEPT * float(memory["fit"]) + (1 - _KEPT) * min(innovations.chi_squared / count, _CLIP)
    # Misses that stay below the stated noise are its business, however they persist: it may well stand for
    # short waves that the model lacks, and following those would spoil the field between the sensors.
    persistence = min(persistence, max(0.0, persistence) * np.interp(fit, _WITHIN_NOISE, (0, 1)))
    excess = (innovations.chi_squared - count) / math.sqrt(2 * count)
    level = memory["level"] * math.exp(_RATE * (min(max(excess + persistence, -_CLIP), _CLIP) - _DRIFT))
    corrections = earlier + correction
    corrections = _KEPT * (corrections - innovations.shrinking @ (anomalies @ corrections))
    return {
        "level": np.array(max(_LEAST_LEVEL, min(level, most))),
        "corrections": corrections,
        "information": np.array(information),
        "fit": np.array(fit),
    }


def growth(memory: Memory, before: Array, after: Array, allowed: float) -> Array:
    """The running mean of the share by which an analysis raises the wave, `(nodes, fields)`.

    Losses that the model lacks show in it. Smooth random fields follow them poorly, as each has little in
    common with the whole wave. A batch counts for no more than the model error that was `allowed` can
    explain.
    """
    energies = np.vecdot(before.T, before.T)
    shares = np.vecdot((after - before).T, before.T)[energies > 0] / energies[energies > 0]
    share = min(max(shares.sum() / max(1, len(shares)), -_CLIP * allowed), _CLIP * allowed)
    return np.asarray(_KEPT * memory["growth"] + (1 - _KEPT) * share)


def learnt_noise(assumed: Array, innovations: Innovations, quantities: Array) -> Array:
    """For each quantity, the `assumed` noise moved a tenth of the way to Desroziers' estimate (2005).

    That is the mean product of the misses before and after the analysis. `quantities` gives each reading's.
    """
    products = np.clip(innovations.misses * innovations.weighted, -(_CLIP**2), _CLIP**2)
    counts = np.bincount(quantities, minlength=len(assumed))
    ratios = np.where(
        counts > 0, np.bincount(quantities, products, len(assumed)) / np.maximum(counts, 1), 1.0
    )
    return np.asarray(assumed * np.sqrt(0.9 + 0.1 * np.maximum(ratios, 0)))
