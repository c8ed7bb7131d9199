"""Placement for the least total variance: greedy A-optimal design, in the space of the ensemble's members.

With anomalies X, whose L2 Gram matrix is G, the state's covariance is `X^T P X` with P = I at first. A
reading with anomalies y and noise r lowers the total variance by `y^T P G P y / (r^2 + y^T P y)`, and turns P
into `P - P y y^T P / (r^2 + y^T P y)`. Each sensor in turn takes the node where its readings lower it most.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.optimize import linear_sum_assignment

from dynpbdw._arrays import Array
from dynpbdw._kernels import kernel
from dynpbdw.errors import InvalidSpecError
from dynpbdw.placement.limits import MotionLimits
from dynpbdw.placement.projection import entry_axis, project
from dynpbdw.sensing.sensors import Sensors

#: A finer grid offers only every so-manyth node, which bounds the cost of a plan.
_MOST_SITES = 4096
#: A site with less than this share of the largest variance is passed over. Most of a grid is far from the
#: wave.
_LEAST_VARIANCE = 1e-3
#: For sensors of limited speed, a site that is this many batches away counts half. Less keeps them on poor
#: sites, and more sends them after gains that are gone when they arrive.
_PATIENCE = 4.0


class Anomalies(NamedTuple):
    """A square root of the state's covariance, at the time when the readings will be taken."""

    #: Of the quantities: shape `(members, nodes, quantities)`.
    values: Array
    #: The L2 products of the states' anomalies: shape `(members, members)`.
    gram: Array


class _Covariance:
    """The covariance at the sites, as it shrinks with each reading that is planned."""

    def __init__(self, values: Array, gram: Array) -> None:
        self._values, self._gram, self._shape = values.reshape(len(values), -1), gram, values.shape[1:]
        self._posterior = np.eye(len(gram))
        self._lowered = np.einsum("ks,ks->s", gram @ self._values, self._values)
        self._variance = np.einsum("ks,ks->s", self._values, self._values)

    def gains(self, quantities: Array, noise: Array) -> Array:
        """For each site, the sum of what reading each of the `quantities` would take off the variance."""
        lowered, variance = self._lowered.reshape(self._shape), self._variance.reshape(self._shape)
        shares = (lowered[:, q] / (np.maximum(variance[:, q], 0) + noise[q] ** 2) for q in quantities)
        return sum(shares, np.zeros(self._shape[0]))

    def condition(self, site: int, quantities: Array, noise: Array) -> None:
        """Take readings of the `quantities` at `site` as given."""
        for quantity in quantities:
            reading = self._values[:, site * self._shape[1] + quantity]
            gain = self._posterior @ reading
            gain /= math.sqrt(max(reading @ gain, 0.0) + noise[quantity] ** 2)
            weighted = self._gram @ gain
            along, across = gain @ self._values, self._posterior @ weighted @ self._values
            self._lowered += along * (along * (gain @ weighted) - 2 * across)
            self._variance -= along * along
            self._posterior -= np.outer(gain, gain)


