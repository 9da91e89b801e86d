"""Round numbers make rays end in ties, and atoms outlive jumps. Both are carried exactly."""

import math

import numpy as np
import pytest
from pytest import approx
from scipy import stats

import fluidlib as fl
from benchmarks import round_numbers
from fluidlib.models import production_line
from tests.ordinary_models import ORDINARY, T2, P

SWAP, HALF = [[0, 1], [1, 0]], [[1, 0], [0.5, 0.5]]
BOUNCING = fl.Model([[-0.5, 0.5], [0.5, -0.5]], [1, -1], [1, -1], capacity=2, on_full=SWAP)
EXCESS = fl.Model([[-1, 1], [3, -3]], [-1, 1], [P([0.5], [0, -1]), P([0.5], [-1, 1])])


def simulated(sample):
    return approx(sample.mean(), abs=4.5 * sample.std() / math.sqrt(sample.size) + 1e-9)


def test_a_return_just_as_x_empties():
    r = [-1, P([], [-1], at_zero=1)]
    model = fl.Model([[-0.1, 0.1], [2, -2]], [1, -1], r, capacity=2, on_empty=HALF)
    time = fl.first_return(model, 0.5, 1, y=0.5, tol=1e-3).time
    assert time.mean() == approx(0.5) and time.cdf([0.499, 0.5]) == approx([0, 1])
    assert fl.simulate.first_return(model, 0.5, 1, 2000, y=0.5, rng=1).time == approx(0.5)


@pytest.mark.parametrize(
    ("model", "x", "mean"),
    [
        (
            fl.Model(
                [[-0.5, 0.5], [2, -2]],
                [1, -1],
                [P([1.5], [-0.5, 0.5], at_capacity=-1), P([1.5], [-2, -0.5], at_zero=1)],
                capacity=10,
                on_empty=HALF,
            ),
            0.5,
            4.2711,
        ),
        (
            fl.Model(
                [[-0.5, 0.5], [1, -1]],
                [-2, 1],
                [P([0.5], [1, 0.5], 0, -0.5), P([0.5], [-2, 1])],
                capacity=10,
                y_capacity=3,
                while_y_full={"c": [-1.5, 1.5]},
            ),
            0,
            1.5810,
        ),
    ],
)
def test_a_touch_is_a_return(model, x, mean):
    assert fl.first_return(model, x, 1, y=1).time.mean() == approx(mean, abs=1e-4)
    assert mean == simulated(fl.simulate.first_return(model, x, 1, 200_000, y=1, rng=1).time)


def test_y_that_is_the_excess_of_x():
    empty, runs = 1 - 1 / (2 * math.e), fl.simulate.stationary(EXCESS, 300, 1000, rng=1)
    assert fl.solve(EXCESS).y.prob_zero == approx(empty, abs=1e-8)
    assert runs.prob_y_zero.value == approx(empty, abs=4 * runs.prob_y_zero.stderr)


def test_an_atom_of_the_time_outlives_a_change_to_a_phase_with_the_same_r():
    model = fl.Model([[-1, 1], [0.1, -0.1]], [-0.5, 1], [-1, P([1], [-1, -2])], capacity=5)
    assert fl.first_return(model, 0, 0, y=1, tol=1e-3).time.cdf(1) == approx(1)


def test_a_battery_and_its_backup():
    r = [P([], [0], at_zero=-40), P([], [0], at_capacity=6)]
    T = [[-1 / 12, 1 / 12], [0.1, -0.1]]
    model = fl.Model(T, [-20, 9], r, capacity=100, y_capacity=2000)
    time = fl.first_return(model, 100, 0, y=2000, tol=1e-3).time
    assert time.cdf([54.9, 55, 55.1]) == approx([0, math.exp(-55 / 12), 0.0106], abs=1e-4)
    assert time.plot(upto=56).lines[1].get_xdata().tolist() == approx([55])


def test_the_corner_of_the_joint_law():
    sol = fl.solve(ORDINARY["readme"])
    assert sol.cdf(0, 0) == approx(sol.y.prob_zero, abs=1e-6) == approx(0.23523, abs=5e-6)


