"""Feedback that can trap the buffers. On a mesh, mass leaks from one trap into another."""

import math
import pickle

import numpy as np
import pytest
from pytest import approx

import fluidlib as fl

P, T = fl.Piecewise, [[-1, 1], [1, -1]]


def behind_a_barrier(rise):
    """Y rises up to X = 1 and then falls by 2, and X stops if Y empties. Beyond 2, both fill."""
    r = [P([1, 2], [rise, -2, 1]), P([1, 2], [-3, -1, 1])]
    rules = {"while_y_empty": {"c": [P([1], [1, 0]), -1]}, "while_y_full": {"c": [1, 0]}}
    return fl.Model(T, [1, -1], r, capacity=4, y_capacity=3, **rules)


def test_a_trap_that_empty_buffers_cannot_get_to_is_not_given():
    model = behind_a_barrier(rise=1)
    assert fl.simulate.path(model, 500, rng=1).x.max() <= 1.5
    with pytest.raises(fl.ModelError, match="can trap the buffers in more than one"):
        fl.solve(model, tol=1e-3)


def test_a_trap_that_they_do_get_to_is_given():
    sol = fl.solve(behind_a_barrier(rise=2.5), tol=1e-3)
    assert (sol.x.prob_full, sol.y.prob_full) == approx((1, 1))


def test_two_traps_that_chance_decides_between_are_refused():
    """X never goes back below 1, and only a Y that rose there lasts until X = 3."""
    c, stopped = [1, P([1], [0, -1])], [P([2], [1, 0]), P([1], [0, -1])]
    r = [P([1, 2, 3], [1, 0.5, -1.25, 1]), P([3], [-1, 1])]
    rules = {"while_y_empty": {"c": stopped}, "while_y_full": {"c": [1, 0]}}
    with pytest.raises(fl.ModelError, match="can trap the buffers in more than one"):
        fl.solve(fl.Model(T, c, r, capacity=4, y_capacity=2, **rules), tol=1e-3)


def fenced(at_zero, **rules):
    """From (2, 1), Y is empty before X can get to zero, and only there could Y climb."""
    r = [P([0.5], [-1, -0.5], at_zero=at_zero), P([0.5], [0, 0.5], at_capacity=-0.5)]
    return fl.Model([[-1, 1], [1, -1]], [-1, 1], r, capacity=3, **rules)


@pytest.mark.parametrize(
    "model", [fenced(1, y_capacity=3, while_y_full={"c": [-1, -0.5]}), fenced(9)]
)
def test_a_return_that_comes_before_any_escape_is_certain(model):
    result = fl.first_return(model, 2, 0, y=1, tol=1e-3)
    times = fl.simulate.first_return(model, 2, 0, 100_000, y=1, rng=1).time
    assert result.probability == 1
    assert result.time.mean() == approx(times.mean(), abs=4 * times.std() / times.size**0.5)


def test_an_overflow_that_comes_before_y_can_fall_far():
    r = [P([0.5, 1], [-2, 1, -0.5]), P([0.5, 1], [-2, 0, 1])]
    start = fl.Model([[-0.5, 0.5], [2, -2]], [-1, 1], r), 1, 1, 2
    interval = {"buffer": "y", "low": None, "high": 2.5}
    times = fl.simulate.first_exit(*start, **interval, n=100_000, rng=1).time
    assert fl.first_exit(*start, **interval, tol=1e-2).time.mean() == approx(times.mean(), rel=1e-2)


def test_a_top_that_only_the_cut_in_x_hides_is_within_reach():
    """Y climbs just as X does, so it gets to the top with X's own tiny chance."""
    T, c = [[-2, 2], [1, -1]], [1, -1]
    model = fl.Model(T, c, [1, P([], [-1], at_zero=-2)])
    of_x, of_y = (fl.first_exit(model, 1, 0, y=1, buffer=own, high=80, tol=1e-2) for own in "xy")
    assert of_y.prob_high == approx(of_x.prob_high, rel=1e-2, abs=0)


