"""Speeds and rates of jumps that are functions of X."""

import pickle
import pydoc

import numpy as np
import pytest
from pytest import approx
from scipy import integrate, optimize, stats

import fluidlib as fl
from benchmarks.round_numbers import measure
from benchmarks.smooth import SmoothTrial
from fluidlib import core
from fluidlib._geometry.partition import Regimes
from fluidlib._geometry.reach import _slopes
from fluidlib._geometry.soonest import soonest, travel_times
from fluidlib._laws.distribution import source_of
from tests.smooth_models import QUESTIONS, T2, dam, gene, gene_with_feedback, trap

M, BETA = fl.Model, stats.beta(0.6, 1.5)


@pytest.mark.parametrize("name", QUESTIONS)
def test_models_with_known_answers(name):
    ask, truths, tol = QUESTIONS[name]
    assert ask() == approx(truths, rel=tol)


def test_a_density_that_is_infinite_at_a_root():
    law = fl.solve(gene()).x
    x, q = np.array([1e-12, 1e-6, 0.01, 0.5, 1 - 1e-6]), np.array([1e-5, 0.01, 0.5, 0.999])
    assert law.cdf(x) == approx(BETA.cdf(x), rel=1e-2) and law.prob_zero == 0
    assert BETA.cdf(law.ppf(q)) == approx(q, abs=1e-4)
    x, heights = law.plot().lines[0].get_data()
    assert heights[x > 1e-3] == approx(BETA.pdf(x[x > 1e-3]), rel=0.01, abs=0.01)


def test_a_simulated_path_solves_its_equation():
    model = M([[0]], [lambda x: 3 - np.sqrt(x)], [lambda x: np.sqrt(x) - 0.5])
    path = fl.simulate.path(model, 8, x=1, y=1, rng=0)

    def slopes(t, state):
        return [3 - np.sqrt(state[0]), np.sqrt(state[0]) - 0.5]

    truth = integrate.solve_ivp(slopes, (0, 8), [1, 1], t_eval=path.time, rtol=1e-12, atol=1e-12)
    assert np.array([path.x, path.y]) == approx(truth.y, rel=1e-9)


def test_simulated_laws_match_closed_forms():
    runs = fl.simulate.stationary(gene(), 1000, 60, rng=1, samples=100)
    low = runs.estimate(lambda x, y, phase: x < 1e-3)
    assert abs(low.value - BETA.cdf(1e-3)) < 4 * low.stderr
    mean = fl.simulate.stationary(gene_with_feedback(), 1000, 2000, rng=1, samples=100).mean_x
    assert abs(mean.value - 33.7442690484) < 4 * mean.stderr


def test_a_thinned_jump_takes_y_off_its_floor():
    model = M(lambda x: T2, [1, -1], [1, -1], capacity=2, while_y_empty={"c": [2, -2]})
    empty = fl.simulate.stationary(model, 300, 200, rng=1, samples=100).prob_y_zero
    assert abs(empty.value - 1 / 3) < 4 * empty.stderr


@pytest.mark.parametrize(
    "c, ends, time",
    [
        ([2, lambda x: 1 - 1e-13 - x], {"high": 1}, 0.3),
        ([1, fl.Piecewise([0.7], [1, 2])], {"high": 0.1 * 7}, 0.3),
        ([-1, fl.Piecewise([0.7 - 0.4], [1, 2])], {"low": 0.3}, 0.1),
        ([-1, fl.Piecewise([0.1 * 3], [1, 2])], {"low": 0.3}, 0.1),
    ],
)
def test_an_end_that_only_rounding_parts_from_a_root_or_a_break(c, ends, time):
    model = M([[0, 0], [1, -1]], c, capacity=3)
    assert fl.first_exit(model, 0.4, 0, buffer="x", **ends).time.mean() == approx(time)
    runs = fl.simulate.first_exit(model, 0.4, 0, buffer="x", n=2, horizon=9, **ends)
    assert runs.time == approx(time)


@pytest.mark.parametrize("c", [lambda x: 3 - x, lambda x: 1 + x], ids=["slowing", "hastening"])
def test_rates_that_cancel_where_x_is_held_leave_y_at_rest(c):
    """Held on 1, X spends a third of its time below, so r is -2/3 + 2/3."""
    speeds = [fl.Piecewise([1], [c, -1]), -1]
    model = fl.Model([[-1, 1], [1, -1]], speeds, [fl.Piecewise([1], [-2, 1]), -1], capacity=2)
    assert fl.solve(model).y.prob_zero == approx(1)
    assert not fl.simulate.path(model, 20, rng=1).y.any()


def test_the_law_at_a_time():
    """The mean obeys a linear equation, and the path with no jump is an atom."""
    law = fl.transient(trap(), 1.5, 0.5, 0)
    assert law.mean() == approx(1 + (1.5 - 0.5) * np.exp(-1.5), rel=1e-3)
    highest = 2 - 1.5 * np.exp(-1.5)
    assert law.sf([highest - 1e-6, highest + 0.01]) == approx([np.exp(-0.75), 0], abs=1e-3)


def test_the_drift_of_y():
    assert fl.drift(gene()).y == approx(BETA.mean() - 0.6, rel=1e-6)


def test_a_function_that_is_constant_is_the_constant():
    r = [1, fl.Piecewise([1], [-1, -0.2])]
    plain, curved = (
        fl.solve(M(T, c, r)).y for T, c in ((T2, [1, -1]), (lambda x: T2, [lambda x: 1, -1]))
    )
    assert (curved.prob_zero, curved.mean()) == approx((plain.prob_zero, plain.mean()), rel=1e-4)


