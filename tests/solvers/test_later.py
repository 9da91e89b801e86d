"""Both buffers at a time t, and what accumulates until a passage."""

import math
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from pytest import approx
from scipy import stats
from scipy.linalg import expm

import fluidlib as fl
from benchmarks.later import PARTS, LaterTrial
from benchmarks.round_numbers import measure
from fluidlib._at_a_time import of_both
from fluidlib._simulation.passages import readings
from tests.controlled_models import congestion_in_x, congestion_in_y, held_on_a_threshold
from tests.later_models import QUESTIONS, README, T2
from tests.smooth_models import interest

M, P = fl.Model, fl.Piecewise
MODEL, QUEUE = M(**README), M(T2, [1, -1])


@pytest.mark.parametrize("name", QUESTIONS)
def test_questions_with_known_answers(name):
    ask, truths, tol = QUESTIONS[name]
    assert np.all(np.abs(np.divide(ask(), truths) - 1) <= tol)


@pytest.mark.sample(1)
@pytest.mark.parametrize("model", [MODEL, held_on_a_threshold()])
def test_a_late_time_is_the_long_run(model):
    now, sol = fl.transient(model, 1e5, 0.5, 0, y=1), fl.solve(model)
    for late, law in ((now.y, sol.y), (now.x, sol.x)):
        assert late.cdf([0, 0.7, 2]) == approx(law.cdf([0, 0.7, 2]), abs=1e-3)
    assert now.expect(lambda x, y: x * y) == approx(sol.expect(lambda x, y: x * y), rel=1e-3)


@pytest.mark.sample(2)
@pytest.mark.parametrize("t", [0.5, 3, 40])
def test_y_under_hysteresis_is_x_under_hysteresis(t):
    of_x = fl.transient(congestion_in_x(), t, 7, ("high", 0))
    of_y = fl.transient(congestion_in_y(), t, 0, ("high", 0), y=7).y
    assert of_y.cdf([0, 4, 7.5, 12]) == approx(of_x.cdf([0, 4, 7.5, 12]), abs=2e-3)


def test_six_digits_for_a_y_that_grows():
    """It never falls, so its mean is the integral of that of r."""
    law = fl.transient(M(T2, [-1, -1], [2, 0.5]), 20, 0, 1, y=1, tol=1e-6).y
    assert law.mean() == approx(1 + 20 - (1 - math.exp(-60)) / 6, rel=1e-6)


def test_an_atom_is_in_its_place_and_nothing_is_beyond():
    law = fl.transient(MODEL, 1, 0, 0, y=2).y
    assert law.sf([3 - 1e-6, 3]) == approx([math.exp(-2), 0], abs=1e-3)


def test_meshes_end_when_the_inversion_can_take_no_more_terms(monkeypatch):
    """Y(1) is nearly always 1, so the series rings there, alike on all meshes with equal terms."""
    monkeypatch.setattr("fluidlib._at_a_time.of_both._MOST_TERMS", 50)
    model = M([[-1e-7, 1e-7], [0, 0]], [0, 0], [1, 2], capacity=1)
    law = fl.transient(model, 1, 0, 0, tol=1e-5, max_unknowns=400).y
    with pytest.warns(fl.AccuracyWarning, match="from paths"):
        assert law.isf(1e-6) == 1


def test_the_time_zero_and_a_random_start():
    now = fl.transient(MODEL, 0, stats.uniform(0, 2), 0, y=1.5)
    assert now.x is now and now.y.cdf([1.4, 1.5]).tolist() == [0, 1]
    assert now.expect(lambda x, y: x * y) == approx(1.5, rel=1e-3)


def test_a_given_mesh():
    now = fl.transient(MODEL, 5, 0, 1, fl.Mesh([0, 0.5, 1, 2, 4, 6], 5))
    assert now.y.mean() == approx(0.613144, rel=1e-3) and now.y.error is None


