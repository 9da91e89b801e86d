"""Where paths can get to, and how soon, against paths that are worked out or simulated."""

import math

import numpy as np
import pytest
from pytest import approx

import fluidlib as fl
from fluidlib._laws.exact import Problem
from fluidlib._laws.goal import Goal
from fluidlib._passages.plans import YPlan
from fluidlib._passages.start import initial_law
from tests.controlled_models import controlled_model
from tests.ordinary_models import P
from tests.round_models import round_model

T = [[-2, 2], [2, -2]]


def soonest_return(model, x, y):
    start = initial_law(model, x, dict.fromkeys(model.phases, 1 / len(model.phases)))
    return YPlan(model, start, (0, y, math.inf), Goal(1e-6, 2000)).soonest[0]


@pytest.mark.parametrize(
    ("c", "r", "rules", "time"),
    [
        # X goes up to 1.5 in 0.75, and then to and fro, with Y falling two thirds of the time.
        ([2, -1], [P([1.5], [1, 0]), P([1.5], [0, -1])], {"capacity": 4, "y_capacity": 1}, 2.25),
        # Y is at 2.25 when X gets to its capacity at the time 2, and then falls at the rate 2.
        ([-1, 2], [P([0.5], [2, 1]), P([0.5], [-2, 1], at_capacity=-2)], {"capacity": 4}, 3.125),
        # Y falls only while X rises above 1.5, and there is room enough for that.
        ([2, -1], [P([1.5], [0, -1]), 3], {"capacity": 4}, 1.75),
        # X must climb to 3, but the ceiling keeps Y from rising meanwhile.
        ([2, -1], [5, P([1], [1, -0.5])], {"capacity": 9, "y_capacity": 1}, 3.5),
        # The rules of the floor do not matter before Y is there.
        ([2, -1], [P([1], [0, -1]), 1], {"capacity": 4, "while_y_empty": {"c": [9, -1]}}, 1.5),
        # X goes on rising far beyond the cut.
        ([1000, -2000], [P([1], [0, -1]), 0.5], {}, 1.001),
    ],
)
def test_the_soonest_return_is_that_of_the_quickest_path(c, r, rules, time):
    assert time * (1 - 1e-9) < soonest_return(fl.Model(T, c, r, **rules), 0, 1) <= time


def test_from_zero_y_must_first_get_to_where_it_can_fall():
    """Y may wait at any small height, but falls only while X is at zero."""
    model = fl.Model(T, [1, -2], [1, P([], [0], at_zero=-3)])
    assert soonest_return(model, 5, 0) == approx(2.5)


def test_a_function_gives_a_time_a_little_too_soon():
    """Y falls at the rate x², and X rises at the rate one. Its cut is far away."""
    model = fl.Model(T, [1, -2], [lambda x: -(x**2), 1])
    assert 0.95 < soonest_return(model, 0, 9) / 3 < 1


@pytest.mark.sample(10)
@pytest.mark.filterwarnings("ignore::fluidlib.AccuracyWarning")
@pytest.mark.parametrize("seed", range(17_000, 17_030))
def test_no_path_returns_before_the_soonest_time(seed):
    model = round_model(seed)
    runs = fl.simulate.first_return(model, 1.25, 0, 2000, horizon=5, y=0.5, rng=seed)
    assert 0 < soonest_return(model, 1.25, 0.5) <= np.min(runs.time[runs.returned])


def test_a_time_before_the_soonest_does_not_keep_a_later_one_from_settling():
    """This is the first model above. Finer meshes give 0.2811001."""
    law = fl.first_return(round_model(17049), 0, 0, y=1, tol=1e-5).time
    assert law.cdf([2, 4]).tolist() == [0, approx(0.2811, abs=1e-5)]


@pytest.mark.sample(4)
@pytest.mark.parametrize("seed", range(12))
def test_no_path_under_control_gets_out_of_reach(seed):
    model = controlled_model(seed)
    reach, path = Problem(model).reach, fl.simulate.path(model, 300, rng=seed)
    lowest, highest = reach.heights()
    assert lowest <= path.y.min() and path.y.max() <= highest + 1e-4
    layers = reach.moves.rules.layers.at(path.y)
    assert all(reach.touches(layer) for layer in set(layers.tolist()))
