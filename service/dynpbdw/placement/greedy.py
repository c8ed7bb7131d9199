"""Greedy A-optimal design, in the space of the ensemble's members.

With anomalies X, whose L2 Gram matrix is G, the state's covariance is `X^T P X` with P = I at first. A
reading with anomalies y and noise r lowers the total variance by `y^T P G P y / (r^2 + y^T P y)`, and turns P
into `P - P y y^T P / (r^2 + y^T P y)`. Each sensor in turn takes the site where its readings lower it most.
"""

import math

import numpy as np

from dynpbdw._arrays import Array
from dynpbdw._kernels import grid_kernel, subkernel
from dynpbdw.placement.projection import distance

#: A site must gain this share of the total variance more than an earlier one, or than the sensor's own. So a
#: sensor with nothing to gain stays, and rounding does not choose among sites that symmetry makes equal.
_TIE = 1e-12
#: A reading counts as having noise of at least this share of its prior variance. With less, P would lose its
#: definiteness to rounding.
_LEAST_NOISE = 1e-12


@grid_kernel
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
    chosen, taken, scores = np.full(sensors, -1), np.zeros(sites, np.bool_), np.empty(sites)
    for sensor in order:
        if not held[sensor]:
            for site in range(sites):
                gain = 0.0
                for q in range(quantities):
                    i = site * quantities + q
                    gain += lowered[i] / (max(variance[i], 0.0) + noise[q, sensor] ** 2)
                net = gain / total * discounts[sensor, site] - costs[sensor, site]
                scores[site] = -math.inf if taken[site] else net
            chosen[sensor] = _best(scores, nearest[sensor])
        moves = chosen[sensor] >= 0
        site = chosen[sensor] if moves else nearest[sensor]
        for q in range(quantities):
            if noise[q, sensor] < math.inf:
                _condition(
                    values, gram, site * quantities + q, noise[q, sensor], posterior, lowered, variance
                )
        for other in range(sites if separation > 0 else 0):
            if distance(points, site if moves else sites + sensor, other, geometry) < separation:
                taken[other] = True
    return chosen


@subkernel
def _best(scores: Array, own: int) -> int:
    """The site with the highest score, or -1 if none is open. Among equals `own`, and else the first."""
    best, highest = own, scores[own]
    for site in range(len(scores)):
        if scores[site] > highest + _TIE:
            best, highest = site, scores[site]
    return best if highest > -math.inf else -1


@subkernel
def _condition(
    values: Array, gram: Array, column: int, noise: float, posterior: Array, lowered: Array, variance: Array
) -> None:
    """Take the reading in this `column` of `values` as given: update P, `lowered` and `variance` in place."""
    members = len(values)
    # The rows are g = P y / sqrt(r^2 + y^T P y), and P G g.
    vectors, weighted = np.zeros((2, members)), np.zeros(members)
    gain, own, prior, drop = vectors[0], 0.0, 0.0, 0.0
    for i in range(members):
        for j in range(members):
            gain[i] += posterior[i, j] * values[j, column]
        own, prior = own + values[i, column] * gain[i], prior + values[i, column] ** 2
    root = math.sqrt(max(own, 0.0) + max(noise**2, _LEAST_NOISE * prior))
    for i in range(members):
        gain[i] /= root
    for i in range(members):
        for j in range(members):
            weighted[i] += gram[i, j] * gain[j]
        drop += gain[i] * weighted[i]
    for i in range(members):
        for j in range(members):
            vectors[1, i] += posterior[i, j] * weighted[j]
        for j in range(members):
            posterior[i, j] -= gain[i] * gain[j]
    products = np.dot(vectors, values)
    for i in range(len(variance)):
        along = products[0, i]
        lowered[i] += along * (along * drop - 2 * products[1, i])
        variance[i] -= along**2