def test_y_costs_nothing_until_it_is_asked_for():
    def broken(x):
        raise ZeroDivisionError

    now = fl.transient(M(T2, [1, -1], [broken, -1]), 2, 0, 0)
    assert now.mean() == approx(fl.transient(QUEUE, 2, 0, 0).mean(), rel=2e-3)
    with pytest.raises(fl.ModelError, match="broken.* failed at x"):
        _ = now.y
    assert not fl.transient(MODEL, 2, 0, 0)._windows._sources


def test_neighbouring_times_share_a_larger_sample_of_paths(monkeypatch):
    runs = []

    def counted(times, *others):
        runs.append(len(times))
        return readings(times, *others)

    monkeypatch.setattr(of_both, "readings", counted)
    laws = fl.transient(MODEL, np.linspace(0.9, 1, 10), 0, 1)
    restored = pickle.loads(pickle.dumps(laws[9]))

    def larger_sample(law):
        course = law._windows.course
        return of_both.Readings(course, of_both.FIRST_BATCHES + 1, 1).at(law.t).y.mean()

    assert larger_sample(laws[8]) < larger_sample(laws[9])
    assert runs == [10] * of_both.FIRST_BATCHES + [2]
    assert larger_sample(restored) == larger_sample(laws[9])


def test_times_share_their_transforms():
    laws = fl.transient(MODEL, [15, 25, 40], 0, 1)
    assert len({law.y._source for law in laws}) == 1
    assert laws[1].y.mean() == fl.transient(MODEL, 25, 0, 1).y.mean()


def test_laws_are_values():
    scale = [1.0]
    now = fl.transient(M(T2, [1, -1], [lambda x: scale[0], -1]), [0.5, 1], 0, 0)[1]
    stored, scale[0] = pickle.dumps(now), 5.0
    assert b"cloudpickle" not in stored and now.y.sf(1.1) == 0
    assert (
        pickle.loads(stored).y.cdf(0.4)
        == pickle.loads(pickle.dumps(now.y)).cdf(0.4)
        == now.y.cdf(0.4)
    )


def test_a_law_of_an_earlier_release_has_no_y():
    old = fl.restore(
        1,
        "transient law",
        {
            "model": QUEUE,
            "t": 1,
            "x": 0,
            "phase": 0,
            "mesh": None,
            "tol": 1e-3,
            "max_unknowns": 500,
        },
    )
    with pytest.raises(fl.ModelError, match="stored without its Y"):
        _ = old.y


def test_simulated_states():
    with ThreadPoolExecutor(2) as pool:
        early, late = fl.simulate.transient(MODEL, [0, 5], 0, 1, n=120_000, rng=1, executor=pool)
    assert not early.y.any() and late.y_law.prob_zero == approx(0.351508, abs=5e-3)
    again = pickle.loads(
        pickle.dumps(fl.simulate.transient(MODEL, [0, 5], 0, 1, n=120_000, rng=1)[1])
    )
    assert np.array_equal(again.y, late.y) and "t = 5" in repr(again)


@pytest.mark.parametrize(("speed", "start"), [(-1, 0.7), (1, 0.3)])
@pytest.mark.parametrize("rules", [{}, {"while_y_above": {0.5: {"c": [-2, -2, 1]}}}])
def test_an_atom_that_gets_to_an_end_just_then_is_on_it(speed, start, rules):
    """Only the paths that keep out of the last phase are there."""
    T = np.array([[-3, 3, 0], [3, -4, 1], [0, 0, 0]])
    rates, chance = [speed, speed, -speed / 10], expm(0.7 * T)[0, :2].sum()
    model = M(T, rates, rates, capacity=1, y_capacity=1, **rules)
    now = fl.transient(model, 0.7, start, 0, y=start)
    runs = fl.simulate.transient(model, 0.7, start, 0, start, n=20_000, rng=1)
    for law, levels in [(now.y, runs.y), (now.x, runs.x)][: 1 if rules else 2]:
        assert law.prob_zero + law.prob_full == approx(chance, abs=1e-3)
        assert np.isin(levels, [0, 1]).mean() == approx(chance, abs=0.015)


