"""Round numbers put atoms of X exactly on nodes, where any two meshes agree on half of them."""

import math

import numpy as np
import pytest
from pytest import approx

import fluidlib as fl
from fluidlib.models import production_line

SWAP = [[0, 1], [1, 0]]
BOUNCING = fl.Model([[-0.5, 0.5], [0.5, -0.5]], [1, -1], [1, -1], capacity=2, on_full=SWAP)


def test_a_transient_atom_that_a_reflection_brings_to_zero():
    """The atom, e^-1.5, gets to zero just then. A moment later all of it counts."""
    law = fl.transient(BOUNCING, 3, 1, 0)
    with pytest.warns(fl.AccuracyWarning, match="smears a part of that atom"):
        answer = law.prob_zero
    earlier = fl.transient(BOUNCING, 2.7, 1, 0, tol=1e-2).prob_zero
    assert abs(answer - earlier - math.exp(-1.5)) < law.error <= math.exp(-1.5) * (1 + 1e-9)


def test_a_transient_atom_that_a_reflection_brings_back_to_the_start():
    law = fl.transient(BOUNCING, 2, 1, 0, max_unknowns=400)
    with pytest.warns(fl.AccuracyWarning):
        law.cdf(1)
    assert law.error > math.exp(-1) / 3


def test_atoms_that_are_exact_or_long_gone_do_not_warn():
    early, late = (fl.transient(BOUNCING, t, 1, 0) for t in (0.5, 42))
    assert early.sf(1.5) == approx(0, abs=1e-3)
    assert late.cdf(1) == approx(fl.classical.stationary(BOUNCING).cdf(1), abs=1e-3)


def test_an_exit_along_a_shared_line_into_a_corner():
    T = [[-0.5, 0.25, 0.25], [1, -1.5, 0.5], [1, 0.5, -1.5]]
    model = fl.Model(T, [-1, -1, 2], [1, 1, -2], capacity=2)  # x + y stays at 2
    out = fl.first_exit(model, 1, 1, 1, buffer="y", high=2, tol=1e-3)
    with pytest.warns(fl.AccuracyWarning, match="smears a part of that atom"):
        answer = out.x.prob_full
    assert out.prob_low - answer == approx(out.error, rel=0.2)


@pytest.mark.parametrize(
    ("c", "r", "jumps"),
    [
        ([1, -1], [1, -1], {"on_full": SWAP}),
        ([1, -2], [1, -1], {"on_full": SWAP}),
        ([1, -1], [fl.Piecewise([], [1], at_capacity=0), -1], {}),
    ],
)
def test_an_exit_in_a_corner_where_the_rules_change(c, r, jumps):
    model = fl.Model([[-0.5, 0.5], [0.5, -0.5]], c, r, capacity=2, **jumps)
    with pytest.warns(fl.AccuracyWarning) as seen:
        fl.first_exit(model, 1, 0, 1, buffer="y", high=2, tol=1e-3, max_unknowns=300)
    assert any("knife edge" in str(warning.message) for warning in seen)


@pytest.mark.parametrize(
    ("second", "level", "ask"),
    [
        (1, 0, lambda sol: sol.x.prob_zero),
        (1, 0, lambda sol: sol.x.cdf(0)),
        (1, 0, lambda sol: sol.cdf(0, np.inf)),
        (0.5, 0.5, lambda sol: sol.x.cdf(0.5)),
    ],
)
def test_an_atom_that_blocking_strands_is_in_the_error(second, level, ask):
    """In the reversed line it is an atom of Y, which is exact."""
    sol = fl.solve(production_line(buffers=[1, second]), tol=5e-5, max_unknowns=900)
    truth = fl.solve(production_line(buffers=[second, 1]), tol=5e-5).y.sf(1 - level - 1e-9)
    assert (sol.x.cdf(np.inf), sol.x.sf(1)) == (approx(1), 0)
    with pytest.warns(fl.AccuracyWarning):
        answer = ask(sol)
    assert abs(answer - truth) < sol.error < 10 * abs(answer - truth)


def test_a_stranded_atom_at_a_return_is_in_the_error():
    T, c = [[-1, 0.5, 0.5], [0.3, -0.6, 0.3], [1, 1, -2]], [-1, 0, 1.3]
    blocking = {"y_capacity": 1, "while_y_full": {"c": [0, 0, 1.3]}}
    model = fl.Model(T, c, [1, -1, -0.4], capacity=3, **blocking)
    ret = fl.first_return(model, 2, 0, y=0.5, tol=1e-4, max_unknowns=800)
    with pytest.warns(fl.AccuracyWarning):
        answer = ret.x.cdf(1.5)
    runs = fl.simulate.first_return(model, 2, 0, y=0.5, n=20_000, rng=1)
    assert abs(answer - np.mean(runs.x <= 1.5 + 1e-9)) < ret.error


def test_an_atom_that_is_stranded_on_a_break_warns():
    T, r = [[-1, 0.5, 0.5], [1, -1.5, 0.5], [1, 1, -2]], [fl.Piecewise([1], [-1, 1]), 2, -2]
    rules = {"capacity": 2, "while_y_empty": {"c": [0, 0, 0]}}
    model = fl.Model(T, [0, 1, -2], r, y_capacity=1, **rules)
    with pytest.warns(fl.AccuracyWarning, match="knife edge"):
        sol = fl.solve(model, tol=1e-3)
    simulated = fl.simulate.stationary(model, 200, rng=1).prob_y_zero
    assert 4 * simulated.stderr < abs(sol.y.prob_zero - simulated.value) < sol.error < 0.1
    assert fl.solve(fl.Model(T, [0, 1, -2], r, y_capacity=0.5, **rules), tol=1e-3).error < 1e-3


def test_a_return_along_a_ray_from_the_top_into_the_corner_is_in_the_error():
    T = [[-0.75, 0.25, 0.5], [0.25, -0.75, 0.5], [0.25, 0.25, -0.5]]
    model = fl.Model(T, [1, 0, -1], [-1, fl.Piecewise([1], [-2, 1]), 2], capacity=2, y_capacity=2)
    ret = fl.first_return(model, 0, 0, y=1, tol=1e-3)
    with pytest.warns(fl.AccuracyWarning, match="smears a part of that atom"):
        answer = ret.x.prob_full
    runs = fl.simulate.first_return(model, 0, 0, y=1, n=20_000, rng=1)
    assert abs(answer - np.mean(runs.x > 2 - 1e-9)) < ret.error


def test_a_phase_that_moves_x_has_no_part_in_a_stranded_atom():
    sol = fl.solve(production_line())
    starved = sol.y.cdf(0, ["101", "001"]) + sol.cdf(0, 0, "011")
    assert starved == approx(sol.overflow.x, abs=2e-6)
