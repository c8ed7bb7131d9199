import io

import numpy as np
import pytest

from dynpbdw import Filter, errors
from dynpbdw.basis.snapshots import SnapshotBasis
from dynpbdw.sensing.sensors import Sensors
from dynpbdw.snapshot_files.npz import read_snapshots

X = np.linspace(0, 10, 101)
TIMES = np.linspace(1, 4, 31)
THETA = np.array([(width, speed) for width in np.linspace(0.8, 1.2, 6) for speed in np.linspace(0.9, 1.1, 6)])


def pulse(t, width, speed):
    return np.exp(-(((X - 2 - speed * t) / width) ** 2))


def snapshots(theta=THETA, parameters=lambda theta: theta):
    file = io.BytesIO()
    extra = {"parameters": parameters(theta)} if parameters else {}
    np.savez(file, t=TIMES, u=[[pulse(t, *row) for row in theta] for t in TIMES], **extra)
    return file.getvalue()


def create(content=None, **changes):
    spec = {"model": {"snapshots": "mine"}, "grid": {"lower": [0], "upper": [10], "periodic": False}}
    return Filter(spec | changes, snapshots={"mine": content or snapshots()})


def track(local, truth, noise=0.0):
    sensors, random = Sensors(local.grid, 0.1, interpolate=True), np.random.default_rng(1)
    for t in np.linspace(1, 4, 47):
        readings = sensors.read(truth(t)[None, None], local.next.positions)[0, 0]
        estimate = local.update(
            t, {"u": readings + noise * random.normal(size=len(readings))}, next_t=t + 3 / 46
        )
        yield estimate, float(local.grid.norm(estimate.reconstruction["u"][None] - truth(t)))


def test_a_pulse_is_tracked_between_the_snapshots_times_from_a_start_that_the_filter_finds():
    local = create()
    assert local.next.t == 1
    assert local.spec["sensors"]["positions"] == local.next.positions.tolist()
    estimates, misses = zip(*track(local, lambda t: pulse(t, 1.03, 0.97)), strict=True)
    assert max(misses) < 5e-4
    assert min(estimate.beta for estimate in estimates) > 0.3


@pytest.mark.parametrize("theta", [THETA, np.random.default_rng(0).uniform([0.8, 0.9], [1.2, 1.1], (80, 2))])
def test_bayes_learns_the_parameters_of_gridded_and_of_scattered_samples(theta):
    local = create(snapshots(theta), estimator="bayes", sensors={"noise": 1e-2})
    *_, (estimate, miss) = track(local, lambda t: pulse(t, 1.03, 0.97), 1e-2)
    for parameter, true in zip(estimate.parameters.values(), (1.03, 0.97), strict=True):
        assert abs(parameter.mean - true) < 3 * parameter.std < 0.01
    assert miss < 3 * estimate.uncertainty < 0.01


@pytest.mark.parametrize(
    "content",
    [
        {},
        {"parameters": None},
        {"theta": THETA[1:]},
        {"theta": np.delete(THETA, [3, 14, 22, 30], axis=0)},
        {"parameters": lambda theta: np.c_[theta, 2 * theta[:, 0]]},
        {"parameters": lambda theta: np.c_[theta, theta.prod(axis=1)]},
    ],
    ids=["grid", "no parameters", "no corner", "gaps", "a multiple", "a product"],
)
def test_bayes_meets_exact_readings_without_alarm_despite_lost_runs_and_derived_columns(content):
    local = create(snapshots(**content), estimator="bayes")
    for estimate, miss in list(track(local, lambda t: pulse(t, 0.86, 1.06)))[1:]:
        assert miss < 1e-4
        assert not estimate.warnings


def test_the_stated_error_between_two_times_is_that_of_the_interpolation():
    basis = SnapshotBasis(read_snapshots(snapshots()), grid := create().grid)
    for t in (1.03, 2.55, 3.98):
        frame = basis.seek(None, t, lambda: None)[1]
        misses = grid.norm(frame.combine(frame.coefficients) - [[pulse(t, *row)] for row in THETA])
        assert frame.error == pytest.approx(np.sqrt(np.mean(misses**2)), rel=0.5)


def test_snapshots_from_before_the_start_do_not_make_such_times_valid():
    file = io.BytesIO()
    np.savez(file, t=[-1, 1], u=[[X, X**2]] * 2)
    with pytest.raises(errors.StaleTimeError, match="before start_time"):
        create(file.getvalue()).update(-0.5, {})


def test_a_path_in_place_of_the_files_bytes_is_told_the_cure():
    with pytest.raises(errors.InvalidSpecError, match="read_bytes"):
        create("mine.npz")


def test_without_parameters_bayes_is_the_kalman_filter_of_the_ensemble():
    local = create(snapshots(parameters=None), estimator="bayes", sensors={"noise": 0.05})
    sensors, rows, targets = Sensors(local.grid, 0.1, interpolate=True), [], []
    for t in TIMES[:12]:
        ensemble, positions = np.array([pulse(t, *row) for row in THETA]), local.next.positions
        seen, readings = (
            sensors.read(u[:, None], positions)[:, 0] for u in (ensemble, pulse(t, 1.1, 1.05)[None])
        )
        estimate = local.update(t, {"u": readings[0]})
        rows.append((seen - seen.mean(0)).T / np.sqrt(35) / 0.05)
        targets.append((readings[0] - seen.mean(0)) / 0.05)
    matrix, anomalies = np.vstack(rows), (ensemble - ensemble.mean(0)) / np.sqrt(35)
    covariance = np.linalg.inv(matrix.T @ matrix + np.eye(36))
    mean = ensemble.mean(0) + covariance @ matrix.T @ np.concatenate(targets) @ anomalies
    assert estimate.reconstruction["u"] == pytest.approx(mean, abs=1e-9)
    variance = local.grid.integrate(np.einsum("in,ij,jn->n", anomalies, covariance, anomalies))
    assert estimate.uncertainty == pytest.approx(np.sqrt(variance))
    assert estimate.parameters == {}


def test_asking_for_more_than_the_data_holds_gets_a_clear_answer():
    with pytest.raises(errors.InvalidSpecError, match="hold 3 independent directions, not 5"):
        create(snapshots(THETA[[0, 7, 14, 0, 7, 14]]), basis={"dimension": 5})
    with pytest.raises(errors.InvalidSpecError, match=r"snapshots have \[101\]"):
        create(grid={"lower": [0], "upper": [10], "points": [50]})
    local = create()
    for t in (0.5, 4.1):
        with pytest.raises(errors.InvalidMessageError, match="cover 1 to 4"):
            local.update(t, {})
    assert local.update(4.0, {}).next.t == 4.01
