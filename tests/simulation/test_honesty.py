"""The simulator says when it cannot be trusted."""

import warnings

import numpy as np
import pytest
from pytest import approx

import fluidlib as fl
from tests.ordinary_models import T2
from tests.random_models import two_speed_model

QUEUE = fl.Model(T2, [1, -1], [1, -1], ["on", "off"])


def test_a_slow_part_of_the_chain():
    g = 1e4
    T = np.kron([[-1 / g, 1 / g], [4 / g, -4 / g]], np.eye(2)) + np.kron(
        np.eye(2), [[-g, g], [2 * g, -2 * g]]
    )
    model = fl.Model(T, [-1.7, 0.3, -0.9, 1.1], [-1, 0.5, -0.6, 0.9])
    with pytest.warns(fl.AccuracyWarning, match="to forget its start"):
        runs = fl.simulate.stationary(model, horizon=0.1, samples=50, rng=1)
    assert runs.prob_x_zero.value == approx(0.53813, abs=4 * runs.prob_x_zero.stderr)


def test_paths_that_miss_the_exact_law_of_x():
    rare = fl.Model([[-1e-9, 1e-9], [1, -1]], [-1, 1], [-1, 1])
    with pytest.warns(fl.AccuracyWarning, match="where it is exactly"):
        fl.simulate.stationary(rare, n=50, horizon=100, rng=1)


@pytest.mark.sample(2)
@pytest.mark.parametrize("seed", range(12))
def test_never_far_from_the_exact_law_without_a_warning(seed):
    model = two_speed_model(seed)
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        runs = fl.simulate.stationary(model, n=100, samples=100, rng=seed)
    exact = fl.classical.stationary(model)
    tail = runs.estimate(lambda x, y, phase: x > exact.mean())
    assert seen or abs(tail.value - exact.sf(exact.mean())) < 5 * tail.stderr


@pytest.mark.parametrize("unit", [3600, 1e-4])
def test_default_horizon_follows_the_units(unit):
    runs = fl.simulate.first_return(fl.Model(np.divide(T2, unit), [1, -1], [1, -1]), 0, 0, rng=1)
    assert runs.returned.all() and runs.time_law.mean() == approx(2 * unit, rel=0.02)


def test_paths_that_are_cut_bias_what_is_asked():
    runs = fl.simulate.first_return(QUEUE, 0, 0, 10_000, horizon=3, rng=1)
    assert runs.pending == np.sum(~runs.returned) and 0 < runs.time_law.cdf(2) < 1
    law = runs.time_law
    for ask in (
        law.mean,
        law.var,
        lambda: law.sf(4),
        lambda: law.ppf(0.95),
        lambda: runs.x_law.cdf(1),
    ):
        with pytest.warns(fl.AccuracyWarning, match="cut at the horizon"):
            ask()


def test_a_default_horizon_that_cuts_paths_says_so_at_once(monkeypatch):
    monkeypatch.setattr("fluidlib._simulation.horizons._CERTAIN_RETURN", (1, (1, 10)))
    with pytest.warns(fl.AccuracyWarning, match="cut at the horizon"):
        fl.simulate.first_return(QUEUE, 0, 0, 1000, rng=1)


def test_paths_that_would_never_return_are_no_bias():
    runs = fl.simulate.first_return(fl.Model(T2, [1, -1], [5, -1]), 0, 0, 2000, rng=1)
    assert runs.pending == 0 and runs.returned.mean() == approx(0.4, abs=0.04)


@pytest.fixture(scope="module")
def runs():
    return fl.simulate.stationary(QUEUE, n=100, horizon=500, rng=1)


def test_a_quantile_beyond_the_sample(runs):
    assert runs.y.isf(1e-2) == approx(np.log(200 / 3), rel=0.1) and runs.y.ppf(1e-9) == 0
    with pytest.warns(fl.AccuracyWarning, match="fewer than 5 of the 100,000"):
        runs.y.isf(1e-9)


def test_phase_is_an_index_and_refuses_a_label(runs):
    for compare in (lambda p: p == "on", lambda p: p != "on", lambda p: np.isin(p, ["on"])):
        with pytest.raises(fl.ModelError, match=r"phases.index\(label\)"):
            runs.estimate(lambda x, y, phase, compare=compare: compare(phase))
        with pytest.raises(fl.ModelError, match="holds indices"):
            compare(fl.simulate.path(QUEUE, 1, rng=1).phase[1:])
    on = runs.estimate(lambda x, y, phase: phase == runs.phases.index("on"))
    assert on == runs.estimate(lambda x, y, phase: np.array([1, 0])[phase])
    assert on.value == approx(1 / 3, abs=4 * on.stderr)


def test_labels_that_are_other_numbers_than_the_indices():
    path = fl.simulate.path(fl.Model(T2, [1, -1], [1, -1], [5, 7]), 9, rng=1)
    with pytest.warns(UserWarning, match="5 is not taken as a label"):
        assert not (path.phase == 5).any()
