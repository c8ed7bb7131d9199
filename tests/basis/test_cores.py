"""Blocks of samples and of columns: the same results as in one piece, on any number of cores."""

import threading

import numpy as np
import pytest

from dynpbdw import Filter, Grid, Model
from dynpbdw._support import cores as _cores
from dynpbdw.basis import blocked, symplectic, truncation
from dynpbdw.errors import ModelError
from dynpbdw.loading.registry import load_models
from dynpbdw.propagators.compiled.choice import ensemble_of
from dynpbdw.propagators.sampled import SampledModel
from tests.basis.test_truncation import orthonormal


class Drift(Model):
    name = "drift"
    fields = ("u",)
    parameters = {"speed": (0.5, 1.5)}
    grid = Grid([0], [100], [1024])
    thread_safe = True

    def initial(self, grid, theta):
        return [np.exp(-((grid.coordinates[0] - 50) ** 2))]

    def rhs(self, state, grid, theta):
        return [-theta["speed"] * grid.derivative(state[0], 0)]


class Remembering(Drift):
    """It keeps its samples' speeds, as a model written for one thread may."""

    def initial(self, grid, theta):
        self.speed, self.threads = theta["speed"], set()
        return super().initial(grid, theta)

    def rhs(self, state, grid, theta):
        self.threads.add(threading.get_ident())
        return super().rhs(state, grid, {"speed": self.speed})


def stepped(model):
    ensemble = SampledModel(model, model.grid, np.linspace(0.5, 1.5, 131)[:, None])
    return ensemble.advance(ensemble.initial(), 0.01, 0.0, 3)


def test_only_a_model_that_says_that_it_is_thread_safe_is_stepped_in_blocks(monkeypatch):
    sizes, rhs = set(), Drift.rhs
    whole = stepped(unsafe := Remembering())
    monkeypatch.setattr(Drift, "rhs", lambda *arguments: sizes.add(arguments[3].samples) or rhs(*arguments))
    assert np.array_equal(stepped(Drift()), whole)
    assert (sizes, unsafe.threads) == ({32, 33}, {threading.get_ident()})


def test_a_model_that_fails_in_one_block_is_reported(monkeypatch):
    monkeypatch.setattr(
        Drift, "rhs", lambda _, state, grid, theta: state * (1 / int(theta["speed"].max() < 1.4))
    )
    with pytest.raises(ModelError, match="ZeroDivisionError"):
        stepped(Drift())


@pytest.mark.parametrize(
    "spec",
    [
        {"preset": "shallow-water-2d", "grid": {"points": [130, 150]}},
        {"preset": "schrodinger-1d", "estimator": "kalman", "interval": 0.1},
    ],
)
@pytest.mark.long
def test_no_result_depends_on_the_number_of_cores(monkeypatch, spec):
    def run(cores):
        monkeypatch.setattr(_cores, "cores", lambda: cores)
        local = Filter(spec)
        for _ in range(3):
            estimate = local.update(local.next.t, {local.fields[0]: np.ones(len(local.next.positions))})
        return estimate.reconstruction[local.fields[0]].tobytes(), estimate.next.positions.tobytes()

    monkeypatch.setattr("dynpbdw.basis.cache.BasisCache.make_room", lambda *_: False)
    assert run(1) == run(3)


@pytest.mark.parametrize("number", [float, complex])
@pytest.mark.parametrize("decay", [0.5, 0.01, 0.0])
def test_the_truncation_by_blocks_is_that_of_the_kernel(number, decay):
    random, size = np.random.default_rng(0), 13_001
    old = np.ascontiguousarray(orthonormal(random, 5, 12, number).T * decay ** np.arange(5))
    modes = orthonormal(random, 5, size, number)
    rows = old @ (modes + 0.01 * orthonormal(random, 5, size, number))
    rows += 0.01 * decay**5 * orthonormal(random, 12, size, number)
    ours, theirs = rows.copy(), rows.copy()
    result = blocked.truncate(ours, old, 0.1 * old, modes, 0.01, np.True_)
    expected = truncation.truncate(theirs, old, 0.1 * old, modes, 0.01, np.True_)
    for found, wanted in zip((ours, *result), (theirs, *expected), strict=True):
        np.testing.assert_allclose(found, wanted, atol=1e-8, rtol=0)
    assert result[1] @ result[1].conj().T == pytest.approx(np.eye(5), abs=1e-13)


def test_the_leading_complex_modes_by_blocks_are_those_of_the_kernel():
    random = np.random.default_rng(0)
    modes = orthonormal(random, 8, 2 * 9001).view(complex)
    coefficients = random.normal(size=(12, 8)) * 0.2 ** np.arange(8)
    ours, theirs = (module.leading_complex(coefficients, modes, 4) for module in (blocked, symplectic))
    for found, wanted in zip(ours, theirs, strict=True):
        np.testing.assert_allclose(found, wanted, atol=1e-10, rtol=0)


@pytest.mark.parametrize(
    ("name", "points"),
    [
        ("shallow-water", [431, 330]),
        ("shallow-water", [130, 2000]),
        ("schrodinger", [200_001]),
        ("transport", [140_001]),
    ],
)
def test_a_step_by_strips_is_the_step_of_the_whole_grid(name, points):
    model, grid = load_models()[name], Grid([0] * len(points), points, points)
    theta = np.array([[np.mean(value) for value in model.parameters.values()]] * 2) * [[1], [1.1]]
    fused, plain = ensemble_of(model, grid, theta).as_real(), SampledModel(model, grid, theta).as_real()
    rows = np.random.default_rng(0).uniform(0.5, 1, plain.initial().shape)
    np.testing.assert_allclose(
        fused.advance(rows.copy(), 0.3, 0, 2), plain.advance(rows, 0.3, 0, 2), atol=1e-13, rtol=0
    )


@pytest.mark.parametrize(
    ("groups", "files", "expected"),
    [
        ("0::/", {"cpu.max": "max 100000"}, 64),
        ("0::/", {"cpu.max": "250000 100000"}, 3),
        ("0::/pod/box", {"pod/box/cpu.max": "800000 100000", "pod/cpu.max": "10000 50000"}, 1),
        ("4:cpu,cpuacct:/box", {"cpu/cpu.cfs_quota_us": 200000, "cpu/cpu.cfs_period_us": 100000}, 2),
        ("4:cpu:/\n3:cpuset:/", {"cpu/cpu.cfs_quota_us": -1, "cpu/cpu.cfs_period_us": 100000}, 64),
    ],
)
def test_the_count_of_cores_follows_the_containers_quota(tmp_path, monkeypatch, groups, files, expected):
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(64), raising=False)
    for name, text in {
        "proc/self/cgroup": groups,
        **{f"sys/fs/cgroup/{n}": t for n, t in files.items()},
    }.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert _cores.cores(tmp_path) == expected