def test_a_ray_that_comes_back_to_its_corner():
    T, r = np.ones((3, 3)) - 3 * np.eye(3), [1, P([], [-1], at_zero=0.5), -3]
    law = fl.solve(fl.Model(T, [1, -1, -2], r, capacity=4), tol=1e-6).y
    assert (law.prob_zero, law.mean()) == approx((0.2388245, 0.5322335), abs=5e-7)


def test_rays_between_two_capacities():
    T = [[-3.1, 0.1, 3], [0, -1, 1], [1, 1, -2]]
    r = [P([1], [-2, 1], at_capacity=-1), -1, P([1], [-0.5, -1])]
    law = fl.solve(fl.Model(T, [-1, 2, 2], r, capacity=3, y_capacity=2)).y
    found = law.prob_zero, law.mean(), law.prob_full
    assert found == approx((0.7281358, 0.1103957, 0.0003616), abs=3e-7)


def test_y_that_gets_to_zero_just_where_r_stops():
    model = fl.Model([[-0.2, 0.2], [0.2, -0.2]], [1, -1], [P([1, 2], [1, -1, 0]), -1], capacity=3)
    with pytest.warns(fl.AccuracyWarning, match="converge too slowly"):
        sol = fl.solve(model, tol=1e-6)
    assert abs(sol.y.prob_zero - 0.875) < sol.error < 1e-3


def test_a_transient_atom_that_a_reflection_brings_to_zero():
    """The atom, e^-1.5, gets to zero just then, and counts."""
    now, before = (fl.transient(BOUNCING, t, 1, 0) for t in (3, 3 - 1e-3))
    assert now.prob_zero - before.prob_zero == approx(math.exp(-1.5), abs=1e-3)
    assert before.cdf(1e-3) - before.cdf(0.99e-3) == approx(math.exp(-1.5), abs=1e-3)


def test_a_transient_atom_that_a_reflection_brings_back_to_the_start():
    law = fl.transient(BOUNCING, 2, 1, 0)
    assert law.cdf(1) - law.cdf(1 - 1e-9) == approx(math.exp(-1), abs=1e-3)


def test_atoms_that_are_early_or_long_gone():
    early, late = (fl.transient(BOUNCING, t, 1, 0) for t in (0.5, 42))
    assert early.sf(1.5) == approx(0, abs=1e-3)
    assert late.cdf(1) == approx(fl.classical.stationary(BOUNCING).cdf(1), abs=1e-3)


def test_an_exit_of_x_after_a_reflection_has_an_atom():
    time = fl.first_exit(BOUNCING, 1, 0, buffer="x", tol=1e-4).time
    assert time.cdf(3) - time.cdf(3 - 1e-9) == approx(math.exp(-1.5), abs=1e-5)


def test_an_exit_along_a_shared_line_into_a_corner():
    T = [[-0.5, 0.25, 0.25], [1, -1.5, 0.5], [1, 0.5, -1.5]]
    model = fl.Model(T, [-1, -1, 2], [1, 1, -2], capacity=2)  # x + y stays at 2
    out = fl.first_exit(model, 1, 1, 1, buffer="y", high=2, tol=1e-6)
    assert (out.x.prob_full, out.x.prob_zero) == approx((out.prob_low, out.prob_high))
    assert out.prob_low == approx(fl.first_exit(model, 1, 1, buffer="x", high=2).prob_high)


@pytest.mark.parametrize(
    ("c", "r", "jumps"),
    [
        ([1, -1], [1, -1], {"on_full": SWAP}),
        ([1, -2], [1, -1], {"on_full": SWAP}),
        ([1, -1], [P([], [1], at_capacity=0), -1], {}),
    ],
)
def test_an_exit_in_a_corner_where_the_rules_change(c, r, jumps):
    model = fl.Model([[-0.5, 0.5], [0.5, -0.5]], c, r, capacity=2, **jumps)
    out = fl.first_exit(model, 1, 0, 1, buffer="y", high=2, tol=1e-3)
    truth, noise = fl.simulate.first_exit(model, 1, 0, 1, buffer="y", high=2, rng=1).prob_high
    assert out.prob_high == approx(truth, abs=4.5 * noise + 1e-9)


