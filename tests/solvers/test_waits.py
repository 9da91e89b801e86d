"""No work is spent on a warning that is foretold, or on a value that is already known."""

import numpy as np
import pytest
from pytest import approx

import fluidlib as fl
from tests.ordinary_models import ORDINARY, P
from tests.round_models import round_model
from tests.solvers.test_on_demand import meshes_solved, stated_error


def test_a_cdf_at_the_soonest_time_is_exact():
    """Y rises at first, and then falls no faster than at the rate one."""
    ret = fl.first_return(round_model(14007), 0, 0, y=1)
    assert ret.time.cdf(1) == 0 and ret.time.sf(1) == approx(1)
    assert len(ret._source._costly.solved) == 2


def test_the_first_meshes_of_a_time_keep_to_the_budget(monkeypatch):
    start = ORDINARY["readme"], 0.7, 0, 0.9
    truth = fl.first_return(*start).time.cdf(11)
    monkeypatch.setattr("fluidlib._laws.query._MOST_WORK", 1e9)
    ret = fl.first_return(*start, tol=1e-3)
    with pytest.warns(fl.AccuracyWarning, match="default budget") as seen:
        value = ret.time.cdf(11)
    assert value == approx(truth, abs=stated_error(seen))
    first, second, *_ = ret._source._costly.solved
    assert first.space.mesh.degree < ret._source.near.solved[0].space.mesh.degree
    assert 400 * second.work < 2e9


def test_only_a_time_that_has_nearly_settled_gets_the_reserve(monkeypatch):
    def time_law():
        return fl.first_return(round_model(14004), 0, 0, y=1, tol=1e-5).time

    monkeypatch.setattr("fluidlib._laws.query._MOST_WORK", 2e10)
    assert time_law().cdf(2) == approx(0.9324322, abs=1e-5)
    monkeypatch.setattr("fluidlib._adapt.tuning.NEARLY", 1)
    with pytest.warns(fl.AccuracyWarning, match="too slowly"):
        time_law().cdf(2)


def test_the_work_of_a_passage_counts_both_layers_and_the_exponential():
    def work(y, **interval):
        out = fl.first_exit(ORDINARY["readme"], 0.7, 0, y, buffer="y", tol=0.1, **interval)
        return out._source.near.solved[0].work

    assert work(0.4, high=2) > 1.5 * work(1, high=2)
    assert work(0.4) > 1.2 * work(0)


def test_the_meshes_of_solve_foretell_that_a_curve_will_warn():
    r = [P([0.5], [1, 0.5], 0, -0.5), P([0.5], [-2, 1])]
    rules = {"capacity": 10, "y_capacity": 3, "while_y_full": {"c": [-1.5, 1.5]}}
    sol = fl.solve(fl.Model([[-0.5, 0.5], [1, -1]], [-2, 1], r, **rules))
    before = meshes_solved(sol)
    with pytest.warns(fl.AccuracyWarning, match="too slowly") as seen:
        sol.y.cdf(np.linspace(0, 3, 100))
    assert meshes_solved(sol) == before + 1 and stated_error(seen) < 1e-3
