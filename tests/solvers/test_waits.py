"""No work is spent on a warning that is foretold, or on a value that is already known."""

import numpy as np
import pytest
from pytest import approx

import fluidlib as fl
from fluidlib._adapt import tuning
from fluidlib._problems.stationary import Geometry
from tests.ordinary_models import ORDINARY, P
from tests.round_models import round_model
from tests.solvers.test_on_demand import meshes_solved, stated_error


def test_a_cdf_at_the_soonest_time_is_exact():
    """Y rises at first, and then falls no faster than at the rate one."""
    ret = fl.first_return(round_model(14007), 0, 0, y=1)
    assert ret.time.cdf(1) == 0 and ret.time.sf(1) == approx(1)
    assert len(ret._source._costly.solved) == 2


def test_the_first_meshes_of_a_time_keep_to_the_budget(monkeypatch):
    start, budget = (ORDINARY["readme"], 0.7, 0, 0.9), 4e9
    truth = fl.first_return(*start).time.cdf(11)
    monkeypatch.setattr("fluidlib._laws.query._MOST_WORK", budget)
    with pytest.warns(fl.AccuracyWarning, match="default budget") as seen:
        value = (ret := fl.first_return(*start)).time.cdf(11)
    assert value == approx(truth, abs=stated_error([seen[-1]]))
    first, second, *_ = ret._source._costly.solved
    assert first.space.mesh.degree < ret._source.near.solved[0].space.mesh.degree
    assert tuning.COSTLY_REPEATS * second.work < 2 * budget


def test_a_second_mesh_far_beyond_the_budget_lowers_the_degree(monkeypatch):
    model = round_model(17003)
    usual = fl.solve(model)
    monkeypatch.setattr("fluidlib._laws.query._MOST_WORK", usual._source.near.solved[0].work)
    with pytest.warns(fl.AccuracyWarning, match="default budget"):
        sol = fl.solve(model)
    assert sol.y.prob_zero == approx(usual.y.prob_zero, abs=sol.error)
    first, second = sol._source.near.solved
    assert second.work < 3 * usual._source.near.solved[0].work


def test_a_lower_degree_that_fails_is_tried_only_once(monkeypatch):
    solved, degrees = Geometry.solved, []

    def from_degree_four(self, tol, copied, mesh):
        degrees.append(mesh.degree)
        assert degrees.count(3) < 2
        if mesh.degree < 4:
            raise fl.ConvergenceError("too coarse")
        return solved(self, tol, copied, mesh)

    monkeypatch.setattr(Geometry, "solved", from_degree_four)
    monkeypatch.setattr("fluidlib._laws.query._MOST_WORK", 1e3)
    with pytest.warns(fl.AccuracyWarning, match="default budget"):
        fl.solve(round_model(17003))
    assert degrees[1:] == [3, 4, 5]


def test_only_a_time_that_has_nearly_settled_gets_the_reserve(monkeypatch):
    def time_law():
        return fl.first_return(round_model(14004), 0, 0, y=1, tol=1e-5).time

    monkeypatch.setattr("fluidlib._laws.query._MOST_WORK", 2e10)
    assert time_law().cdf(2) == approx(0.9324322, abs=1e-5)
    monkeypatch.setattr("fluidlib._adapt.tuning.NEARLY", 1)
    with pytest.warns(fl.AccuracyWarning, match="too slowly"):
        time_law().cdf(2)


def test_a_time_is_not_charged_for_copies_that_its_paths_never_reach():
    law = fl.first_return(fl.models.production_line(), 0.7, 0, y=0.9, tol=3e-6).time
    assert law.cdf(7.3) == approx(0.4071526, abs=1e-6)


def test_nor_is_the_level_at_a_return():
    """The last mesh has 4900 unknowns, of which the passage moves on 760."""
    ret = fl.first_return(fl.models.production_line(), 0.7, 0, y=0.9)
    assert ret.x.mean() == approx(1.3261591, rel=1e-6)


def test_an_atom_of_a_time_that_sharpens_slowly_is_noticed():
    """Beside the exact atom at one there is a smeared one. A million paths give 0.671."""
    aims = {"tol": 1e-3, "max_unknowns": 600}
    out = fl.first_exit(round_model(15254), 1.5, 1, 1, buffer="y", high=2, **aims)
    with pytest.warns(fl.AccuracyWarning) as seen:
        value = out.time.cdf(1)
    assert value == approx(0.671, abs=stated_error(seen))


def test_a_ripple_of_one_coarse_mesh_is_not_taken_for_a_kink():
    """The fourth mesh is off by 4e-5 here, and its inversion stalls. The next ones are smooth."""
    law = fl.first_return(round_model(17002), 0, 0, y=1).time
    assert law.cdf(4) == approx(0.1850584, abs=1e-6)


def test_the_meshes_of_solve_foretell_that_a_curve_will_warn():
    r = [P([0.5], [1, 0.5], 0, -0.5), P([0.5], [-2, 1])]
    rules = {"capacity": 10, "y_capacity": 3, "while_y_full": {"c": [-1.5, 1.5]}}
    sol = fl.solve(fl.Model([[-0.5, 0.5], [1, -1]], [-2, 1], r, **rules))
    before = meshes_solved(sol)
    with pytest.warns(fl.AccuracyWarning, match="too slowly") as seen:
        sol.y.cdf(np.linspace(0, 3, 100))
    assert meshes_solved(sol) == before + 1 and stated_error(seen) < 1e-3


def test_a_warning_quotes_the_value_that_is_returned():
    plain, rules = round_model(17002), {"y_capacity": 8, "while_y_full": {"c": [-1, 3]}}
    model = fl.Model(plain.T, plain.c, plain.r, capacity=4, **rules)
    law = fl.first_return(model, 0, 0, y=1, tol=1e-3, max_unknowns=150).time
    with pytest.warns(fl.AccuracyWarning, match=r"P\(τ ≤ 1.5\) = 0,"):
        assert law.cdf(1.5) == 0  # The mesh gives -0.008.


@pytest.mark.parametrize("time", [1, 4])
def test_a_warning_allows_for_changes_that_stall(time):
    """Y only just returns as X gets to its break. The first changes fall fast, and then stall."""
    start = round_model(17014), 0, 0
    truth = np.mean(fl.simulate.first_return(*start, horizon=5, rng=1, y=1).time <= time + 1e-9)
    with pytest.warns(fl.AccuracyWarning) as seen:
        value = fl.first_return(*start, y=1).time.cdf(time)
    assert value == approx(truth, abs=stated_error([seen[-1]]))


def test_a_warning_says_when_it_rests_on_two_meshes():
    """The law has a kink at 2, where the two meshes happen to agree.

    The error is 4e-3. Its estimate is a third to a tenth of that, as rounding has it.
    """
    start = round_model(21029), 0, 0
    truth = np.mean(fl.simulate.first_return(*start, horizon=5, rng=1, y=1).time <= 2 + 1e-9)
    law = fl.first_return(*start, y=1).time
    with pytest.warns(fl.AccuracyWarning, match="only two meshes.*ten times larger, or more"):
        value = law.cdf(2)
    assert value == approx(truth, abs=5e-3)
