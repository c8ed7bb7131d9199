"""`kalman` after readings that were wrong, and after a truth that has changed at a stroke."""

from dataclasses import replace

import numpy as np
import pytest

from dynpbdw import Filter, Grid, Model
from dynpbdw.ensemble.members import Members
from dynpbdw.ensemble.model_error import ErrorFields
from dynpbdw.estimators.kalman.filter import Kalman
from dynpbdw.estimators.kalman.hypotheses import Hypotheses, Hypothesis
from dynpbdw.estimators.kalman.memory import Learnt
from dynpbdw.loading.registry import load_models
from dynpbdw.twin.truth import Truth, damping
from tests.estimators.test_kalman import KALMAN, follow, rms
from tests.support.cases import SMALL_2D, merged, truth_for

BASIN = merged(SMALL_2D, estimator="kalman", basis={"step": 0.05}, sensors={"noise": 1e-3}, interval=0.1)
FAULTS = {
    "zeros": lambda readings, index: 0 * readings,
    "a wrong unit": lambda readings, index: 1000 * readings,
    "swapped cables": lambda readings, index: readings[:, ::-1],
    "noise": lambda readings, index: np.random.default_rng(index).normal(readings, 0.5),
}


def faulty(fault, first, count):
    def spoil(index, readings):
        if first <= index < first + count:
            readings[:] = FAULTS[fault](readings, index)

    return spoil


def changing(spec, change, at=0.95, models=()):
    """A truth whose states undergo `change` once, at the model time `at`."""
    times, model = [0.0], load_models(models)[spec["model"]["name"]]

    def disturbance(states, duration):
        times.append(times[-1] + duration)
        return change(states) if times[-2] < at <= times[-1] else states

    return Truth(spec, model, truth_for(spec, models=models).theta, disturbance=disturbance)


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("spec", [KALMAN, BASIN], ids=["1D", "2D"])
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_after_wrong_readings_it_is_as_good_as_if_there_had_been_none(spec, fault):
    def errors(spoil):
        local = Filter(spec)
        return follow(local, truth_for(local.spec), 30, spoil)

    def missing(index, readings):
        readings *= np.nan if 8 <= index < 24 else 1

    (estimates, spoilt), (unspoilt, without) = errors(faulty(fault, 8, 16)), errors(missing)
    assert spoilt[8:24].max() > 10 * without[8:24].max()
    assert all(estimate.warnings for estimate in estimates[8:10])
    # One run's error has two degrees of freedom, and may be far below what is to be expected.
    assert spoilt[27:].mean() < 2 * max(without[27:].mean(), unspoilt[-1].uncertainty)
    assert any("undone" in warning.message for estimate in estimates[24:] for warning in estimate.warnings)
    assert not estimates[-1].warnings


@pytest.mark.parametrize(
    ("share", "calm", "kept"), [(1, 5, True), (1, 30, False), (0.1, 30, True), (0.1, 200, False)]
)
def test_readings_that_fit_a_vanished_wave_are_doubted_for_longer(share, calm, kept):
    grid = Grid([-8], [8], [64])
    states = np.exp(-(grid.axes[0] ** 2))[None, :, None].repeat(4, axis=0)
    other = Hypothesis(
        Members(0.0, states, np.zeros((4, 0)), np.zeros((1, 1))),
        Learnt.start(4, 64, 1, 0, np.ones((1, 1), bool)),
    )
    leading = Hypothesis(replace(other.members, states=share * states), other.learnt._replace(calm=calm))
    both = Hypotheses(leading, other).settled(True, ErrorFields(grid, np.ones(64, bool), np.ones(1, bool)))
    assert (both.other is not None) == kept


def test_a_loser_that_has_fitted_only_briefly_does_not_displace_the_sound_ensemble():
    sound = Hypothesis("sound", Learnt.start(4, 64, 1, 0, np.ones((1, 1), bool)))
    wrong = Hypothesis("wrong", sound.learnt._replace(calm=1))
    both = Hypotheses(wrong, sound).decided(True, 5).after_gross_misfit(wrong, calm=False)
    assert both.other.members == "sound"


@pytest.mark.parametrize(("model_error", "kept"), [(1e-3, "loser"), (3e-2, "sound")])
def test_a_loser_is_not_kept_for_readings_that_it_fitted_only_by_a_large_model_error(model_error, kept):
    start = Learnt.start(4, 64, 1, 0, np.ones((1, 1), bool))
    sound, loser = (
        Hypothesis(name, start._replace(calm=5, sizes=start.sizes._replace(model_error=size)))
        for name, size in (("sound", 1e-5), ("loser", model_error))
    )
    assert Hypotheses(loser, sound).decided(True, 5).other.members == kept


