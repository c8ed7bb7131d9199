import math

import numpy as np
import pytest

from dynpbdw import Filter, Grid, Model
from dynpbdw.basis.samples import lowest_degrees, sample_box, sparse_box
from dynpbdw.errors import InvalidSpecError
from dynpbdw.estimators.polynomial import Polynomials


class Ripples(Model):
    """Two trains of three waves each, of unknown heights and speeds."""

    name = "ripples"
    fields = ("u0", "u1")
    parameters = {f"a{k}": (0.8, 1.2) for k in range(6)} | {"c0": (0.9, 1.1), "c1": (0.4, 0.6)}
    grid = Grid([0], [2 * np.pi], [32])
    step = 0.05

    def initial(self, grid, theta):
        return self.exact(grid, theta, 0.0)

    def rhs(self, state, grid, theta):
        return [-theta[f"c{j}"] * grid.derivative(state[j], 0) for j in range(2)]

    def exact(self, grid, theta, t):
        (x,), (dx,) = grid.coordinates, grid.spacing
        return [
            sum(
                theta[f"a{3 * j + k - 1}"] * np.sin(k * x - theta[f"c{j}"] * np.sin(k * dx) / dx * t)
                for k in (1, 2, 3)
            )
            for j in range(2)
        ]


def test_sparse_samples_fill_their_box_and_leave_known_parameters_alone():
    samples = sparse_box([(1, 2), (5, 5), (-3, 0), (0, 1e-9)], 37)
    assert np.array([samples.min(axis=0), samples.max(axis=0)]).tolist() == [[1, 5, -3, 0], [2, 5, 0, 1e-9]]
    assert len(np.unique(samples, axis=0)) == 37


def test_the_samples_that_stored_sessions_rest_on_stay_the_same():
    assert sparse_box([(0, 1)] * 4, 256)[[1, 100, 223, 255]].sum(axis=1) == pytest.approx(
        [2.2038293, 2.8478595, 1.8505297, 1.8079864]
    )


def test_the_lowest_degrees_are_all_products_up_to_a_total_degree():
    degrees = lowest_degrees(5, math.comb(5 + 3, 3))
    assert (len(np.unique(degrees, axis=0)), degrees.sum(axis=1).max()) == (56, 3)


@pytest.mark.parametrize(("axes", "count"), [(2, 60), (4, 256), (8, 256)])
def test_the_fit_is_exact_for_a_cubic_and_knows_its_error_otherwise(axes, count):
    random, samples = np.random.default_rng(axes), sparse_box([(-1, 1)] * axes, count)
    terms, points = Polynomials(samples, sparse=True), random.uniform(-1, 1, (2000, axes))
    directions = random.normal(size=(axes, 20)) / axes**0.5
    coefficients, _ = terms.fit((1 + samples @ directions) ** 3)
    assert terms.values(points) @ coefficients == pytest.approx((1 + points @ directions) ** 3, abs=1e-9)
    coefficients, stated = terms.fit(np.cos(1 + samples @ directions))
    misses = terms.values(points) @ coefficients - np.cos(1 + points @ directions)
    assert 0.5 < stated / np.sqrt(np.square(misses).sum(axis=1).mean()) < 2


def test_bayes_is_calibrated_on_eight_parameters():
    model, random = Ripples(), np.random.default_rng(0)
    sensors = {"positions": [[x] for x in model.grid.axes[0][1::7]], "width": 0, "noise": 0.01, "move": False}
    spec = {"model": {"name": "ripples"}, "estimator": "bayes", "basis": {"samples": 200}, "sensors": sensors}
    filters, scores, errors, stated = [Filter(spec, models=model) for _ in range(24)], [], [], []
    for local in filters:
        theta = {name: random.uniform(*ends) for name, ends in model.parameters.items()}
        for t in (0.0, 0.5, 1.0, 1.5):
            truth = np.array(model.exact(model.grid, theta, t)).reshape(2, -1)
            values = random.normal(truth[:, 1::7], 0.01)
            estimate = local.update(t, dict(zip(model.fields, values, strict=True)))
        scores += [(found.mean - theta[name]) / found.std for name, found in estimate.parameters.items()]
        errors.append(model.grid.norm((list(estimate.reconstruction.values()) - truth)[None])[0])
        stated.append(estimate.uncertainty)
    assert 0.8 < np.std(scores) < 1.2
    assert 0.8 < np.linalg.norm(stated) / np.linalg.norm(errors) < 1.25


