"""Placement for the least total variance: the sites of a greedy design, within the limits on motion."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from dynpbdw._support.arrays import Array
from dynpbdw.placement.courses import best_moves
from dynpbdw.placement.drift import Drift
from dynpbdw.placement.greedy import choose_sites
from dynpbdw.placement.routes import Routes

#: A site with less than this share of the largest variance is passed over. Most of a grid is far from the
#: wave.
_LEAST_VARIANCE = 1e-3
#: Before a travelling wave, a slow sensor starts away from its given place only for this many times the gain.
#: Sampling noise would else bunch them, and they take long to spread out again.
_LEAST_GAIN_TO_MOVE = 3.0
#: Sites with this share of the largest variance are where the wave is.
_HIGH_VARIANCE = 0.5


class Anomalies(NamedTuple):
    """A square root of the state's covariance, at the time when the readings will be taken."""

    #: Of the readings at each site: shape `(members, sites, quantities)`.
    values: Array
    #: The L2 products of the states' anomalies: shape `(members, members)`.
    gram: Array


class _Design(NamedTuple):
    """What one greedy design is made for."""

    anomalies: Anomalies
    #: `(quantities, sensors)`, infinite for what is not read.
    noise: Array
    #: Each sensor's position, the index of the site nearest to that, and whether it must stay.
    origin: Array
    nearest: Array
    held: Array
    #: The indices of the sites to choose from.
    offered: Array


def least_noise(noise: Array, active: Array) -> Array:
    """For each quantity, that of its best `active` reading. Both are `(quantities, sensors)`."""
    return np.asarray(np.where(active, noise, np.inf).min(axis=1))