@pytest.mark.parametrize("sensors", [{"move": False}, {"objective": "beta"}, {"max_speed": 2}, {"noise": 0}])
def test_it_recovers_however_the_sensors_move(sensors):
    local = Filter(merged(KALMAN, sensors=sensors))
    truth = truth_for(merged(local.spec, sensors={"noise": 1e-2}))
    misses = follow(local, truth, 20, faulty("a wrong unit", 8, 5))[1]
    assert misses[12] > 1
    assert misses[16:].max() < 0.03


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_readings_that_fit_nothing_never_end_the_session(seed):
    local = Filter(merged(BASIN, sensors={"noise": 1e-9}))
    for index, (h, phi) in enumerate(np.random.default_rng(seed).normal(0, 3, (80, 2, 10))):
        estimate = local.update(index / 10, {"h": 1 + h, "phi": phi})
        assert np.isfinite([*estimate.next.positions.ravel(), estimate.uncertainty]).all()


def test_a_checkpoint_holds_both_hypotheses_and_then_one_again():
    local = Filter(KALMAN)
    truth, spoil = truth_for(local.spec), faulty("zeros", 8, 5)
    follow(local, truth, 8)
    size = len(local.checkpoint())
    follow(local, truth, 3, spoil, first=8)
    content = local.checkpoint()
    restored = Filter.restore(content)
    errors = [follow(each, truth_for(local.spec), 6, spoil, first=11)[1] for each in (local, restored)]
    assert len(content) > 1.8 * size
    assert np.array_equal(*errors)
    assert errors[0][-1] < 0.02
    follow(local, truth, 20, first=17)
    assert len(local.checkpoint()) == pytest.approx(size, rel=0.01)


@pytest.mark.parametrize("factor", [1.4, 0.5])
def test_a_change_of_amplitude_is_found_at_once_even_in_2d(factor):
    local, rest = Filter(BASIN), np.reshape([1, 0], (2, 1, 1))

    def scaled(states):
        level = np.median(states, axis=(2, 3), keepdims=True)
        return level + factor * (states - level)

    misses = follow(local, changing(local.spec, scaled), 16)[1]
    assert misses[10] > 0.1 * local.grid.norm(truth_for(local.spec).states[0] - rest)
    assert misses[13:].max() < misses[10] / 5


def test_a_displaced_wave_is_found_and_its_fallback_is_dropped():
    local = Filter(KALMAN)
    size = len(local.checkpoint())
    misses = follow(local, changing(local.spec, lambda states: np.roll(states, 8, -1)), 60)[1]
    assert misses[10] > 1.5
    assert misses[40:].max() < 0.15
    assert len(local.checkpoint()) < 1.2 * size


def test_while_it_recovers_no_large_error_goes_without_a_warning():
    local = Filter(KALMAN)
    estimates, misses = follow(local, changing(local.spec, lambda states: np.roll(states, 8, -1)), 22)
    assert all(estimate.warnings for estimate, miss in zip(estimates, misses, strict=True) if miss > 0.15)
    assert any("recovering" in warning.message for estimate in estimates for warning in estimate.warnings)


def test_small_misses_far_from_the_wave_do_not_move_it():
    def spoil(index, readings):
        readings[1] += 0.004 * (index == 59)

    positions = np.linspace(-0.5, 1.5, 10)[:, None]
    sensors = {"noise": 1e-3, "move": False, "positions": positions}
    local = Filter({"preset": "shallow-water-1d", "estimator": "kalman", "interval": 0.2, "sensors": sensors})
    estimates, misses = follow(local, truth_for(local.spec), 60, spoil)
    assert max(misses[-1], estimates[-1].uncertainty) < 0.05


def test_a_wave_that_the_sensors_cannot_find_again_does_not_grow():
    local = Filter(BASIN)
    misses = follow(local, changing(local.spec, lambda states: np.roll(states, 5, -1)), 100)[1]
    assert misses[11:].max() < 2 * misses[10]


class Driven(Model):
    """Transport of whatever a source at x = 2 puts in."""

    name, fields, parameters = "driven", ("u",), {"speed": (0.98, 1.02)}
    grid, step, external_inputs = Grid([0], [20], [200]), 0.05, {"source": 0.0}

    def initial(self, grid, theta):
        return [np.exp(-((grid.coordinates[0] - 8) ** 2))]

    def rhs(self, state, grid, theta):
        source = theta.inputs["source"] * np.exp(-((grid.coordinates[0] - 2) ** 2))
        return source - theta["speed"] * grid.derivative(state)