class StandingPulse(Model):
    """A narrow pulse, which few samples fit poorly, beside a broad swell that they fit well."""

    name = "standing-pulse"
    fields = ("u",)
    parameters = {"centre": (-0.5, 0.5), "width": (0.4, 0.6), "height": (0.9, 1.1), "swell": (0.0, 3.0)}
    grid = Grid([-16], [16], [256])

    def initial(self, grid, theta):
        (x,) = grid.coordinates
        pulse = theta["height"] * np.exp(-(((x - theta["centre"]) / theta["width"]) ** 2))
        return [pulse + theta["swell"] * np.cos(np.pi * x / 16)]

    def rhs(self, state, grid, theta):
        return [0 * state[0]]


def test_a_sensor_is_not_blamed_for_standing_where_the_surrogate_errs_most():
    model, positions = StandingPulse(), [[-0.25], [0.0], [0.375], *([x] for x in range(3, 16))]
    sensors = {"positions": positions, "move": False, "noise": 1e-4, "width": 0}
    spec = {"model": {"name": model.name}, "estimator": "bayes", "basis": {"samples": 48}, "sensors": sensors}
    nodes, warned = (8 * np.ravel(positions) + 128).astype(int), 0
    for random in map(np.random.default_rng, range(10)):
        local = Filter(spec, models=model)
        theta = {name: random.uniform(*ends) for name, ends in model.parameters.items()}
        for t in np.arange(12) / 100:
            estimate = local.update(t, {"u": random.normal(model.initial(model.grid, theta)[0][nodes], 1e-4)})
        warned += any(warning.code == "high_residual" for warning in estimate.warnings)
    assert warned == 0


def test_many_ranges_get_sparse_samples_by_default_and_a_checkpoint_keeps_them():
    local = Filter({"model": {"name": "ripples"}}, models=Ripples)
    restored, values = Filter.restore(local.checkpoint(), models=Ripples), {"u0": [0.1] * 6}
    assert local.spec["basis"]["samples"] == restored.spec["basis"]["samples"] == 128
    assert local.update(0.2, values).residual == restored.update(0.2, values).residual


def test_for_one_range_a_number_is_the_same_as_a_list():
    spec = {"model": {"name": "transport", "parameters": {"speed": 1.0}}, "estimator": "bayes"}
    first, second = (Filter(spec | {"basis": {"samples": samples}}) for samples in (9, [9]))
    assert first.update(0.1, {}).parameters == second.update(0.1, {}).parameters


@pytest.mark.parametrize("samples", [0, -1, 2.5, True, "9", None, [2, 0], [[2]], 5])
def test_a_number_of_samples_that_cannot_serve_is_refused(samples):
    spec = {"preset": "schrodinger-1d", "estimator": "bayes", "basis": {"samples": samples}}
    with pytest.raises(InvalidSpecError, match=r"basis\.samples"):
        Filter(spec)


@pytest.mark.parametrize("count", [7, 8, 10, 33, 2000])
def test_thinned_nodes_have_the_moments_of_the_uniform_ones(count):
    thinned, uniform = (sample_box([(1, 3)], [count], nodes) - 2 for nodes in ("thinned", "uniform"))
    assert len(thinned) == 6
    assert (thinned ** np.arange(8)).mean(axis=0) == pytest.approx((uniform ** np.arange(8)).mean(axis=0))


def test_the_thinned_preset_answers_as_the_papers_hundred_samples_do():
    spec = {"preset": "schrodinger-1d", "sensors": {"move": False}}
    filters = Filter(spec), Filter(spec | {"basis": {"samples": [10, 10]}})
    assert [local.spec["basis"]["thinned"] for local in filters] == [True, False]
    thinned, full = (local.update(2.0, {}) for local in filters)
    assert thinned.reconstruction["q"] == pytest.approx(full.reconstruction["q"], abs=1e-5)
    assert thinned.next.beta == pytest.approx(full.next.beta, rel=1e-3)