@pytest.mark.parametrize(
    ("second", "level", "ask"),
    [
        (1, 0, lambda sol: sol.x.prob_zero),
        (1, 0, lambda sol: sol.x.cdf(0)),
        (1, 0, lambda sol: sol.cdf(0, np.inf)),
        (0.5, 0.5, lambda sol: sol.x.cdf(0.5)),
    ],
)
def test_an_atom_that_blocking_makes(second, level, ask):
    """In the reversed line it is an atom of Y."""
    sol = fl.solve(production_line(buffers=[1, second]), tol=1e-5)
    truth = fl.solve(production_line(buffers=[second, 1]), tol=1e-5).y.sf(1 - level - 1e-9)
    assert ask(sol) == approx(truth, abs=2e-5)


def test_an_atom_that_blocking_makes_before_a_return():
    T, c = [[-1, 0.5, 0.5], [0.3, -0.6, 0.3], [1, 1, -2]], [-1, 0, 1.3]
    blocking = {"y_capacity": 1, "while_y_full": {"c": [0, 0, 1.3]}}
    model = fl.Model(T, c, [1, -1, -0.4], capacity=3, **blocking)
    law = fl.first_return(model, 2, 0, y=0.5, tol=1e-3).x
    runs = fl.simulate.first_return(model, 2, 0, y=0.5, n=100_000, rng=1)
    assert law.cdf(1.5) == simulated(runs.x <= 1.5 + 1e-9)
    assert runs.x_law.cdf(1.5) == approx(np.mean(runs.x <= 1.5 + 1e-9))


def test_an_atom_that_is_stopped_on_a_break():
    T, r = [[-1, 0.5, 0.5], [1, -1.5, 0.5], [1, 1, -2]], [P([1], [-1, 1]), 2, -2]
    model = fl.Model(T, [0, 1, -2], r, y_capacity=1, capacity=2, while_y_empty={"c": [0, 0, 0]})
    truth = fl.simulate.stationary(model, 300, 2000, rng=1).prob_y_zero
    assert fl.solve(model, tol=1e-3).y.prob_zero == approx(truth.value, abs=4 * truth.stderr + 1e-3)


def test_a_return_along_a_ray_from_the_top_into_the_corner():
    T = [[-0.75, 0.25, 0.5], [0.25, -0.75, 0.5], [0.25, 0.25, -0.5]]
    model = fl.Model(T, [1, 0, -1], [-1, P([1], [-2, 1]), 2], capacity=2, y_capacity=2)
    runs = fl.simulate.first_return(model, 0, 0, y=1, n=100_000, rng=1)
    assert fl.first_return(model, 0, 0, y=1, tol=1e-3).x.prob_full == simulated(runs.x == 2)


def test_a_phase_that_moves_x_has_no_part_in_a_blocked_atom():
    sol = fl.solve(production_line())
    starved = sol.y.cdf(0, ["101", "001"]) + sol.cdf(0, 0, "011")
    assert starved == approx(sol.overflow.x, abs=2e-6)


def test_the_papers_arrays_have_no_copies_in_them():
    sol = fl.solve(ORDINARY["readme"], tol=1e-3)
    ops = fl.Operators(sol.model, sol.mesh)
    assert sol.psi == approx(ops.psi()) and sol.p.size == ops.sign.size


@pytest.mark.sample(0)
def test_a_ray_that_turns_too_often_to_be_followed_warns():
    model = fl.Model(
        np.multiply(T2, 0.01), [1, -1], [0, 0], capacity=1, on_empty=SWAP, on_full=SWAP
    )
    with pytest.warns(fl.AccuracyWarning) as seen:
        fl.transient(model, 60, 0.5, 0, tol=1e-4, max_unknowns=300)
    assert "rays branch or turn too often" in str(seen[-1].message)
    # At a looser tol, paths check the answers instead. Those with no jump are back at the start.
    law = fl.transient(model, 60, 0.5, 0, tol=0.01, max_unknowns=300)
    assert np.diff(law.cdf([0.499, 0.5]))[0] == approx(math.exp(-0.9), abs=0.01)