class VariancePlanner:
    """Chooses sites for one session's `sensors`, and moves them there as far as their `limits` allow."""

    def __init__(self, sensors: Sensors, limits: MotionLimits) -> None:
        self._limits, self._grid = limits, (grid := sensors.grid)
        stride = math.ceil((grid.size / _MOST_SITES) ** (1 / grid.ndim))
        self._picks = (slice(None), *[slice(None, None, stride)] * grid.ndim)
        self._sites = np.stack(grid.coordinates)[self._picks].reshape(grid.ndim, -1).T.copy()
        self._allowed = (
            np.array([not limits.forbids(site) for site in self._sites])
            if len(limits.boxes)
            else np.ones(len(self._sites), bool)
        )
        self._stride = stride
        self._site_spacing, self._geometry = (
            stride * float(grid.spacing.max()),
            sensors.geometry(np.ones(grid.ndim)),
        )
        # A sensor that spans several cells reads less of the short waves than a node does.
        self._smoothing = sensors.width / grid.spacing if (sensors.width > 2 * grid.spacing).any() else None

    def first(self, anomalies: Anomalies, noise: Array, guess: Array, active: Array) -> Array:
        """The positions before any batch, where the sensors that may move can be put anywhere."""
        guess, fixed = self._grid.wrap(guess), self._limits.fixed
        goals, room = self._goals(anomalies, noise, guess, active, fixed, None)
        if not room:
            raise InvalidSpecError(
                f"sensors: found no room for {len(guess)} sensors, {self._limits.separation:g} apart and "
                f"outside keep_out; lower sensors.count or sensors.min_separation, or shrink sensors.keep_out"
            )
        return self._grid.wrap(goals)

    def next(
        self, anomalies: Anomalies, noise: Array, origin: Array, active: Array, duration: float
    ) -> Array:
        """The positions a `duration` after `origin`.

        `noise` and `active` have shape `(quantities, sensors)`.
        """
        limits = self._limits
        held = limits.fixed | ~active.any(axis=0)
        feasible = limits.feasible_set(origin, held & ~limits.in_the_way(origin, duration), duration)
        goals, _ = self._goals(
            anomalies, noise, feasible.origin, active, held | (feasible.radius == 0), duration
        )
        if project(goals, feasible, self._geometry) > 0:  # They are in each other's way.
            staying = feasible.origin.copy()
            if project(staying, feasible, self._geometry) == 0:
                goals = staying
        return self._grid.wrap(goals)

    def _goals(
        self,
        anomalies: Anomalies,
        noise: Array,
        origin: Array,
        active: Array,
        held: Array,
        duration: float | None,
    ) -> tuple[Array, bool]:
        """Each sensor's site, unwrapped around `origin`, and whether there was one for every sensor."""
        limits, grid, goals, room = self._limits, self._grid, origin.copy(), True
        values, nearest = self._at_sites(anomalies.values), self._nearest(origin)
        offered = self._offered(values, nearest) if duration is not None else np.arange(len(self._sites))
        covariance = _Covariance(values.take(offered, axis=1), anomalies.gram)
        sites, free, total = (
            self._sites[offered],
            self._allowed[offered],
            float(anomalies.gram.trace()) + 1e-300,
        )
        anywhere = duration is None or (
            limits.max_speed is None and not limits.penalty and not len(limits.boxes)
        )
        for sensor in np.argsort(~held, kind="stable"):
            quantities, site = (
                np.flatnonzero(active[:, sensor]),
                int(np.searchsorted(offered, nearest[sensor])),
            )
            if not held[sensor]:
                scores, open_sites = covariance.gains(quantities, noise[:, sensor]) / total, free
                if duration is not None and not anywhere:
                    moves = grid.displacement(origin[sensor], sites)
                    scores = self._net_of_travel(scores, _lengths(moves), duration)
                    open_sites = free & _in_sight(origin[sensor], moves, limits.boxes)
                scores[site] += 1e-12  # With nothing to gain, it stays.
                if open_sites.any():
                    site = int(np.where(open_sites, scores, -np.inf).argmax())
                    goals[sensor] += grid.displacement(origin[sensor], sites[site])
                else:
                    room = False
            covariance.condition(site, quantities, noise[:, sensor])
            if limits.separation:
                free &= _lengths(grid.displacement(goals[sensor], sites)) >= limits.separation
        kinds = np.where(active, noise, 0)
        return self._matched(origin, goals, kinds, held) if anywhere else goals, room

    def _nearest(self, positions: Array) -> Array:
        """The index of the site nearest to each position."""
        grid = self._grid
        steps = np.rint((grid.wrap(positions) - grid.lower) / (self._stride * grid.spacing)).astype(int)
        shape = tuple(math.ceil(points / self._stride) for points in grid.points)
        steps = np.where(grid.periodic, steps % shape, np.clip(steps, 0, np.subtract(shape, 1)))
        return np.asarray(np.ravel_multi_index(tuple(steps.T), shape))

    def _offered(self, values: Array, nearest: Array) -> Array:
        """The indices of the sites where some quantity varies, and of those where sensors stand."""
        variances = np.einsum("ksq,ksq->qs", values, values)
        offered = (variances >= _LEAST_VARIANCE * (variances * self._allowed).max(axis=1, keepdims=True)).any(
            axis=0
        )
        offered[nearest] = True
        return np.flatnonzero(offered)

    def _net_of_travel(self, scores: Array, distances: Array, duration: float) -> Array:
        """Shares of the variance, discounted by the batches of travel, less the penalty on speed."""
        limits = self._limits
        if limits.max_speed is not None:
            reach = limits.max_speed * duration
            # Else sensors that need many batches for one cell would never leave their node.
            stride = max(reach, 2 * self._site_spacing)
            scores = scores / (1 + np.maximum(distances / stride - 1, 0) / _PATIENCE)
            distances = np.minimum(distances, reach)
        return scores - limits.penalty / 2 * np.square(distances / duration) if limits.penalty else scores

    def _matched(self, origin: Array, goals: Array, kinds: Array, held: Array) -> Array:
        """`goals`, exchanged among sensors that read alike so that they travel least."""
        moving = np.flatnonzero(~held)
        moves = self._grid.displacement(origin[moving, None], goals[None, moving])
        alike = (kinds[:, moving, None] == kinds[:, None, moving]).all(axis=0)
        rows, columns = linear_sum_assignment(np.where(alike, np.square(moves).sum(axis=-1), np.inf))
        matched = origin.copy()
        matched[moving] += moves[rows, columns]
        return matched

    def _at_sites(self, values: Array) -> Array:
        grid = self._grid
        values = values.reshape(len(values), *grid.points, -1)
        if self._smoothing is not None:
            modes = ["wrap" if wraps else "nearest" for wraps in grid.periodic]
            values = gaussian_filter(
                values, self._smoothing, mode=modes, axes=range(1, grid.ndim + 1), truncate=2.5
            )
        return values[self._picks].reshape(len(values), len(self._sites), -1)


def _lengths(vectors: Array) -> Array:
    return np.asarray(np.sqrt(np.einsum("sa,sa->s", vectors, vectors)))


@kernel
def _in_sight(origin: Array, moves: Array, boxes: Array) -> Array:
    """For each move from `origin`, whether its straight path stays out of all `boxes`."""
    clear, end = np.ones(len(moves), np.bool_), origin.copy()
    for site in range(len(moves)):
        for axis in range(len(origin)):
            end[axis] = origin[axis] + moves[site, axis]
        for box in range(len(boxes)):
            if entry_axis(origin, end, boxes[box]) >= 0:
                clear[site] = False
                break
    return clear
