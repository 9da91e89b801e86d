"""Thresholds in Y, jumps at a level, and hysteresis."""

import pickle

import numpy as np
import pytest
from pytest import approx
from scipy import stats

import fluidlib as fl
from benchmarks.control import PARTS, ControlTrial
from benchmarks.round_numbers import measure
from tests.controlled_models import (
    FREE,
    QUESTIONS,
    T2,
    THROTTLED,
    back_pressure,
    congestion_in_x,
    congestion_in_y,
    controlled_model,
    held_on_a_threshold,
    link,
)

M, P, SWAP = fl.Model, fl.Piecewise, [[0, 1], [1, 0]]
README = {"T": T2, "c": [1, -1], "r": [1, P([1], [-1, -0.2])]}
MESH = fl.Mesh([0, 0.25, 0.5, 1, 2, 4, 8, 16], 5)


def agrees(estimate, value):
    return abs(estimate.value - value) < 4 * estimate.stderr


@pytest.mark.parametrize("name", QUESTIONS)
def test_models_with_known_answers(name):
    ask, truths, tol = QUESTIONS[name]
    assert np.all(np.abs(np.divide(ask(), truths) - 1) <= tol)


def test_a_threshold_that_changes_nothing():
    plain, parted = M(**README), M(**README, while_y_above={1: {}}, on_y={2: np.eye(2)})

    def answers(model):
        sol, back = fl.solve(model, MESH), fl.first_return(model, 0.5, 0, 2, MESH)
        of_y = [sol.y.prob_zero, sol.y.moment(3), *sol.y.pdf([1.5, 2]), sol.cdf(1, 3), sol.cov()]
        return [*of_y, sol.expect(np.minimum), back.probability, back.time.mean(), back.x.mean()]

    assert answers(parted) == approx(answers(plain), rel=1e-6)


def test_y_on_a_threshold_is_x_on_a_break():
    """With the average of T, and an atom there."""
    faster, speeds = 3 * np.array(T2), [P([1], [2, -0.5]), P([1], [-1, -2])]
    exact = fl.classical.stationary(M(P([1], [T2, faster]), speeds))
    model = M(T2, [-1, -1], [2, -1], while_y_above={1: {"T": faster, "r": [-0.5, -2]}})
    law, v = fl.solve(model).y, [0, 0.5, 1 - 1e-9, 1, 2]
    assert law.cdf(v, 0) == approx(exact.cdf(v, 0), abs=1e-9) and law.cdf(1) - law.cdf(v[2]) > 0.05
    assert agrees(fl.simulate.stationary(model, 300, 300, rng=1).mean_y, exact.mean())
    exits = (
        fl.first_exit(m, 0, 1, buffer=b, low=None, high=1)
        for m, b in ((model, "y"), (M(T2, [2, -1]), "x"))
    )
    assert next(exits).time.mean() == approx(next(exits).time.mean(), rel=1e-6)


def test_r_on_a_boundary_is_c_on_a_boundary():
    T = 1 - 4 * np.eye(4)
    speeds = [P([], [1], at_zero=0), P([], [2], at_capacity=3), P([], [-2], at_capacity=0.5), -1]
    exact = fl.solve(M(T, speeds, capacity=2))
    ends = {"while_y_empty": {"r": [0, 2, -2, 1]}, "while_y_full": {"r": [1, 3, 0.5, -3]}}
    model = M(T, [0] * 4, [1, 2, -2, -1], y_capacity=2, **ends)
    sol = fl.solve(model)
    assert (*sol.y.cdf([0, 1]), sol.overflow.y) == approx((*exact.x.cdf([0, 1]), exact.overflow.x))
    assert agrees(fl.simulate.stationary(model, 300, 300, rng=1).mean_y, exact.x.mean())