@pytest.mark.sample(1)
@pytest.mark.parametrize("seed", [7, 8, 14, 16])
def test_round_models_against_the_simulator(seed):
    _, rows, refused = round_numbers.measure(seed)
    assert len(rows) > 10 and not refused and not [row for row in rows if row.is_a_miss]


def test_the_joint_density_is_zero_beyond_the_rays_of_a_finite_y():
    sol = fl.solve(
        fl.Model(T2, [1, -1], [1, P([1], [-1, -0.2])], capacity=3, y_capacity=4), tol=1e-3
    )
    assert sol.pdf([1, 0.1], [0.95, 3.15]).tolist() == [0, 0]
    path = fl.simulate.path(sol.model, 2000, rng=1)
    assert not sol._base.plan.envelope.excludes(path.x, path.y + 1e-12 * (path.y < 1)).any()


@pytest.mark.parametrize("phase", [0, 1])
def test_a_start_on_a_full_y_goes_by_the_rules_that_hold_there(phase):
    """X rests at 1 while Y is full, and then both fall to zero together, unless the phase jumps."""
    T = [[-1, 0, 1], [0, -1, 1], [0.5, 0.5, -1]]
    rules = {"capacity": 3, "y_capacity": 1, "while_y_full": {"c": [0, 0, -1]}}
    model = fl.Model(T, [0.5, 1, -1], [0, 1, -1], **rules)
    runs = fl.simulate.first_return(model, 1, phase, 100_000, y=1, rng=1)
    law = fl.first_return(model, 1, phase, y=1, tol=1e-3).x
    assert law.mean() == simulated(runs.x) and law.prob_zero == simulated(runs.x == 0)


def test_a_start_with_a_density_on_a_full_y_does_too():
    rules = {"capacity": 3, "y_capacity": 1, "while_y_full": {"c": [0, 0]}}
    model = fl.Model([[-1, 1], [0, 0]], [1, -1], [0, -1], **rules)
    start = stats.uniform(1.5, 1)  # X waits for the jump, and then falls by 1
    assert fl.first_return(model, start, 0, y=1, tol=1e-4).x.mean() == approx(1, abs=1e-4)


def test_a_ray_that_no_change_of_phase_leaves():
    r = [P([1.5], [0.5, -0.5]), P([1.5], [-0.5, 0.5])]
    model = fl.Model([[-0.5, 0.5], [2, -2]], [1, -1], r, capacity=2, on_full=[[0.5, 0.5]] * 2)
    runs, law = fl.simulate.stationary(model, 300, 1500, rng=1), fl.solve(model).y
    assert law.prob_zero == approx(runs.prob_y_zero.value, abs=4 * runs.prob_y_zero.stderr)
    assert law.mean() == approx(runs.mean_y.value, abs=4 * runs.mean_y.stderr)


def test_simulated_buffers_that_always_empty_together_are_both_at_zero():
    model = fl.Model([[-1, 1], [2, -2]], [1, -3], [0.7, -2.1])
    assert not fl.simulate.first_return(model, 1, 0, 2000, y=0.7, rng=1).x.any()


def test_mass_that_a_ray_sheds_just_misses_zero_and_rests():
    """Cells of one width converge at first order here, so three such meshes give the limit."""
    r = [P([0.5, 1], [-1, 1, -1]), P([0.5, 1], [-1, -1, 0], at_zero=-0.5)]
    model = fl.Model([[-1, 1], [1, -1]], [-1, 2], r, capacity=3)
    sol = fl.solve(model)
    meshes = (fl.Mesh(np.r_[np.linspace(0, 1.5, 3 * n + 1), 2, 3], 3) for n in (10, 20, 40))
    a, b, c = (fl.solve(model, mesh).y.prob_zero for mesh in meshes)
    limit = c - (c - b) ** 2 / (c - 2 * b + a)
    assert abs(sol.y.prob_zero - limit) < sol.error < 1e-4
