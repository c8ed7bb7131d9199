"""Random fields that stand for what a model leaves out: additive inflation, shaped by the wave itself.

Scaling the ensemble's own anomalies adds no direction, so it cannot follow a truth that leaves the model's
solutions. These fields do. They are smooth on the wave's length, lie where the wave is, and have each field's
own size, so that they need no units and ignore a constant background.
"""

import math
from functools import lru_cache

import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.sparse import csr_array

from dynpbdw._arrays import Array
from dynpbdw.grid import Grid

#: The fields' correlation length over the wave's Taylor microscale, `|u| / |du/dx|`. Shorter fields need more
#: members and sensors, and longer ones cannot change the wave's shape. From 1 to 2 the error changes by a
#: third.
_LENGTH = 1.4
#: How many members the wave's place, length and size are read from. The mean would not do: where the phase
#: is unknown, it is flat.
PROBED_MEMBERS = 4


def background_of(state: Array, water: Array) -> Array:
    """The level about which each field of `state`, `(nodes, fields)`, waves: its median over the water."""
    wet = state if water.all() else state[water]
    probes = wet[:: max(1, len(wet) // 256)]
    return np.asarray(np.sort(probes, axis=0)[len(probes) // 2])


class ErrorFields:
    """Draws model errors on `grid`, at the nodes that are `water`."""

    def __init__(self, grid: Grid, water: Array) -> None:
        self._grid, self._water = grid, water
        self._edges = ["wrap" if wraps else "nearest" for wraps in grid.periodic]

    def draw(
        self,
        states: Array,
        theta: Array,
        random: np.random.Generator,
        spots: Array | None = None,
        everywhere: float = 0.0,
    ) -> Array:
        """One field for each of `states`, `(members, nodes, fields)`, as large as the wave and of mean zero.

        They also cover the nodes where `spots` is large, and have at least the share `everywhere` of their
        size all over the grid.
        """
        grid, (members, _, fields) = self._grid, states.shape
        envelope, lengths, sizes = self._wave(states[:PROBED_MEMBERS])
        if spots is not None:
            envelope = np.maximum(envelope, self._envelope(spots, lengths))
        bumps = [_bumps(*axis) for axis in zip(grid.points, lengths, grid.periodic, strict=True)]
        noise = random.standard_normal((*(bump.shape[1] for bump in bumps), fields, members))
        noise = noise @ _weak_directions(states, theta, sizes) * sizes[:, None]
        for axis, bump in enumerate(bumps):
            coarse = np.moveaxis(noise, axis, 0)
            noise = np.moveaxis(
                (bump @ coarse.reshape(len(coarse), -1)).reshape(-1, *coarse.shape[1:]), 0, axis
            )
        noise = noise.reshape(grid.size, -1) * (np.maximum(envelope, everywhere) * self._water)[:, None]
        return np.ascontiguousarray(noise.reshape(-1, members).T).reshape(states.shape)

    def _wave(self, states: Array) -> tuple[Array, list[float], Array]:
        """Where the states vary, from 0 to 1; their length on each axis, in cells; each field's size."""
        grid, water = self._grid, self._water.reshape(self._grid.points)
        waves = (states - background_of(states[0], self._water)) * self._water[:, None]
        energy = np.einsum("mnf,mnf->fn", waves, waves) / len(waves)
        waves, slopes = waves.reshape(len(waves), *grid.points, -1), []
        for axis, wraps in enumerate(grid.periodic):
            both_wet = water & np.roll(water, -1, axis)
            np.moveaxis(both_wet, axis, 0)[-1] &= wraps
            steps = (np.roll(waves, -1, axis + 1) - waves).reshape(states.shape)
            slopes.append(np.einsum("mnf,mnf->fn", steps, steps) * (both_wet.ravel() / len(waves)))
        steepness, totals = np.sum(slopes, axis=0), np.sum(slopes, axis=2)
        varying = totals.any(axis=0)
        if not varying.any():  # Still water has no length or size of its own.
            return np.zeros(grid.size), [points / 16 for points in grid.points], np.ones(len(energy))
        lengths = []
        for points, total in zip(grid.points, totals, strict=True):
            microscale = math.sqrt((energy.sum(axis=1) / (total + 1e-300))[varying].min(initial=points**2))
            # In steps of half an octave, so that the bumps can be reused.
            lengths.append(2 ** (round(2 * math.log2(max(1.0, _LENGTH * microscale))) / 2))
        shares = (varying / (totals.sum(axis=0) + 1e-300)) @ steepness
        # A plateau, such as a potential between two crests, has no slope and can be wrong too.
        shares += (varying / (energy.sum(axis=1) + 1e-300)) @ energy
        envelope = self._envelope(shares, lengths)
        return envelope, lengths, np.sqrt(energy @ envelope**2 / (envelope @ envelope))

    def _envelope(self, squares: Array, lengths: list[float]) -> Array:
        smooth = gaussian_filter(squares.reshape(self._grid.points), lengths, mode=self._edges).ravel()
        return np.asarray(np.sqrt(smooth / (smooth.max() + 1e-300)))


def _weak_directions(states: Array, theta: Array, sizes: Array) -> Array:
    """The scaled projector on the weaker half of the anomalies' directions in the space of the members.

    Noise that is confined to them has mean zero and no sample correlation with the leading anomalies or the
    parameters `theta`, as in
    Pham's second-order exact sampling. That lowers the error under a wrong model by a fifth.
    """
    members = len(states)
    anomalies = (states - states.mean(axis=0)).reshape(members, -1)
    anomalies *= np.tile(1 / np.where(sizes > 0, sizes, np.inf), states.shape[1])
    gram = anomalies @ anomalies.T
    # These terms make the mean the strongest direction, and the parameters the next.
    varied = theta[:, np.ptp(theta, axis=0) > 0][:, : members // 4]
    varied = (varied - varied.mean(axis=0)) / varied.std(axis=0)
    gram += (gram.trace() + 1e-100) / members * (1e3 + varied @ varied.T)
    weak = np.linalg.eigh(gram)[1][:, : members // 2]
    return np.asarray(weak @ weak.T * math.sqrt((members - 1) / weak.shape[1]))


@lru_cache(maxsize=32)
def _bumps(points: int, length: float, periodic: bool) -> csr_array:
    """Gaussians a `length` apart, `(points, bumps)`. Of white weights they make a field of unit variance."""
    count = math.ceil(points / length)
    spacing = points / count
    nearby = np.round(np.arange(points) / spacing).astype(int)[:, None] + np.arange(-3, 4)
    values = np.exp(-np.square((np.arange(points)[:, None] - nearby * spacing) / length))
    columns, count = (nearby % count, count) if periodic else (nearby + 3, count + 7)
    bumps = csr_array((values.ravel(), (np.arange(points).repeat(7), columns.ravel())), (points, count))
    return csr_array(bumps.multiply(bumps.power(2).sum(axis=1)[:, None] ** -0.5))
