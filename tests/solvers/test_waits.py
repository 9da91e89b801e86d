"""No work is spent on a warning that is foretold, or on a value that is already known."""

import pytest
from pytest import approx

import fluidlib as fl
from fluidlib._laws.query import Need
from tests.round_models import round_model


def test_a_cdf_at_the_soonest_time_is_exact():
    """Y rises at first, and then falls no faster than at the rate one."""
    ret = fl.first_return(round_model(14007), 0, 0, y=1)
    assert ret.time.cdf(1) == 0 and ret.time.sf(1) == approx(1)
    assert len(ret._source.meshes(Need.TIME).solved) == 2


def test_a_time_is_not_charged_for_copies_that_its_paths_never_reach():
    law = fl.first_return(fl.models.production_line(), 0.7, 0, y=0.9, tol=3e-6).time
    assert law.cdf(7.3) == approx(0.4071526, abs=3e-6)


@pytest.mark.sample(0)
def test_nor_is_the_level_at_a_return():
    """The last mesh has 4900 unknowns, of which the passage moves on 760."""
    ret = fl.first_return(fl.models.production_line(), 0.7, 0, y=0.9, tol=1e-6)
    assert ret.x.mean() == approx(1.3261591, rel=1e-6)


def test_a_ripple_of_one_coarse_mesh_is_not_taken_for_a_kink():
    """The fourth mesh is off by 4e-5 here, and its inversion stalls. The next ones are smooth."""
    law = fl.first_return(round_model(17002), 0, 0, y=1, tol=1e-6).time
    assert law.cdf(4) == approx(0.1850584, abs=1e-6)


def test_a_warning_quotes_the_value_that_is_returned():
    plain, rules = round_model(17002), {"y_capacity": 8, "while_y_full": {"c": [-1, 3]}}
    model = fl.Model(plain.T, plain.c, plain.r, capacity=4, **rules)
    law = fl.first_return(model, 0, 0, y=1, tol=1e-3, max_unknowns=150).time
    with pytest.warns(fl.AccuracyWarning, match=r"P\(τ ≤ 1.5\) = 0,"):
        assert law.cdf(1.5) == 0  # The mesh gives -0.008.