@pytest.mark.parametrize("build", [dam, gene_with_feedback])
def test_a_result_is_stored_without_code(build):
    sol = fl.solve(build())
    stored = pickle.dumps(sol)
    assert b"cloudpickle" not in stored and pickle.loads(stored).x.mean() == sol.x.mean()


def test_a_result_does_not_follow_a_function_that_changes():
    decay = [1.0]
    sol = fl.solve(M(gene().T, [lambda x: 1 - decay[0] * x, lambda x: -decay[0] * x]))
    decay[0] = 2
    assert sol.x.sf(0.77) == approx(BETA.sf(0.77), abs=1e-4)


@pytest.mark.parametrize("call", [fl.solve, lambda model: fl.simulate.path(model, 50, rng=0)])
@pytest.mark.parametrize(
    "model, message",
    [
        (M(T2, [lambda x: np.sqrt(2 - x) + 1, -1], capacity=3), r"NaN or infinite at x = 2\.\d"),
        (
            M(lambda x: [[x - 1, 1 - x], [1, -1]], [1, -1], capacity=2),
            r"T at x = 1\.\d+ has the neg",
        ),
        (M(T2, [lambda x: 1 + x * x, -1]), "From x = 0, X can run off to infinity"),
    ],
)
def test_a_fault_names_its_level(call, model, message):
    with pytest.raises(fl.ModelError, match=message):
        call(model)


def test_an_unstable_x():
    with pytest.raises(fl.UnstableError, match="X is unstable"):
        fl.solve(M(T2, [lambda x: 3 + x / 10, -1]))


def test_the_exact_law_is_refused():
    with pytest.raises(fl.ModelError, match="no exact law where c or T is a function"):
        fl.classical.stationary(dam())


def test_operators_conserve_mass():
    B = fl.Operators(dam(), fl.Mesh([0, 1, 4], 4)).B
    assert abs(B @ np.ones(B.shape[0])).max() < 1e-10


def test_the_core_in_other_coordinates():
    model = M(T2, [1, -1], [1, fl.Piecewise([1], [-1, -0.2])])
    ops, rng = fl.Operators(model, mesh := fl.Mesh([0, 1, 4, 12, 30], 5)), np.random.default_rng(0)
    ones = rng.uniform(0.5, 2, ops.sign.size)
    B, R = ones[:, None] * ops.B.toarray() / ones, ops.R.toarray()
    psi = core.solve_riccati(core.fluid_generator(B, R, ops.sign), np.sum(ops.sign > 0))
    parts = B, ops.sign, psi, *core.level_matrices(B, R, ops.sign, psi)
    p = core.stationary_law(*parts, ones=ones).p
    assert p @ ones[ops.sign <= 0] == approx(fl.solve(model, mesh).y.prob_zero)
    with pytest.raises(ValueError, match="ones="):
        core.stationary_law(*parts)


def test_the_help_of_the_core_is_readable():
    assert max(map(len, pydoc.render_doc(core, renderer=pydoc.plaintext).splitlines())) < 260


@pytest.mark.sample(1)
@pytest.mark.parametrize("seed", [49000, 49002, 49003, 49005])
def test_random_models_against_the_simulator(seed):
    rows = measure(seed, ("stationary", "first_return", "transient"), SmoothTrial)[1]
    assert rows and not [row for row in rows if row.is_a_miss]


def bump(x, at, width):
    return np.exp(-(((x - at) / width) ** 2))


def test_a_ray_bends_near_the_start_of_a_long_stretch():
    """X = t and Y = 2 - t - log(cosh t), unless the phase changes."""
    model = fl.Model(T2, [1, -1], [lambda x: -1 - np.tanh(x), -1], capacity=500)
    level = optimize.brentq(lambda x: 2 - x - np.log(np.cosh(x)), 0, 2)
    law = fl.first_return(model, 0, 0, 2, mesh=fl.Mesh([0, 0.5, 1, 2, 4, 500], 4)).x
    atom = law.cdf(level + 1e-6) - law.cdf(level - 1e-6)
    assert atom == approx(np.exp(T2[0][0] * level), rel=1e-3)


def test_bounds_see_a_narrow_peak_in_a_long_stretch():
    def partition(c, r):
        return Regimes(fl.Model(T2, [c, -1], [r, -1], capacity=500), 500).partition()

    def peak(x):
        return 50 * bump(x, 0.6, 0.1)

    assert partition(lambda x: 1 + peak(x), 1).fastest(+1).max() == approx(51.3, abs=0.3)
    assert partition(1, peak).signs()[0][0, 0] == 1
    # On its way up from zero, X has passed the peak by the time 1, and Y has gained over 8.
    rising = partition(1, lambda x: 0.1 + peak(x))
    assert soonest(rising, travel_times(rising, [0]), 8, +1) < 1
    _, steepest = _slopes(rising, np.array([[0.1, 0.9]]), rising.nodes)
    assert steepest[0, 0] == approx(50.1, rel=0.01)


def test_y_at_a_time_gets_as_high_as_a_narrow_peak_of_r_takes_it():
    """X rests on the peak, unless the phase changes."""
    model = fl.Model(T2, [0, 100], [lambda x: 0.1 + bump(x, 0.6, 0.02), 0])
    law = fl.transient(model, 1, 0.6, 0).y
    assert law.sf(1.099) >= np.exp(T2[0][0]) - 1e-3
    assert source_of(law).plan._course.highest_y(1) >= 1.1


def test_a_narrow_dip_of_the_inflow_is_refused():
    model = fl.Model(T2, [1, -1], [1, -1], capacity=500)
    with pytest.raises(fl.ModelError, match=r"inflow is negative .* near x = 0\.[56]"):
        fl.simulate.delay(model, [lambda x: 3 - 4 * bump(x, 0.6, 0.1), 0], buffer="x")
