"""Feedback that can trap the buffers. On a mesh, mass leaks from one trap into another."""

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