@pytest.mark.parametrize("level", [0, 1, 3])
def test_jumps_in_y_are_jumps_in_x(level):
    """At zero, some of what arrives leaves again at once."""
    jumps, top = {level: [[0.5, 0.5], [0.25, 0.75]]}, 3 if level else np.inf
    exact = fl.classical.stationary(M(T2, [1, -1], capacity=top, on_x=jumps))
    model = M(T2, [-1, -1], [1, -1], y_capacity=top, on_y=jumps)
    assert fl.solve(model).y.cdf([0, 0.5, 2]) == approx(exact.cdf([0, 0.5, 2]), abs=1e-9)
    assert agrees(fl.simulate.stationary(model, 300, 300, rng=1).mean_y, exact.mean())


def test_on_empty_and_on_full_are_jumps_at_the_ends():
    old, new = (
        fl.solve(M(**README, capacity=2, y_capacity=3, **jumps)).y.mean()
        for jumps in ({"on_empty": SWAP, "on_full": SWAP}, {"on_x": {0: SWAP, 2: SWAP}})
    )
    assert old == new


def test_smooth_rates_on_a_threshold():
    above = {"c": [lambda x: 0.5 - x, lambda x: -2 * x], "r": [lambda x: x - 0.7, -1]}
    model = M(
        T2, [lambda x: 1 - x, lambda x: -x], [lambda x: 1 + x, -0.5], while_y_above={1: above}
    )
    sol, runs = fl.solve(model, tol=1e-3), fl.simulate.stationary(model, 500, 150, 1, samples=200)
    assert agrees(runs.mean_x, sol.x.mean()) and agrees(runs.mean_y, sol.y.mean())
    assert agrees(runs.estimate(lambda x, y, i: y == 1), np.diff(sol.y.cdf([1 - 1e-9, 1]))[0])


def test_the_top_band_decides_stability():
    assert fl.solve(M(T2, [1, -1], [5, 1], while_y_above={2: {"r": [1, -1]}})).y.cdf(1.9) == 0
    with pytest.raises(fl.UnstableError, match=r"Y is unstable \(drift \+1"):
        fl.solve(M(T2, [1, -1], [1, -1], while_y_above={2: {"r": [5, -1]}}))
    unbounded = fl.hysteresis(M(T2, [1, -1], [5, -1]), M(T2, [1, -1], [1, -1]), low=1, high=2)
    assert fl.drift(unbounded).y == approx(-1 / 3) and fl.solve(unbounded).y.mean() > 1
    assert fl.first_return(unbounded, 0, ("high", 0), y=3).probability == 1


def around_a_corner(fall, x=2, y=2):
    """At X = x it turns to rise in both buffers, and at Y = y to fall. A turn scales by `fall`."""
    T, rises, falls = [[-1, 1], [1, -1]], [[0, 1], [0, 1]], [[1, 0], [1, 0]]
    return M(T, [-1, 1], [-fall, 1], capacity=4, y_capacity=3, on_x={x: rises}, on_y={y: falls})


@pytest.mark.parametrize(
    "model",
    [
        around_a_corner(0.5),
        around_a_corner(0.5, x=0, y=3),
        # Y turns at a break of X, and X by a jump at a height of Y.
        M(
            T2,
            [1, -1],
            [P([2], [1, -1]), P([2], [2, -0.5])],
            capacity=4,
            y_capacity=3,
            on_y={1: [[0, 1], [1, 0]]},
        ),
    ],
)
def test_jumps_that_spiral_into_a_corner_are_refused(model):
    for ask in (fl.solve, lambda model: fl.simulate.path(model, 0.01)):
        with pytest.raises(fl.ModelError, match="infinitely fast.*fl.hysteresis"):
            ask(model)


@pytest.mark.parametrize("fall", [1, 2])
def test_jumps_that_circle_a_corner_or_spiral_out_are_followed(fall):
    model = around_a_corner(fall)
    runs = fl.simulate.stationary(model, 200, 200, rng=1)
    assert fl.solve(model, tol=1e-2).y.mean() == approx(runs.mean_y.value, abs=0.05)