def test_a_boundary_that_y_meets_inside_a_stretch_is_within_reach():
    start = fl.Model([[-1, 1], [1, -1]], [1, -1], [2, -2], capacity=4), 1.5, 1, 0.5
    alone = fl.Model([[-1, 1], [1, -1]], [2, -2]), 0.5, 1
    of_y = fl.first_exit(*start, buffer="y", low=None, high=1, tol=1e-3)
    of_x = fl.first_exit(*alone, buffer="x", low=None, high=1)
    assert of_y.time.mean() == approx(of_x.time.mean(), rel=1e-3)


def one_descent(top=3, **rules):
    """Y gains only while X comes down from 4 to 0.5, and then at most 1.75."""
    r = [P([0.5], [-0.5, 1]), P([0.5], [-0.5, -2])]
    return fl.Model(T, [-2, 1], r, capacity=4, y_capacity=top, **rules)


def with_a_mode(r, low, high, top=3):
    above = fl.Model(T, [-2, 1], r, capacity=4, y_capacity=top)
    return fl.hysteresis(one_descent(top), above, low=low, high=high)


@pytest.mark.parametrize(
    ("model", "highest"),
    [
        (with_a_mode([-1, -2], 0.5, 2.5), 1.75),
        # It is at 0.5 when X is 3, and has the slope 0.4 from there.
        (one_descent(while_y_above={0.5: {"r": [P([0.5], [-0.5, 0.8]), -2]}}), 1.5),
        # And at 1 when X is 2, after which it has the slope 0.25.
        (one_descent(while_y_above={0.5: {"c": [-2, 0.5]}, 1: {"c": [-4, 1]}}), 1.375),
    ],
)
def test_a_threshold_that_y_crosses_on_its_way_takes_it_no_further(model, highest):
    def chance(high):
        return fl.first_exit(model, 0, 0, buffer="y", low=None, high=high).probability

    assert (chance(highest - 0.3), chance(highest + 0.01)) == (1, 0)


def test_nor_does_one_that_it_must_cross_hold_it_back():
    """Y gains at least 2 and then loses 1.2, before X is full and Y rises for good."""
    r = [P([2], [rise, -1.2], at_capacity=1) for rise in (1, 2)]
    model = fl.Model(
        T, [1, 1], r, capacity=3, y_capacity=9, while_y_above={1: {"T": 2 * np.array(T)}}
    )
    assert fl.first_return(model, 0, 0, y=0.25).probability == 0


@pytest.mark.parametrize("top", [3, math.inf])
@pytest.mark.parametrize("low", [0.5, 1.8])
def test_a_mode_that_y_cannot_get_to_plays_no_part(low, top):
    plain = one_descent(top)
    sol = fl.solve(with_a_mode([1, 2], low, 2, top), tol=1e-3)
    assert sol.y.mean() == approx(fl.solve(plain, tol=1e-3).y.mean(), rel=2e-3)
    again = pickle.loads(pickle.dumps(sol))
    assert again.y.sf(1) == sol.y.sf(1) and set(again.model.on_y) == {low, 2}


def test_a_stretch_on_which_y_rests_is_no_trap():
    T = [[-1, 0.5, 0.5], [1, -1.5, 0.5], [1, 0.5, -1.5]]
    r = [P([1, 1.5], pieces) for pieces in ([-1, 0, 1], [0.5, 0, 2], [-1, 0, -0.5])]
    plain, sizes = (T, [1, -1, -1], r), {"capacity": 3, "y_capacity": 1}
    idle = fl.Model(*plain, **sizes, while_y_above={0.5: {"c": [1, -1, -1]}})
    means = [fl.solve(model, tol=1e-2).y.mean() for model in (fl.Model(*plain, **sizes), idle)]
    assert means[1] == approx(means[0], rel=1e-2)