def driven(positions, seed=0):
    sensors = {"noise": 0.005, "width": 0, "move": False, "positions": [[x] for x in positions]}
    spec = {"model": {"name": "driven"}, "estimator": "kalman", "interval": 0.2, "sensors": sensors}
    return Filter(spec | {"ensemble": {"seed": seed}}, models=[Driven])


def test_the_fallback_follows_the_inputs():
    def last(fault):
        local = driven([3, 4, 5, 9, 10, 11])
        for index in range(25):
            t, inputs = index / 5, {"source": np.sin(index / 3)}
            readings = twin.update(t, {}, inputs=inputs).fitted["u"] if fault else None
            values = {"u": readings + 5 * (8 <= index < 20)} if fault else {}
            estimate = local.update(t, values, inputs=inputs)
        return estimate.reconstruction["u"]

    twin = driven([3, 4, 5, 9, 10, 11])
    assert last(fault=True) == pytest.approx(last(fault=False), abs=0.03)


@pytest.mark.parametrize(
    ("gauges", "batches"),
    [([], []), ([3], range(99)), ([3], [25]), (range(6), [22])],
    ids=["sound gauges", "a dead gauge", "a dropout of one", "a dropout of all"],
)
def test_a_real_pulse_is_not_forgotten_as_it_passes_the_gauges(gauges, batches):
    def spoil(index, readings):
        readings[:, list(gauges)] *= index not in batches

    def height(seed):
        local = driven([2, 2.7, 3.4, 4.1, 12, 15], seed)
        (x,) = local.grid.coordinates
        truth = changing(local.spec, lambda states: states + np.exp(-((x - 2) ** 2)), 1.95, models=[Driven])
        return follow(local, truth, 41, spoil)[0][-1].reconstruction["u"][np.abs(x - 8) < 1].max()

    # The seeds scatter by 0.07.
    assert np.mean([height(seed) for seed in range(3)]) == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("lost", ["members", "fallback"])
def test_whichever_hypothesis_blows_up_the_other_goes_on_with_its_own_memory(lost):
    local = Filter(KALMAN)
    follow(local, truth_for(local.spec), 12, faulty("noise", 8, 4))
    members, memory = local._state.cursor, local._state.memory
    survivor, learnt = (members, memory.leading) if lost == "fallback" else (members.fallback, memory.other)
    assert memory.leading.time != memory.other.time
    (members.fallback if lost == "fallback" else members).states[:] = np.nan
    local = Filter.restore(local.checkpoint())
    estimate = local.update(1.2, {})
    assert any("undone" in warning.message for warning in estimate.warnings) == (lost == "members")
    members, memory = local._state.cursor, local._state.memory
    assert (members.analyses, memory.leading.time) == (survivor.analyses, learnt.time)
    assert members.fallback is memory.other is None


@pytest.mark.long
def test_friction_in_2d_is_followed_as_a_loss_of_the_whole_wave(monkeypatch):
    def error():
        local = Filter(BASIN)
        theta = truth_for(local.spec).theta
        truth = Truth(local.spec, load_models()["shallow-water"], theta, disturbance=damping(0.02))
        return rms(follow(local, truth, 70)[1][40:])

    ours = error()
    monkeypatch.setattr(Kalman, "tuning", replace(Kalman.tuning, amplitude_error=0))
    assert ours < error() / 2


class AtRest(Driven):
    def initial(self, grid, theta):
        return [0.0]

    def random_forcing(self, state, grid, theta, dt, random):
        return [dt**0.5 * random.normal(size=(theta.samples, 1)) * np.exp(-((grid.coordinates[0] - 2) ** 2))]


def test_members_that_all_start_at_rest_are_soon_past_their_first_misfit():
    sensors = {"width": 0, "move": False, "positions": [[2], [3], [4]]}
    spec = {"model": {"name": "driven"}, "estimator": "kalman", "interval": 0.2, "sensors": sensors}
    local, x = Filter(spec, models=[AtRest]), np.arange(2, 5)
    run = [local.update(t, {"u": 0.5 * np.sin(t - x) * (t > x - 2) + 0.01}) for t in np.arange(40) / 5]
    warned = [any(warning.code == "high_residual" for warning in estimate.warnings) for estimate in run]
    assert warned[0]
    assert not any(warned[20:])
