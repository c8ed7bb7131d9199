"""Greedy A-optimal design, in the space of the ensemble's members.

With anomalies X, whose L2 Gram matrix is G, the state's covariance is `X^T P X` with P = I at first. A
reading with anomalies y and noise r lowers the total variance by `y^T P G P y / (r^2 + y^T P y)`, and turns P
into `P - P y y^T P / (r^2 + y^T P y)`. Each sensor in turn takes the site where its readings lower it most.
"""

import math

import numpy as np

from dynpbdw._jit.kernels import kernel, subkernel
from dynpbdw._support.arrays import Array
from dynpbdw.placement.projection import distance

#: Sites whose shares of the total variance differ by less are equal, so that rounding does not choose among
#: those that symmetry makes so.
_TIE = 1e-12
#: A reading counts as having noise of at least this share of its prior variance. With less, P would lose its
#: definiteness to rounding.
_LEAST_NOISE = 1e-12


@kernel
def choose_sites(
    values: Array,
    gram: Array,
    noise: Array,
    order: Array,
    nearest: Array,
    held: Array,
    discounts: Array,
    costs: Array,
    points: Array,
    separation: float,
    geometry: Array,
) -> Array:
    """For each sensor the index of its site, or -1 if it is `held` or no site is open to it.

    `values` holds y for each site and quantity, `(members, sites * quantities)`, and `gram` is G. `noise` is
    `(quantities, sensors)`, infinite for what is not read. The sensors choose in `order`. One that gets no
    site reads at the one `nearest` to it.

    A site scores its share of the variance times `discounts` less `costs`, both `(sensors, sites)`; an
    infinite cost closes it, as does another sensor within `separation`. `points` holds the sites and then the
    sensors' positions, `(sites + sensors, axes)`.
    """
    (members, size), (quantities, sensors), sites = values.shape, noise.shape, costs.shape[1]
    # For each y, `lowered` is y^T P G P y and `variance` is y^T P y.
    posterior, lowered, variance = np.zeros((members, members)), np.zeros(size), np.zeros(size)
    weighted, total = np.dot(gram, values), 1e-300
    for k in range(members):
        posterior[k, k], total = 1.0, total + gram[k, k]
        for i in range(size):
            lowered[i] += weighted[k, i] * values[k, i]
            variance[i] += values[k, i] ** 2
    # A site's clearance is its distance from the nearest sensor that has chosen.
    chosen, clearances, scores = np.full(sensors, -1), np.full(sites, math.inf), np.empty(sites)
    for sensor in order:
        if not held[sensor]:
            for site in range(sites):
                gain = 0.0
                for q in range(quantities):
                    i = site * quantities + q
                    gain += lowered[i] / (max(variance[i], 0.0) + noise[q, sensor] ** 2)
                net = gain / total * discounts[sensor, site] - costs[sensor, site]
                scores[site] = -math.inf if clearances[site] < separation else net
            chosen[sensor] = _best(scores, clearances, nearest[sensor])
        moves = chosen[sensor] >= 0
        site = chosen[sensor] if moves else nearest[sensor]
        for q in range(quantities):
            if noise[q, sensor] < math.inf:
                _condition(
                    values, gram, site * quantities + q, noise[q, sensor], posterior, lowered, variance
                )
        for other in range(sites):
            away = distance(points, site if moves else sites + sensor, other, geometry)
            clearances[other] = min(clearances[other], away)
    return chosen


@subkernel
def _best(scores: Array, clearances: Array, own: int) -> int:
    """The site with the highest score, or -1 if none is open.

    Among equals a sensor keeps its `own`. Else it goes farthest from the others, where it checks more of the
    model.
    """
    highest, best = -math.inf, -1
    for score in scores:
        highest = max(highest, score)
    if scores[own] > highest - _TIE:
        return own
    for site in range(len(scores)):
        if scores[site] > highest - _TIE and (best < 0 or clearances[site] > (1 + _TIE) * clearances[best]):
            best = site
    return best


@subkernel
def _condition(
    values: Array, gram: Array, column: int, noise: float, posterior: Array, lowered: Array, variance: Array
) -> None:
    """Take the reading in this `column` of `values` as given: update P, `lowered` and `variance` in place."""
    members = len(values)
    # `gain` is g = P y / sqrt(r^2 + y^T P y), `weighted` is G g and `projected` is P G g. `present` is
    # y^T P y, `prior` is y^T y, and `drop` is g^T G g, by which the total variance falls.
    gain, weighted, projected = np.zeros(members), np.zeros(members), np.zeros(members)
    present, prior, drop = 0.0, 0.0, 0.0
    for i in range(members):
        for j in range(members):
            gain[i] += posterior[i, j] * values[j, column]
        present, prior = present + values[i, column] * gain[i], prior + values[i, column] ** 2
    root = math.sqrt(max(present, 0.0) + max(noise**2, _LEAST_NOISE * prior))
    for i in range(members):
        gain[i] /= root
    for i in range(members):
        for j in range(members):
            weighted[i] += gram[i, j] * gain[j]
        drop += gain[i] * weighted[i]
    for i in range(members):
        for j in range(members):
            projected[i] += posterior[i, j] * weighted[j]
        for j in range(members):
            posterior[i, j] -= gain[i] * gain[j]
    # For only two rows, BLAS would spend most of its time on copying `values`.
    along, across = np.zeros(len(variance)), np.zeros(len(variance))
    for k in range(members):
        first, second, row = gain[k], projected[k], values[k]
        for i in range(len(row)):
            along[i] += first * row[i]
            across[i] += second * row[i]
    for i in range(len(variance)):
        lowered[i] += along[i] * (along[i] * drop - 2 * across[i])
        variance[i] -= along[i] ** 2
