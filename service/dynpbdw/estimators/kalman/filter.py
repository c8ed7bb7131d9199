"""One analysis: screen the readings, widen an ensemble that has lost the truth, correct it, and adapt."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from dynpbdw._arrays import Array
from dynpbdw.basis.full_rank import FullRankBasis, Members
from dynpbdw.basis.model_error import background_of
from dynpbdw.estimators.base import (
    Analysis,
    Background,
    Belief,
    LastBatch,
    Memory,
    Observation,
    implausible,
)
from dynpbdw.estimators.kalman import adaptation, localisation, screening
from dynpbdw.estimators.kalman.square_root import Innovations, corrected
from dynpbdw.models.base import defines
from dynpbdw.sensing.quantities import Quantities
from dynpbdw.sensing.sensors import interpolation_errors, read

#: Noise that is not stated is learnt, from the first of these shares of the wave's peak down to the second.
_UNSTATED_NOISE = (1e-2, 1e-4)
#: The most model error in one batch, and the largest sudden one, as shares of the wave. More blows members
#: up.
_MOST_MODEL_ERROR = 0.3
_MOST_SUDDEN_ERROR = 1.0
#: After this many batches that fit, one that does not is left out, until the next confirms it.
_CALM_BATCHES = 5
#: Members' parameters may leave their range by this share of it, as a Gaussian near an end must.
_MARGIN = 0.25

_LEFT_OUT = "readings that are at odds with the forecast and with the other sensors were left out"
_BATCH_LEFT_OUT = (
    "the whole batch is at odds with the forecast, and was left out; the next will tell if it was right"
)
_LOST = (
    "the readings are far from the forecast, so the ensemble was widened to find the truth again. If this "
    "recurs, check the sensors, sensors.noise and the model"
)
_MISFIT = (
    "the readings do not fit the model; check the sensors and sensors.noise, or set ensemble.model_error "
    'to "auto"'
)


class _Readings(NamedTuple):
    """The readings that a batch brought, one to a row."""

    values: Array
    noise: Array
    #: The quantity and the position of each.
    where: tuple[Array, Array]
    seen: Observation


class Kalman:
    """Corrects the members of `basis`, and their parameters within `bounds`.

    `noise` has shape `(quantities, sensors)`. `model_error` is its stated size, or None to learn it.
    """

    def __init__(
        self,
        basis: FullRankBasis,
        bounds: Sequence[tuple[float, float]],
        quantities: Quantities,
        noise: Array,
        model_error: float | None,
    ) -> None:
        self._basis, self._ensemble, self._grid = basis, basis.ensemble, basis.ensemble.grid
        self._quantities, self._noise, self._model_error = quantities, noise, model_error
        low, high = np.reshape(bounds, (-1, 2)).T
        # A positive parameter, such as a width, stays so.
        below, above = low - _MARGIN * (high - low), high + _MARGIN * (high - low)
        self._lowest = np.where(low >= 0, np.maximum(below, low / 2), below)
        self._highest = np.where(high <= 0, np.minimum(above, high / 2), above)
        self._forced = defines(self._ensemble.model, "random_forcing")
        self._unknown = np.flatnonzero(low < high)
        self._weights = self._grid.weights.ravel() * basis.water
        self._nodes = np.stack(self._grid.coordinates).reshape(self._grid.ndim, -1)

    def start(self, stored: Memory | None = None) -> Memory:
        """The memory before any batch, or the `stored` one."""
        return stored or {
            **screening.start(self._noise.shape),
            **adaptation.start(len(self._ensemble.samples)),
            "localisation": np.zeros((2, localisation.CLASSES)),
            "learnt_noise": np.zeros(len(self._noise)),
            "calm": np.zeros((), int),
            "time": np.array(np.nan),
        }

    def update(self, memory: Memory, background: Background, seen: Observation) -> Analysis:
        """The corrected ensemble, with its mean, its spread and its parameters."""
        members, memory = background.cursor, dict(memory)
        if not seen.new.any():
            return self._summary(members, memory, seen)
        on_grid = self._quantities.of(members.states, members.time, members.theta)
        peaks = self._peaks(on_grid)
        memory["learnt_noise"] = self._assumed_noise(memory, peaks)
        readings = self._readings(seen, on_grid, memory["learnt_noise"])
        predicted, sensors = (
            read(seen.matrices.stencils, on_grid)[readings.where],
            seen.sensors[readings.where[1]],
        )
        memory["localisation"] = self._pooled(memory["localisation"], members, predicted, readings)
        to_nodes, between = self._tapers(localisation.radius(memory["localisation"]), readings)
        innovations = Innovations.of(readings.values, predicted, readings.noise, between)

        kept, verdicts = screening.screen(memory, innovations, readings.values, (readings.where[0], sensors))
        at_odds, misfit = tuple(np.unique(sensors[~kept]).tolist()), None if kept.all() else _LEFT_OUT
        if not kept.any():
            return self._summary(members, {**memory, **verdicts}, seen, misfit, at_odds)
        index = readings.where[0][kept], readings.where[1][kept]
        readings, innovations = (
            _Readings(readings.values[kept], readings.noise[kept], index, seen),
            innovations.only(kept),
        )

        count, calm = len(readings.values), int(memory["calm"]) + 1
        if implausible(innovations.chi_squared, count):
            if calm > _CALM_BATCHES and innovations.chi_squared > 10 * count:
                return self._summary(members, {**memory, "calm": np.array(0)}, seen, _BATCH_LEFT_OUT, at_odds)
            calm, misfit = 0, _MISFIT if self._model_error == 0 else _LOST
        if self._model_error != 0 and adaptation.could_be_sudden(innovations):
            members, innovations = self._widened(members, innovations, readings, predicted[kept])
        # Misses that even that does not explain are clipped, as in Huber's method, or they would throw the
        # members off the attractor.
        if (surplus := innovations.chi_squared / (10 * count + 30)) > 1:
            innovations = replace(innovations, misses=innovations.misses / surplus**0.5)

        states = corrected(members.states, innovations, to_nodes, index[1])
        theta = (
            np.clip(corrected(members.theta[:, None], innovations)[:, 0], self._lowest, self._highest)
            if len(self._unknown)
            else members.theta
        )

        signal_to_noise = float((peaks[index[0]] / readings.noise).max()) + 1e-300
        memory |= {**verdicts, **adaptation.adapted(memory, innovations, _MOST_MODEL_ERROR * signal_to_noise)}
        memory["learnt_noise"] = adaptation.learnt_noise(memory["learnt_noise"], innovations, index[0])
        gap, since = members.gap, members.time - float(memory["time"])
        if since > 0:  # A pause in the stream moves it only a little.
            gap = gap + 0.2 * (min(since, 3 * gap) - gap) if gap else since
        learnt = (
            min(float(memory["level"]) / signal_to_noise, _MOST_MODEL_ERROR) / math.sqrt(gap) if gap else 0.0
        )
        if self._forced and memory["level"] <= adaptation.FIRST_LEVEL:  # The model's own noise will do.
            learnt = 0.0
        size = learnt if self._model_error is None else self._model_error
        members = replace(
            members, states=states, theta=theta, analyses=members.analyses + 1, model_error=size, gap=gap
        )
        memory |= {"calm": np.array(calm), "time": np.array(members.time)}
        return self._summary(members, memory, seen, misfit, at_odds)

    def predict(self, memory: Memory, ahead: Background, last: LastBatch) -> Belief:
        """The forecast members."""
        members: Members = ahead.cursor
        learnt = memory["learnt_noise"]
        if not learnt.any():
            learnt = self._assumed_noise(
                memory, self._peaks(self._quantities.of(members.states, members.time, members.theta))
            )
        noise = np.where(
            screening.suspects(memory), np.inf, np.where(self._noise > 0, self._noise, learnt[:, None])
        )
        return Belief(
            np.ascontiguousarray(members.states.mean(axis=0).T), members.states, members.theta, noise
        )

    def _peaks(self, on_grid: Array) -> Array:
        """For each quantity, how far a few members' waves reach from the background."""
        waves = (on_grid[:4] - background_of(on_grid[0], self._basis.water)).T * self._basis.water[:, None]
        return np.asarray(np.abs(waves).reshape(len(waves), -1).max(axis=1))

    def _assumed_noise(self, memory: Memory, peaks: Array) -> Array:
        """For each quantity, the noise of readings whose spec states none."""
        first, least = np.outer(_UNSTATED_NOISE, np.where(peaks > 0, peaks, peaks.max() or 1e-6))
        return np.where(memory["learnt_noise"] > 0, np.maximum(memory["learnt_noise"], least), first)

    def _readings(self, seen: Observation, on_grid: Array, assumed: Array) -> _Readings:
        quantities, positions = index = np.nonzero(seen.new)
        errors = interpolation_errors(seen.matrices.stencils, on_grid[:8])[index]
        noise = np.where(seen.noise[index] > 0, seen.noise[index], assumed[quantities])
        noise = np.sqrt(noise**2 + np.square(errors).mean(axis=1))
        return _Readings(seen.values[index], noise, (quantities, positions), seen)

    def _pooled(self, statistics: Array, members: Members, predicted: Array, readings: _Readings) -> Array:
        probes = list(self._nodes[:, localisation.probed(self._grid.size)])
        squares = sum(localisation.squared_distances(self._grid, readings.seen.matrices.positions, probes))
        anomalies = (predicted - predicted.mean(axis=1, keepdims=True)) / readings.noise[:, None]
        return localisation.pooled(
            statistics, members.states, anomalies, np.asarray(squares)[readings.where[1]]
        )

    def _tapers(self, radius: float, readings: _Readings) -> tuple[Array, Array]:
        """From each position to the nodes, and from each reading to the others."""
        grid, positions = self._grid, readings.seen.matrices.positions
        factors = [
            np.exp(-squares / (2 * radius**2))
            for squares in localisation.squared_distances(grid, positions, list(grid.axes))
        ]
        to_nodes = reduce(
            lambda left, right: (left[:, :, None] * right[:, None]).reshape(len(left), -1), factors
        )
        places = positions[readings.where[1]]
        between = np.exp(-sum(localisation.squared_distances(grid, places, list(places.T))) / (2 * radius**2))
        return to_nodes * self._basis.water, between

    def _widened(
        self, members: Members, innovations: Innovations, readings: _Readings, predicted: Array
    ) -> tuple[Members, Innovations]:
        """The members with a sudden model error of the likeliest size, if the readings call for one."""
        stencils, random = readings.seen.matrices.stencils, self._basis.random(members.analyses)
        assert random is not None

        def readings_of(states: Array) -> Array:
            return np.asarray(
                read(stencils, self._quantities.of(states, members.time, members.theta))[readings.where]
            )

        # The error may also lie where the model has no wave, if that is where the sensors see one.
        misses = np.bincount(readings.where[1], np.square(innovations.weighted), len(stencils.water))
        spots = np.bincount(
            stencils.nodes,
            np.abs(stencils.weights) * misses.repeat(np.diff(stencils.starts)),
            self._grid.size,
        )
        errors = self._basis.errors.draw(members.states, members.theta, random, spots)
        change = (readings_of(members.states + 1e-3 * errors) - predicted) / 1e-3
        size = adaptation.sudden_error(
            innovations, Innovations.of(readings.values, change, readings.noise, innovations.taper).anomalies
        )
        if not size:
            return members, innovations
        size = min(size, _MOST_SUDDEN_ERROR)
        if size > _MOST_MODEL_ERROR:  # The wave itself may be elsewhere, and the sensors must go and look.
            errors = self._basis.errors.draw(members.states, members.theta, random, spots, everywhere=size**2)
        prior = random.permuted(self._ensemble.samples - self._ensemble.samples.mean(axis=0), axis=0)
        theta = np.clip(members.theta + size**2 * prior, self._lowest, self._highest)
        members = replace(members, states=members.states + size * errors, theta=theta)
        return members, Innovations.of(
            readings.values, readings_of(members.states), readings.noise, innovations.taper
        )

    def _summary(
        self,
        members: Members,
        memory: Memory,
        seen: Observation,
        misfit: str | None = None,
        at_odds: tuple[int, ...] = (),
    ) -> Analysis:
        states, mean = members.states, members.states.mean(axis=0)
        anomalies, wave = (
            (states - mean).reshape(len(states), -1),
            mean - background_of(mean, self._basis.water),
        )
        variance = np.einsum("mv,mv->v", anomalies, anomalies).reshape(mean.shape) / (len(states) - 1)
        uncertainty = math.sqrt((self._weights @ variance).sum())
        if self._forced:  # Far from the sensors it can never be known.
            near = read(seen.matrices.stencils, np.stack([variance, np.square(states[0] - mean + wave)]))[
                ..., 0
            ].sum()
            determined = (
                near
                <= (self._weights @ (variance + wave**2)).sum() / self._weights.sum() * len(seen.sensors) / 4
            )
        else:
            determined = uncertainty <= math.sqrt((self._weights @ wave**2).sum()) / 2
        at_mean = self._quantities.of(mean[None], members.time, members.theta.mean(axis=0, keepdims=True))
        names, theta = list(self._ensemble.model.parameters), members.theta
        return Analysis(
            members,
            memory,
            np.ascontiguousarray(mean.T),
            read(seen.matrices.stencils, at_mean)[..., 0],
            misfit=misfit,
            at_odds=at_odds,
            determined=bool(determined),
            uncertainty=uncertainty,
            parameters={
                names[i]: (float(theta[:, i].mean()), float(theta[:, i].std(ddof=1))) for i in self._unknown
            },
            model_error=members.model_error,
        )