def test_a_simulated_y_that_creeps_off_zero_is_not_on_it():
    """By then X is within 1e-10 of its root, and so is r in the first phase."""
    model = M([[-1, 1], [1, -1]], [lambda x: 1 - x] * 2, [lambda x: x - 1, -1], capacity=3)
    runs = fl.simulate.transient(model, 23, 2, 0, n=4000, rng=1)
    assert (runs.y == 0).mean() == approx(0.5, abs=0.04)


def test_a_fan_chart_draws_the_quantiles():
    laws = fl.transient(M(**README, y_capacity=2), [2, 0, 1], 0, 0, y=1)
    ax = fl.plotting.fan_chart(laws, shares=[0.5])
    assert ax.lines[0].get_ydata() == approx([1, laws[2].y.ppf(0.5), laws[0].y.ppf(0.5)], abs=0.02)
    corners = ax.collections[0].get_paths()[0].vertices
    assert np.unique(corners[corners[:, 0] == 2, 1]) == approx(
        laws[0].y.ppf([0.25, 0.75]), abs=0.02
    )


@pytest.mark.parametrize("mesh", [None, fl.Mesh([0, 0.5, 1, 2, 4, 8, 16, 30], 6)])
def test_rewards_that_the_law_of_the_time_tells(mesh):
    back = fl.first_return(MODEL, 0.5, 0, 1, mesh)
    assert back.reward(1) == approx(back.time.mean(), rel=1e-4)
    assert back.reward(1, discount=0.3) == approx((1 - back.time.lst(0.3)) / 0.3, rel=1e-3)
    assert back.reward(MODEL.r) == approx(-1, rel=1e-6)


def test_a_reward_counts_the_paths_that_never_end():
    for out in (
        fl.first_exit(interest(), 5, 0, buffer="x"),
        fl.first_return(M(T2, [1, -1], [5, -1]), 0, 0, 1),
    ):
        assert out.reward(2, discount=0.1) == approx(20 * (1 - out.time.lst(0.1)), rel=1e-3)
        with pytest.raises(fl.ModelError, match="may never end.*Give a discount"):
            out.reward(1)
    trapped = fl.first_exit(
        M([[-1, 1], [0, 0]], [-1, 0], [-1, 0], y_capacity=2), 0, 0, 1, buffer="y"
    )
    assert trapped.reward([0, 1], discount=[0, 0.5]) == approx(2 * (1 - math.exp(-1)), rel=1e-4)


def test_a_reward_on_a_path_that_nothing_changes():
    sinking = fl.first_exit(M(T2, [-1, -1]), 2, 0, buffer="x")
    assert sinking.reward(lambda x: x) == approx(2) and fl.first_return(MODEL, 0, 1).reward(1) == 0


MISTAKES = {
    "The rate takes the forms of r": lambda: fl.first_exit(QUEUE, 1, 0, buffer="x").reward([1]),
    "The discount must be a number": lambda: fl.first_exit(QUEUE, 1, 0, buffer="x").reward(1, -1),
    "X may escape": lambda: fl.first_exit(interest(), 5, 0, buffer="x").reward(lambda x: x, 0.1),
    "above y_capacity": lambda: fl.transient(M(**README, y_capacity=1), 1, 0, 0, y=2),
    "A fan chart takes the list": lambda: fl.plotting.fan_chart(fl.transient(MODEL, 1, 0, 0)),
    "shares must be between": lambda: fl.plotting.fan_chart([], shares=[50]),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_names_its_cause(message):
    with pytest.raises(fl.ModelError, match=message):
        MISTAKES[message]()


@pytest.mark.sample(2)
@pytest.mark.parametrize("seed", [69_000, 69_002, 69_003, 69_004, 69_031])
def test_random_models_against_the_simulator(seed):
    rows = measure(seed, PARTS, LaterTrial)[1]
    assert rows and not [row for row in rows if row.is_a_miss]
