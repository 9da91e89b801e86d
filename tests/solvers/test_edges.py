"""Models at the edges of the class: zero speeds, a T by level, resets, and starts on an end."""

import itertools
import math

import numpy as np
import pytest
from pytest import approx

import fluidlib as fl
from benchmarks.edges import PARTS, EdgeTrial
from benchmarks.round_numbers import measure

M, P = fl.Model, fl.Piecewise
A, B = [[-1, 1], [1, -1]], [[-5, 5], [1, -1]]
RING = [[-2, 2, 0], [0, -2, 2], [2, 0, -2]]


def test_t_changes_at_the_highest_level_that_x_reaches():
    model = M(P([1], [A, B]), [P([1], [1, 0]), -1], [1, -2])
    capped = M(P([], [A], at_capacity=B), [1, -1], [1, -2], capacity=1)
    sol, same = fl.solve(model), fl.solve(capped)
    assert (sol.y.mean(), sol.y.prob_zero) == approx((0.30320, 0.4375), abs=5e-6)
    assert sol.delay([3, 0]).mean() == approx(same.delay([3, 0]).mean())
    times = [fl.first_return(own, 0.5, 0, y=1).time.mean() for own in (model, capped)]
    assert times[0] == approx(times[1])


def test_a_start_that_rests_on_the_capacity_has_its_rate():
    model = M(A, [0, -1], [P([], [-1], at_capacity=1), 0], capacity=1)
    assert fl.first_exit(model, 1, 0, 0.5, buffer="y", high=1).prob_high == approx(math.exp(-0.5))


def test_a_start_on_an_end_is_read_by_the_rates_beyond_it():
    start, ends = (M(A, [1, P([1], [-1, 1])]), 1, 1), {"buffer": "x", "low": None, "high": 1}
    assert fl.first_exit(*start, **ends).time.mean() == 0
    assert not fl.simulate.first_exit(*start, **ends, n=10, horizon=9).time.any()


@pytest.mark.parametrize("top", [None, 3])
def test_y_that_stops_for_good_at_one_height(top):
    rates = [P([1], [1, 0])] * 2
    sol = fl.solve(M(A, rates, rates, y_capacity=top))
    assert (sol.y.mean(), sol.y.prob_zero, sol.y.prob_full) == approx((1, 0, 0))
    assert sol.cdf(1, [0.99, 1.01]) == approx([0, 1]) and sol.expect(np.multiply) == approx(1)


def test_y_that_stops_at_a_random_height_is_refused():
    with pytest.raises(fl.ModelError, match="Y stops for good somewhere between 1 and 2"):
        fl.solve(M(A, [P([1], [1, 0])] * 2, [P([1], [1, 0]), P([1], [2, 0])]))


def test_a_start_on_a_boundary_of_y_follows_its_rules():
    rules = {"capacity": 3, "while_y_empty": {"c": [P([1], [-1, 0])] * 2}}
    start = M(A, [-1, -1], [P([1], [1, -1]), -1], **rules), 1, 0
    ends = {"buffer": "y", "low": None, "high": 0.5}
    assert fl.first_exit(*start, **ends).prob_high == 0
    assert fl.simulate.first_exit(*start, **ends, n=99, horizon=99).prob_high.value == 0


def test_rings():
    for rate, last, size in itertools.product([0.5, 1, 2, 3], [-3, -4, -6], [3, 4]):
        T = rate * (np.roll(np.eye(size), 1, axis=1) - np.eye(size))
        ones = [1] * (size - 1)
        sol = fl.solve(M(T, [*ones, P([1], [1, last - 1])], [1, *[-1] * (size - 1)]), tol=1e-3)
        assert sol.y.mean() == approx(fl.classical.fluid_queue(T, sol.model.r).mean())
    assert fl.transient(M(RING, [1, 1, 1]), 1, 0, 0).cdf([0.999, 1]).tolist() == approx([0, 1])


def test_y_that_rises_only_once_feedback_has_filled_x():
    """X takes 1.5 to fill. Y then rises in one phase, and needs a time of 1 in it."""
    r, rules = [P([], [0], at_capacity=1), 0], {"while_y_empty": {"c": [2, 2]}}
    start = M(A, [P([0.5], [-1, 0])] * 2, r, capacity=3, **rules), 0, 1
    out = fl.first_exit(*start, buffer="y", low=None, high=1)
    assert (out.prob_high, out.time.mean()) == approx((1, 3.5 + (1 + math.exp(-3)) / 2))


def test_feedback_that_leads_to_an_unstable_class():
    c, r = [P([1], [-1, 0]), P([1], [0, -1])], [P([1], [0, 1]), P([1], [-1, 0])]
    rules = {"on_empty": [[0.5, 0.5], [0, 1]], "while_y_empty": {"c": [1, 0]}}
    model = M([[-1, 1], [2, -2]], c, r, capacity=3, **rules)
    assert fl.drift(model).y == approx(1 / 3)
    with pytest.raises(fl.UnstableError, match="Y is unstable"):
        fl.solve(model)


def test_a_reset():
    model = M([[-1, 1], [0, 0]], [1, -1], on_empty=[[1, 0], [1, 0]])
    assert fl.solve(model).x.sf([0, 1, 3]) == approx(np.exp([0, -1, -3]))
    mean = fl.simulate.stationary(model, 200, 500, rng=1).mean_x
    assert mean.value == approx(1, abs=4 * mean.stderr)