def test_rules_under_which_x_has_no_drift_are_not_taken_for_the_whole_model():
    above = {0.5: {"c": [1, -1]}}
    model = M([[-1, 1], [1, -1]], [-2, 1], [-1, 1], y_capacity=1, while_y_above=above)
    with pytest.raises(fl.ModelError, match="under some of the rules it does not drift down"):
        fl.solve(model)


@pytest.mark.sample(0)
def test_more_rays_than_a_mesh_has_room_for():
    model = controlled_model(64105)
    with pytest.warns(fl.AccuracyWarning, match="rays branch.*Check it with fl.simulate"):
        sol = fl.solve(model, tol=1e-2)
    runs = fl.simulate.stationary(model, 500, 1000, rng=1)
    assert sol.y.mean() == approx(runs.mean_y.value, abs=4 * runs.mean_y.stderr)


def test_rules_that_drive_x_up_by_taking_turns():
    """Each mode alone ends up in a phase that drains X, but the switch leads out of that phase."""
    T = [[-0.1, 0.1], [0, 0]]
    model = M(T, [1, -1], [-1, 1], y_capacity=1, on_y={1: [[1, 0], [1, 0]]})
    with pytest.raises(fl.ModelError, match="it may be unstable. Give X a capacity"):
        fl.solve(model, tol=1e-2)


@pytest.mark.sample(1)
@pytest.mark.parametrize("build", [back_pressure, held_on_a_threshold, congestion_in_x])
def test_storing_and_drawing(build):
    sol = fl.solve(pickle.loads(pickle.dumps(build())), tol=1e-3)
    assert pickle.loads(pickle.dumps(sol)).x.mean() == sol.x.mean()
    assert fl.plotting.overview(sol).axes[0].lines


def test_hysteresis_keeps_the_rules_of_its_models():
    rules = {
        "on_empty": SWAP,
        "while_y_empty": {"c": [2, -1]},
        "while_y_above": {1: {"r": [1, -2]}},
    }
    one = M(lambda x: [[-2 - x, 2 + x], [1, -1]], [1, -1], [1, -1], capacity=2, **rules)
    twice = pickle.loads(pickle.dumps(fl.hysteresis(one, one, "x", low=0, high=1)))
    mesh = fl.Mesh([0, 0.5, 1, 2], 4)
    assert fl.solve(twice, mesh).y.mean() == approx(fl.solve(one, mesh).y.mean())


def test_an_atom_of_a_time_that_comes_through_a_threshold():
    model = M(T2, [-1, -1], [-1, 1], y_capacity=3, while_y_above={1: {"r": [-2, 1]}})
    time = fl.first_return(model, 0, 0, y=2).time
    assert time.cdf([1.499, 1.5]) == approx([0, np.exp(-3)], abs=1e-3)


def test_a_capacity_that_feedback_keeps_x_from():
    sol = fl.solve(back_pressure())
    assert sol.overflow.x == sol.x.prob_full == sol.x.sf(19) == 0 < sol.x.sf(15)


def test_a_simulated_delay_obeys_littles_law():
    model, a = back_pressure(), np.outer([1, 0.4], [0, 6, 12]).ravel()
    inflow = [P([], [8], at_zero=min(rate, 8)) for rate in a]
    sol = fl.solve(model)
    throughput = sum(rate * sol.x.cdf(99, i) for rate, i in zip(a, model.phases, strict=True))
    of_y, of_x = (fl.simulate.delay(model, *of, rng=1, horizon=600) for of in ((inflow,), (a, "x")))
    assert of_x.mean() == approx(sol.x.mean() / (throughput - sol.overflow.x), rel=0.03)
    assert of_y.mean() == approx(
        sol.y.mean() / (throughput - sol.overflow.x - sol.overflow.y), rel=0.02
    )
    with pytest.raises(fl.ModelError, match="fl.simulate.delay"):
        sol.delay(inflow)