class VariancePlanner:
    """Chooses among the sites of `routes`. `noise` and `active` have shape `(quantities, sensors)`."""

    def __init__(self, routes: Routes) -> None:
        self._routes, self._domain = routes, routes.limits.domain

    def first(
        self,
        anomalies: Anomalies,
        noise: Array,
        guess: Array,
        active: Array,
        future: Sequence[tuple[float, Array]] = (),
        travels: bool = False,
    ) -> Array:
        """The positions before any batch, where the sensors that may move can be put anywhere.

        For slow sensors, `future` has pairs of a time from now and the variance at each site then, and
        `travels` is that of the wave's `Drift`.
        """
        routes, guess, kinds = self._routes, self._domain.wrap(guess), np.where(active, noise, 0)
        offered, (discounts, costs) = np.arange(len(routes.positions)), self._free(len(guess), slice(None))
        nearest = routes.nearest(guess)
        if travels:
            discounts[np.arange(len(guess)), nearest] = _LEAST_GAIN_TO_MOVE
        design = _Design(
            anomalies, np.where(active, noise, np.inf), guess, nearest, routes.limits.fixed, offered
        )
        chosen = self._chosen(design, discounts, costs)
        if future and (moving := chosen >= 0).any():
            costs[moving] += self._staggered(routes.positions[chosen[moving]], future)
            chosen = self._chosen(design, 0 * discounts, costs)
        return routes.placed(guess, self._matched(guess, chosen, kinds))

    def next(
        self,
        anomalies: Anomalies,
        noise: Array,
        origin: Array,
        active: Array,
        duration: float,
        drift: Drift | None = None,
    ) -> Array:
        """The positions a `duration` after `origin`, in which the wave travels by `drift`."""
        routes = self._routes
        feasible, held = routes.feasible(origin, active, duration)
        origin, shift = feasible.origin, drift.shift if drift else np.zeros(1)
        nearest = routes.nearest(origin)
        offered = self._offered(anomalies.values, nearest)
        discounts, costs = self._free(len(origin), offered)
        for sensor in () if routes.unlimited else np.flatnonzero(~held):
            discounts[sensor], cost = routes.travel(origin[sensor], offered, duration, shift)
            costs[sensor] += cost
        design = _Design(anomalies, np.where(active, noise, np.inf), origin, nearest, held, offered)
        chosen = self._chosen(design, discounts, costs)
        if routes.unlimited:
            chosen = self._matched(origin, chosen, np.where(active, noise, 0))
        goals, reach = routes.goals(origin, chosen), feasible.radius * ~held
        if drift and drift.travels and routes.along_a_line and reach.any():
            reads = active.any(axis=0)
            errors = anomalies.values / least_noise(noise, active)
            greedy = np.clip((goals - origin)[:, 0], -reach, reach)
            x, bounds = origin[reads, 0], routes.bounds(origin[reads])
            goals[reads, 0] = x + best_moves(
                errors, routes.positions[:, 0], x, greedy[reads], reach[reads], bounds, shift[0]
            )
        return routes.moved(feasible, goals)

    def _free(self, count: int, offered: Array | slice) -> tuple[Array, Array]:
        """The discounts and costs, `(sensors, sites)`, where every allowed site is as good as any other."""
        costs = np.tile(np.where(self._routes.allowed[offered], 0.0, np.inf), (count, 1))
        return np.ones(costs.shape), costs

    def _staggered(self, starts: Array, future: Sequence[tuple[float, Array]]) -> Array:
        """Costs, `(sensors, sites)`, that move `starts` no more than it takes to meet the wave at each time.

        A wave that outruns the sensors passes them all at once if they start together.
        """
        routes = self._routes
        sites, speed = routes.positions, routes.limits.max_speed or 0.0
        # For each time and site, how far a sensor from there would still be from the wave.
        shortfalls = np.array(
            [
                np.maximum(routes.distances(variances >= _HIGH_VARIANCE * variances.max()) - speed * time, 0)
                for time, variances in future
            ]
        )[np.arange(len(starts)) * len(future) // len(starts)]
        times = scipy.optimize.linear_sum_assignment(np.square(shortfalls[:, routes.nearest(starts)]).T)[1]
        moves = np.linalg.norm(self._domain.displacement(starts[:, None], sites), axis=-1)
        return np.asarray((moves + 2 * shortfalls[times]) / self._domain.extent.max())

    def _chosen(self, design: _Design, discounts: Array, costs: Array) -> Array:
        """Each sensor's site among the `offered`, or -1 if it is `held` or none is open to it."""
        routes, ((values, gram), noise, origin, nearest, held, offered) = self._routes, design
        chosen = choose_sites(
            values.take(offered, axis=1).reshape(len(values), -1),
            gram,
            noise,
            np.argsort(~held, kind="stable"),
            np.searchsorted(offered, nearest),
            held,
            discounts,
            costs,
            np.vstack([routes.positions[offered], origin]),
            routes.separation,
            routes.geometry,
        )
        return np.where(chosen >= 0, offered[chosen], -1)

    def _offered(self, values: Array, nearest: Array) -> Array:
        """The indices of the sites where some quantity varies, and of those where sensors stand."""
        variances = np.einsum("msq,msq->qs", values, values)
        largest = (variances * self._routes.allowed).max(axis=1, keepdims=True)
        offered = (variances >= _LEAST_VARIANCE * largest).any(axis=0)
        offered[nearest] = True
        return np.flatnonzero(offered)

    def _matched(self, origin: Array, chosen: Array, kinds: Array) -> Array:
        """The `chosen` sites, exchanged among sensors that read alike so that they travel least."""
        moving = np.flatnonzero(chosen >= 0)
        moves = self._domain.displacement(origin[moving, None], self._routes.positions[chosen[moving]])
        alike = (kinds[:, moving, None] == kinds[:, None, moving]).all(axis=0)
        costs = np.where(alike, np.square(moves).sum(axis=-1), np.inf)
        columns = scipy.optimize.linear_sum_assignment(costs)[1]
        matched = chosen.copy()
        matched[moving] = chosen[moving[columns]]
        return matched