def test_ruin_under_a_dividend_barrier():
    T, ruin = [[-100, 100, 0], [110, -110, 0], [0, 0, 0]], np.eye(3)[[0, 2, 2]]
    model = M(T, [110, -110, 0], [-1, 0, 0], capacity=30, on_empty=ruin)
    assert 1 - fl.first_return(model, 10, 0, y=1).probability == approx(0.261049173, abs=1e-6)


def test_a_passage_while_x_can_stop_for_good_anywhere():
    """The machine fails at the rate 2, and Y then drains."""
    model = M([[-2, 2], [0, 0]], [1, 0], [1, -1])
    ret = fl.first_return(model, 0, 0, y=1)
    assert (ret.probability, ret.time.mean(), ret.x.sf(1)) == approx((1, 2, math.exp(-2)), 1e-5)
    with pytest.raises(fl.ModelError, match="X can stop for good anywhere"):
        fl.solve(model)


def test_one_buffer_that_is_all_but_unstable():
    model = M([[-1.000001, 1.000001], [1, -1]], [1, -1])
    sol, exact = fl.solve(model), fl.classical.stationary(model)
    assert sol.x.mean() == approx(exact.mean()) == approx(sol.expect(lambda x, y: x), rel=1e-5)


def test_y_that_is_tied_to_x_is_not_called_unstable():
    model = M([[-2, 2], [1, -1]], [1, -1], [1, P([], [-1], at_zero=0)])
    with pytest.raises(fl.ModelError, match="tied to X"):
        fl.solve(model)
    assert fl.first_return(model, 2, 0, y=1).time.mean() == approx(5, rel=1e-5)


def test_a_passage_that_a_tie_may_keep_from_ending_is_refused():
    """Y gains on X until the first change of phase, and must be below X to return."""
    T = [[-1, 1, 0], [0, -2, 2], [0, 1, -1]]
    with pytest.raises(fl.ModelError, match="may end up tied to X"):
        fl.first_return(M(T, [0, 1, -1], [1, 1, P([], [-1], at_zero=0)]), 2, 0, y=1)


def test_an_end_that_only_a_change_of_phase_on_a_break_could_reach():
    """Y gains up to 1 in one phase, below the break, and up to 1 in the next, above it."""
    T, r = [[-1, 1], [0, 0]], [P([1], [1, 0]), P([1, 2], [0, 1, 0])]
    start = M(T, [1, 1], r, capacity=3), 0, 0, 1
    assert fl.first_exit(*start, buffer="y", high=3).prob_high == 0
    assert fl.first_exit(*start, buffer="y", high=2.5, tol=1e-3).prob_high == approx(
        math.exp(-0.5) - math.exp(-1.5), abs=1e-3
    )


def test_a_trap_that_only_smearing_would_lead_to_does_not_count():
    """Y is full just as X gets to 2, above which nothing would move it."""
    c, r = [P([2], [-2, 0.5]), P([2], [2, 0])], [0, P([2], [1, 0])]
    model = M([[-1, 1], [2, -2]], c, r, capacity=3, y_capacity=1, while_y_full={"c": [2, 2]})
    assert fl.solve(model).y.prob_full == approx(1)


def test_an_exit_of_x_that_may_escape_or_stay():
    """After the first phase, X either rises for ever or falls."""
    model = M([[-3, 1, 2], [0, 0, 0], [0, 0, 0]], [1, 1, -1])
    assert fl.first_exit(model, 1, 0, buffer="x").prob_low == approx(2 / 3)


def test_a_passage_that_must_end_before_x_gets_to_a_trap():
    """Y needs a time of 1/2 at most, and X a time of 1 to get to where Y would only fall."""
    r = [P([2], [1, -1], at_zero=2), P([2], [1, -1])]
    start, ends = (
        (M([[-1, 1], [2, -2]], [0, P([2], [2, -0.5])], r), 0, 0),
        {"low": None, "high": 0.5},
    )
    mean = fl.first_exit(*start, buffer="y", **ends, tol=1e-3).time.mean()
    assert mean == approx(0.5 - (1 - math.exp(-0.25)), rel=1e-3)


def test_x_that_stops_on_a_break_as_y_leaves_its_capacity():
    r = [P([1.5], [-1, -2]), P([1.5], [0.5, -1])]
    model = M(A, [0, 0], r, capacity=2, y_capacity=2, while_y_full={"c": [-1, 2]})
    assert fl.solve(model).x.cdf([1.499, 1.5]) == approx([0, 1])


def test_x_that_wanders_far_before_it_settles_is_not_called_unstable():
    with pytest.raises(fl.ModelError, match="X has no drift"):
        fl.solve(M(P([1], [[[-1, 1], [0, 0]], A]), [1, -1]))


def test_a_lower_end_on_the_capacity():
    start = M(A, [1, -1], [1, -1], capacity=2, y_capacity=2), 2, 0, 2
    assert not fl.simulate.first_exit(*start, buffer="x", low=2, n=10).time.any()
    with pytest.raises(fl.ModelError, match="leaves Y no room"):
        fl.first_exit(*start, buffer="y", low=2)


@pytest.mark.sample(2)
@pytest.mark.parametrize("seed", range(1000, 1012))
def test_models_at_the_edges_against_the_simulator(seed):
    _, rows, refused = measure(seed, PARTS, EdgeTrial)
    assert (rows or refused) and not [row for row in rows if row.is_a_miss]