def test_a_simulated_delay_matches_the_solved_one():
    model, inflow = M(**README), [lambda x: 2 + x, 0.5]
    solved, drawn = (
        fl.solve(model).delay(inflow),
        fl.simulate.delay(model, inflow, rng=1, horizon=800),
    )
    assert drawn.cdf([0, 1, 4], 0) == approx(solved.cdf([0, 1, 4], 0), abs=0.01)


def at_a_threshold(**above):
    free = link(1)
    return M(free.T, free.c, free.r, capacity=20, y_capacity=20, while_y_above={12: above})


PINCHED = M(T2, [P([1], [1, -1]), -1], [1, -1], capacity=2, while_y_above={1: {"r": [-1, -1]}})
MISTAKES = {
    "x = 0 and y = 12.*both buffers at once.*fl.hysteresis": lambda: fl.solve(
        at_a_threshold(c=link(0.4).c, r=link(0.4).r)
    ),
    "x = 1 and y = 1.*fl.hysteresis": lambda: fl.simulate.path(PINCHED, 1),
    "on_x has the level 3, above the capacity of 2": lambda: M(
        **README, capacity=2, on_x={3: SWAP}
    ),
    "A level of on_y must be zero or positive": lambda: M(**README, on_y={-1: SWAP}),
    "on_y at 1 is no stochastic matrix": lambda: M(**README, on_y={1: T2}),
    "on_x must be a dict": lambda: M(**README, on_x=SWAP),
    "on_empty and on_x both": lambda: M(**README, on_empty=SWAP, on_x={0: SWAP}),
    "the level 0, which is a boundary": lambda: M(**README, while_y_above={0: {"r": [1, -1]}}),
    "In while_y_above at 1: T has 2 phases": lambda: M(**README, while_y_above={1: {"r": [1]}}),
    "Without r there is no buffer Y": lambda: fl.hysteresis(M(*FREE), M(*THROTTLED), low=1, high=2),
    "low = 2 must be below": lambda: fl.hysteresis(link(1), link(1), low=2, high=2),
    "the same capacity": lambda: fl.hysteresis(M(*FREE), M(*FREE, capacity=9), "x", low=1, high=2),
    "One of the two models has no r": lambda: fl.hysteresis(M(*FREE), M(**README), low=1, high=2),
    "plain lists or arrays": lambda: fl.hysteresis(
        *[M(lambda x: {"a": {}}, [1])] * 2, "x", low=1, high=2
    ),
    "y = 11 rules out the mode": lambda: fl.first_return(congestion_in_y(), 0, ("low", 0), y=11),
    "x = 5 rules out the mode": lambda: fl.transient(congestion_in_x(), 1, 5, ("high", 0)),
    "y = 0 rules out": lambda: fl.simulate.path(congestion_in_y(), 1, 0, ("high", 1)),
    r"x = 1\d.* rules out": lambda: fl.first_exit(
        congestion_in_x(), stats.uniform(8, 4), ("low", 0), buffer="x"
    ),
    "each band of Y has its own rules": lambda: fl.solve(held_on_a_threshold()).psi,
    "No fluid enters": lambda: fl.simulate.delay(M(T2, [-1, -1]), [0, 0], "x", n=2, horizon=9),
    "This model has one buffer": lambda: fl.simulate.delay(M(T2, [1, -1]), [2, 0]),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_names_its_cause(message):
    with pytest.raises(fl.ModelError, match=message):
        MISTAKES[message]()


@pytest.mark.filterwarnings("ignore::fluidlib.AccuracyWarning")
def test_drops_that_are_never_served():
    stuck = M([[0]], [1], capacity=5)
    with pytest.raises(fl.ModelError, match="never served"):
        fl.simulate.delay(stuck, [1], "x", n=4, samples=4, horizon=1, burn_in=0, rng=0)


@pytest.mark.sample(2)
@pytest.mark.parametrize("seed", [59000, 59002, 59003, 59005, 59006, 59007, 59008, 59031])
def test_random_models_against_the_simulator(seed):
    rows = measure(seed, PARTS[:3], ControlTrial)[1]
    assert rows and not [row for row in rows if row.is_a_miss]
