"""`P H^T` and `H P H^T` from few members: their sample, cleaned of its sampling noise.

The part that the parameters explain is taken as it is, as few members estimate it well. The rest, C, becomes

    w * (its average over past batches) + (1 - w) * taper(distance) * C.

The average serves where the covariance stands still, as under random waves at fixed gauges, and needs no
geometry. The taper serves where it moves and is short. For Gaussian members the sampling variance of `C_ij`
is `V_ij = (P_ii P_jj + C_ij^2) / members`, so Stein's unbiased estimate of the blend's squared error is

    |blend - C|^2 + 2 (1 - w) sum(taper * V) - sum(V).

The weight w and the taper's radius follow from its minimum, as in the shrinkage of Ledoit and Wolf (2004).
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from dynpbdw._jit.kernels import kernel
from dynpbdw._support.arrays import Array
from dynpbdw._support.cores import in_parallel
from dynpbdw._support.moments import deviations, node_blocks
from dynpbdw.ensemble.members import Members
from dynpbdw.estimators.base import Observation
from dynpbdw.estimators.kalman.readings import Readings
from dynpbdw.estimators.kalman.tuning import Tuning

#: Distances, in cells, are pooled in classes a third of an octave wide. These are also the radii to try.
_RADII = 2 ** ((np.arange(48) + 0.5) / 3) - 1
_TAPERS = np.exp(-np.square(_RADII / _RADII[:, None]) / 2)
#: The risk is summed over about this many nodes, which bounds its cost, and over about five batches.
_PROBED_NODES, _RISK_KEPT = 256, 0.8
#: The evidence for each parameter is summed over about twenty batches.
_EVIDENCE_KEPT = 0.95


class Averages(NamedTuple):
    """What is kept of past covariances. A channel is one quantity that one sensor reads."""

    #: The mean of C between each channel and the state, `(channels, nodes * fields)`, and between the
    #: channels.
    states: Array
    readings: Array
    #: How many batches each pair of channels has shared.
    counts: Array
    #: By class of distance, the sums of `C^2`, `C * average`, `average^2` and V.
    risk: Array
    #: For each parameter, the sum of its squared correlations with the readings; then that sum by chance.
    evidence: Array

    @classmethod
    def start(cls, channels: int, values: int, parameters: int) -> "Averages":
        """Before any batch."""
        pairs = np.zeros((channels, channels))
        return cls(
            np.zeros((channels, values)), pairs, pairs, np.zeros((4, len(_RADII))), np.zeros(parameters + 1)
        )

    def forgotten(self) -> "Averages":
        """For members whose covariance has changed at a stroke."""
        return self._replace(counts=0 * self.counts, risk=0 * self.risk, evidence=0 * self.evidence)


class Covariances(NamedTuple):
    """Of each reading's forecast with the state, the parameters and the other readings' forecasts.

    That with the state is too large to be held. For the anomalies X it is `slopes inverse X + blend(rest X)`.
    """

    #: The readings' regression on the parameters, `(readings, directions)`; and the pseudoinverse of the
    #: parameters' anomalies, `(directions, members)`.
    slopes: Array
    inverse: Array
    #: Shape `(readings, members)`.
    rest: Array
    #: Shape `(readings, parameters)`.
    theta: Array
    #: `H P H^T`.
    readings: Array
    #: The taper between the readings, which is `exp(decay * distance^2)`.
    taper: Array
    decay: float
    #: w, the weight of the average.
    weight: float
    #: Each reading's place, as `embedded` gives it, and its channel.
    points: Array
    channels: Array


class CovarianceEstimator:
    """All it knows of the domain is `embedded`, which maps positions to points whose distances are in cells.

    `nodes` are the nodes' positions, and `water` marks those that readings may correct. The members differ in
    the parameters `unknown`. `reads`, of shape `(quantities, sensors)`, marks the channels.
    """

    def __init__(
        self,
        embedded: Callable[[Array], Array],
        nodes: Array,
        water: Array,
        unknown: Array,
        reads: Array,
        tuning: Tuning,
    ) -> None:
        self._embedded, self._nodes, self._water = embedded, embedded(nodes), water
        self._unknown, self._tuning = unknown, tuning
        self._channels = np.cumsum(reads).reshape(reads.shape) - 1
        # An odd stride does not line up with a grid's rows.
        self._probed = np.flatnonzero(water)[:: np.count_nonzero(water) // _PROBED_NODES | 1].copy()

    def estimate(
        self, past: Averages, members: Members, readings: Readings, seen: Observation
    ) -> tuple[Covariances, Averages]:
        """The covariances of the `readings` of `seen`, and `past` with their risk and evidence."""
        count, tuning, anomalies = len(members.states), self._tuning, readings.anomalies
        theta = (members.theta - members.theta.mean(axis=0)) / math.sqrt(count - 1)
        # In the space of the members, the readings' anomalies are a regression on the parameters, and a rest.
        directions = theta[:, self._unknown[: count // 4]]
        directions = directions / (np.sqrt(np.square(directions).sum(axis=0)) + 1e-300)
        inverse = np.linalg.solve(
            directions.T @ directions + 1e-12 * np.eye(directions.shape[1]), directions.T
        )
        along = anomalies @ directions
        rest = anomalies - along @ inverse
        evidence = _EVIDENCE_KEPT * past.evidence + _evidence(along, rest, readings, len(past.evidence))
        trust = np.maximum(1 - tuning.parameter_significance * evidence[-1] / (evidence + 1e-300), 0)
        slopes = along * trust[: along.shape[1]]

        channels, between = self._channels[readings.channels], rest @ rest.T
        points = self._embedded(seen.matrices.positions)[readings.positions]
        probes = members.states.take(self._probed, axis=1)
        probes = deviations(probes, probes[0])
        probes -= probes.sum(axis=0) / count
        if len(inverse):
            probes -= directions @ (inverse @ probes)
        risk = _RISK_KEPT * past.risk + self._risk(
            past.states, probes, rest, readings.noise, channels, points
        )
        weight, radius = _least_risk(risk)
        weight = min(1.0, tuning.average_preference * weight) * past.counts[channels, channels].all()

        decay = -0.5 / (tuning.taper_widening * radius) ** 2
        taper = np.exp(decay * cdist(points, points, "sqeuclidean"))
        blend = weight * past.readings[np.ix_(channels, channels)] + (1 - weight) * taper * between
        covariances = Covariances(
            slopes,
            inverse,
            rest,
            (slopes @ inverse + rest) @ theta,
            anomalies @ anomalies.T - between + blend,
            taper,
            decay,
            weight,
            points,
            channels,
        )
        return covariances, past._replace(risk=risk, evidence=evidence)

    def corrected(
        self, past: Averages, members: Members, covariances: Covariances, amounts: Array, others: Array
    ) -> tuple[Array, Array, Averages]:
        """The members' states plus `amounts H P`; `others H P`; and the averages with this batch.

        `amounts` has shape `(members, readings)`, and `others` any number of such rows. At first, later
        batches count for more in an average.
        """
        channels = covariances.channels
        pairs, counts, readings = np.ix_(channels, channels), past.counts.copy(), past.readings.copy()
        counts[pairs] += 1
        rates = np.maximum(2 / (counts[pairs] + 1), 1 / self._tuning.averaged_batches)
        readings[pairs] += rates * (covariances.rest @ covariances.rest.T - readings[pairs])
        states, averages = np.empty_like(members.states), past.states.copy()
        mixing = np.vstack([covariances.rest, covariances.inverse]) / math.sqrt(len(states) - 1)
        amounts, others = (np.hstack([rows, rows @ covariances.slopes]) for rows in (amounts, others))
        increments = np.empty((len(others), *states.shape[1:]))
        rates, weight = rates.diagonal().copy(), covariances.weight

        def correct(nodes: slice) -> None:
            block = members.states[:, nodes]
            gain = mixing @ deviations(block, block[0])  # Any centre serves, as `mixing` is centred.
            if not self._water[nodes].all():
                gain *= self._water[nodes].repeat(block.shape[2])
            taper = np.exp(covariances.decay * cdist(covariances.points, self._nodes[nodes], "sqeuclidean"))
            _blend(gain, taper, weight, averages, rates, channels, nodes.start * block.shape[2])
            np.add(block, (amounts @ gain).reshape(block.shape), out=states[:, nodes])
            increments[:, nodes] = (others @ gain).reshape(len(others), *block.shape[1:])

        in_parallel(correct, node_blocks(members.states))
        return states, increments, past._replace(states=averages, readings=readings, counts=counts)

    def _risk(
        self, averages: Array, probes: Array, rest: Array, noise: Array, channels: Array, points: Array
    ) -> Array:
        """One batch's part of `Averages.risk`, from what the parameters leave of the probed nodes' values."""
        freedom, sums = len(probes) - 1, np.zeros((4, len(_RADII)))
        sample, own = rest / math.sqrt(freedom) @ probes, np.vecdot(rest, rest)
        variances = np.einsum("mv,mv->v", probes, probes).reshape(len(self._probed), -1) / freedom
        # Each field counts alike, whatever its unit, and so does each batch.
        totals, by_reading = variances.sum(axis=0), 1 / (own + noise**2)
        by_reading /= by_reading @ own + 1e-100
        classes = np.minimum(3 * np.log2(1 + cdist(points, self._nodes[self._probed])), len(_RADII) - 1)
        weights = by_reading[:, None] / np.where(totals > 1e-150, totals, np.inf)
        _sum_by_class(
            sums, classes.astype(int), weights, sample, averages, channels, self._probed, own, variances
        )
        sums[3] = (sums[3] + sums[0]) / freedom
        return sums


@kernel
def _sum_by_class(
    sums: Array,
    classes: Array,
    weights: Array,
    sample: Array,
    averages: Array,
    channels: Array,
    nodes: Array,
    own: Array,
    variances: Array,
) -> None:
    """Add `C^2`, `C * average`, `average^2` and `P_ii P_jj` to the `sums` of each pair's class of distance.

    `classes` is `(readings, nodes)` and `weights` `(readings, fields)`. `sample` is C at those `nodes`.
    """
    fields = weights.shape[1]
    for r in range(len(channels)):
        for n in range(len(nodes)):
            for f in range(fields):
                now, before = sample[r, n * fields + f], averages[channels[r], nodes[n] * fields + f]
                sums[0, classes[r, n]] += weights[r, f] * now * now
                sums[1, classes[r, n]] += weights[r, f] * now * before
                sums[2, classes[r, n]] += weights[r, f] * before * before
                sums[3, classes[r, n]] += weights[r, f] * own[r] * variances[n, f]


@kernel
def _blend(
    gain: Array, taper: Array, weight: float, averages: Array, rates: Array, channels: Array, first: int
) -> None:
    """Turn each reading's row of `gain` from C into the blend, and move its channel's `averages` towards C.

    `taper` is `(readings, nodes)`. The columns of `gain` are those of the `averages` from `first` on.
    """
    fields = gain.shape[1] // taper.shape[1]
    for r in range(len(channels)):
        row, average = gain[r], averages[channels[r], first:]
        for f in range(fields):
            for n in range(taper.shape[1]):
                sample, mean = row[n * fields + f], average[n * fields + f]
                row[n * fields + f] = weight * mean + (1 - weight) * taper[r, n] * sample
                average[n * fields + f] = mean + rates[r] * (sample - mean)


def _evidence(along: Array, rest: Array, readings: Readings, length: int) -> Array:
    """One batch's part of `Averages.evidence`. By chance, each direction holds an equal share of `rest`."""
    weights = 1 / (np.square(readings.anomalies).sum(axis=1) + readings.noise**2)
    evidence = np.zeros(length)
    evidence[: along.shape[1]] = weights @ np.square(along)
    evidence[-1] = weights @ np.square(rest).sum(axis=1) / (rest.shape[1] - 1 - along.shape[1])
    return evidence


def _least_risk(sums: Array) -> tuple[float, float]:
    """The weight of the average, and the radius. For each radius, the risk is a parabola in the weight."""
    squares, products, averages, sampling = sums
    constant = np.square(1 - _TAPERS) @ squares + 2 * _TAPERS @ sampling
    slope = (1 - _TAPERS) @ products - (_TAPERS * (1 - _TAPERS)) @ squares + _TAPERS @ sampling
    curvature = averages.sum() - 2 * _TAPERS @ products + _TAPERS**2 @ squares + 1e-300
    weights = np.clip(slope, 0, curvature) / curvature
    # Among equals, as before any spread has been seen, the widest.
    best = -1 - (constant - 2 * weights * slope + weights**2 * curvature)[::-1].argmin()
    return float(weights[best]), float(_RADII[best])
