"""Courses for slow sensors along a line, by rollout (Bertsekas, Tsitsiklis and Wu, 1997).

The best site for the next batch is often the wrong way to go. If one reading tells all about a place, sensors
should run against the wave, to meet the most of it. If it takes many, they should run with the wave.

So each sensor's greedy move is compared with three steady courses: against the wave, with it, and none. They
are played out on a simple filter, in which the error travels with the wave and has no correlations. Its
variance s at each place, in units of the noise's, grows by g in each step and is lowered by n readings:

    1 / s  <-  1 / (s + g) + n.

The course with the least sum of s over places and steps wins.
"""

import math
from functools import partial

import numpy as np
import scipy

from dynpbdw._support.arrays import Array

#: The courses are followed until each sensor has crossed its share of the line this often. With less, sensors
#: do not spread out; more rely on a wave that keeps its shape for longer.
_CROSSINGS = 2.0
#: The steps in that time, and the most places. Both trade the cost of a plan against its detail.
_STEPS, _PLACES = 24, 96
#: In microscales of the error: how far a reading counts, and over what its growth is smoothed.
_REACH, _GROWTH = 1.5, 3.0


def best_moves(
    errors: Array,
    line: Array,
    origin: Array,
    greedy: Array,
    reach: Array,
    bounds: Array,
    drift: float,
) -> Array:
    """Each sensor's move in the next batch: its `greedy` one, or the first of a better course.

    `errors` holds the anomalies over the noise, `(members, sites, quantities)`, at the evenly spaced sites of
    `line`. A sensor is at `origin`, gets as far as `reach` in one batch, and has to stay within its `bounds`,
    `(2, sensors)`. The wave travels by `drift` in each batch, and comes back in where it leaves.
    """
    spacing, variances = line[1] - line[0], np.einsum("msq,msq->s", errors, errors)
    extent, slopes = spacing * len(line), np.square(np.diff(errors, axis=1)).sum()
    microscale = min(math.sqrt(variances.sum() / (slopes + 1e-300)), len(line) / 8) + 1e-3  # In sites.
    crossing = extent / len(origin) / (reach.max() + abs(drift))
    batches = _CROSSINGS * crossing / _STEPS
    smoothed = partial(scipy.ndimage.gaussian_filter1d, variances, mode="wrap")
    # The variance has grown since a sensor last came by, which is half a crossing ago on average.
    growth = smoothed(_GROWTH * microscale) * batches / (crossing / 2)
    places = np.flatnonzero(growth >= 1e-3 * growth.max())
    stride = math.ceil(len(places) / _PLACES)
    places = places[::stride]
    variances, growth = smoothed(stride / 2)[places], growth[places]

    # After its greedy move, a sensor keeps up with the wave as well as it can. Shapes: (sensors, courses).
    steady = np.outer(reach, [-1, 1, 0])
    firsts = np.column_stack([greedy, steady])
    speeds = np.column_stack([np.clip(drift, -reach, reach), steady])
    times = batches * (np.arange(_STEPS) + 0.5)
    paths = np.clip(
        (origin[:, None] + firsts)[..., None] + speeds[..., None] * times, *bounds[..., None, None]
    )
    gaps = (paths - drift * times)[..., None] - line[places]
    gaps -= extent * np.round(gaps / extent)
    # The readings of one step are spread over the stretch that it covers.
    own = _REACH * microscale * spacing
    widths = np.maximum(max(own, stride * spacing), batches * np.abs(speeds - drift))[..., None, None]
    readings = batches * own / widths * np.maximum(1 - np.abs(gaps) / widths, 0)

    def best(counts: Array) -> int:
        """The row of `counts` with the least sum of s. They are n: `(courses, steps, places)`."""
        now, total = variances, np.zeros(counts.shape[::2])
        for step in range(_STEPS):
            now = (now + growth) / (1 + (now + growth) * counts[:, step])
            total += now
        return int(total.sum(axis=1).argmin())

    # From the best course for all, so that none is worse than a patrol, each sensor may change in turn.
    chosen = np.full(len(origin), best(readings.sum(axis=0)))
    counts = readings[:, chosen[0]].sum(axis=0)
    for sensor in np.flatnonzero(reach):
        options = counts - readings[sensor, chosen[sensor]] + readings[sensor]
        chosen[sensor] = best(options)
        counts = options[chosen[sensor]]
    return np.asarray(np.clip(origin + firsts[np.arange(len(origin)), chosen], *bounds) - origin)
