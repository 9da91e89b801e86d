"""Expectations, conditional laws, first exits and random starts."""

import math
import pickle
import re

import numpy as np
import pytest
from pytest import approx
from scipy import integrate, stats

import fluidlib as fl
from tests.ordinary_models import ORDINARY, T2

COPY = fl.Model(T2, [1, -1], [1, -1], ["on", "off"])  # Y = X
WALK = fl.Model([[-1.1, 1.1], [1, -1]], [1, -1], [1, -1], ["up", "down"])
PAPER = fl.models.bandwidth_sharing()


def test_expectations_of_a_copy():
    sol = fl.solve(COPY, tol=1e-6)
    assert sol.expect(lambda x, y: np.exp(-x - 2 * y)) == approx(1 / 3 + 2 / 3 / 4, rel=1e-6)
    assert sol.expect(lambda x, y: np.cos(y), "on") == approx(1 / 6, rel=1e-6)
    assert sol.expect(lambda x, y: 1) == approx(1)
    assert (sol.cov(), sol.corr()) == approx((8 / 9, 1), rel=1e-6)
    assert [sol.y.moment(k) for k in range(4)] == approx([1, 2 / 3, 4 / 3, 4], rel=1e-6)


def test_covariance_of_the_tandem():
    sol = fl.solve(ORDINARY["tandem"])
    total = fl.classical.fluid_queue(T2, [1.6, -1.4])  # X + Y
    assert sol.x.var() + sol.y.var() + 2 * sol.cov() == approx(total.var(), rel=1e-6)
    assert sol.expect(lambda x, y: (x + y) ** 3) == approx(total.moment(3), rel=1e-6)
    assert math.isnan(fl.solve(fl.Model(T2, [1, -1], [-1, -1])).corr())


@pytest.mark.parametrize("mesh", [None, fl.Mesh([0, 1.6, 5, 16], 5)])
def test_an_indicator_or_a_hinge_in_y(mesh):
    sol = fl.solve(PAPER, mesh, tol=1e-6)
    assert sol.expect(lambda x, y: y > 4.4) == approx(sol.y.sf(4.4), rel=1e-6)
    window = sol.expect(lambda x, y: (y > 3) & (y < 3.002))
    assert window == approx(sol.y.sf(3) - sol.y.sf(3.002), rel=1e-4)
    excess = sol.y.mean() - integrate.fixed_quad(sol.y.sf, 0, 2.5, n=30)[0]
    assert sol.expect(lambda x, y: np.maximum(y - 2.5, 0)) == approx(excess, rel=1e-5)


@pytest.mark.parametrize(("low", "high"), [(1, 1.01), (0.3, 0.3003), (5, 5.03), (1.3, np.inf)])
def test_a_window_or_a_hinge_in_x(low, high):
    sol, chance = (
        fl.solve(fl.Model(T2, [1, -1]), tol=1e-6),
        2 / 3 * (math.exp(-low) - math.exp(-high)),
    )
    assert sol.expect(lambda x, y: (x > low) & (x < high)) == approx(chance, rel=1e-6)
    assert sol.expect(lambda x, y: np.clip(x - low, 0, high - low)) == approx(chance, rel=1e-6)


def test_an_indicator_along_a_slanted_line():
    total = fl.classical.fluid_queue(T2, [1.6, -1.4])  # X + Y
    sol = fl.solve(ORDINARY["tandem"], tol=1e-4)
    assert sol.expect(lambda x, y: x + y > 4) == approx(total.sf(4), rel=1e-4)


def test_an_expectation_of_noise_warns():
    sol = fl.solve(fl.Model(T2, [1, -1]), fl.Mesh([0, 2, 6, 12, 20], 5))
    with pytest.warns(fl.AccuracyWarning, match="f jumps or turns too often"):
        sol.expect(lambda x, y: np.sin(1e9 * x) > 0)


@pytest.mark.parametrize(
    ("mesh", "f", "buffer"),
    [
        (None, lambda x, y: np.exp(y), "Y"),
        (None, lambda x, y: np.exp(x), "X"),
        (fl.Mesh([0, 2, 6, 12, 20], 5), lambda x, y: np.exp(y), "Y"),
    ],
)
def test_an_infinite_expectation_warns(mesh, f, buffer):
    with pytest.warns(fl.AccuracyWarning, match=f"tail of {buffer}.* or infinite"):
        fl.solve(COPY, mesh).expect(f)


@pytest.mark.sample(1)
@pytest.mark.parametrize("ulps", range(4))
def test_an_expectation_reaches_beyond_the_first_cut_in_x(ulps):
    sol = fl.solve(fl.Model(np.multiply(T2, 1 + 2.3e-16 * ulps), [1, -1], [1, -1]), tol=1e-3)
    assert sol.mesh.nodes[-1] < 28
    assert sol.expect(lambda x, y: np.maximum(x - 28, 0)) == approx(2 / 3 * math.exp(-28), 1e-3, 0)


def test_an_expectation_that_is_lost_in_rounding_warns():
    sol = fl.solve(COPY, fl.Mesh(np.linspace(0, 60, 16), 7))
    with pytest.warns(fl.AccuracyWarning, match="lost in rounding"):
        sol.expect(lambda x, y: x**10 * (x > 40) * y)


@pytest.mark.parametrize(
    "law",
    [
        lambda: fl.classical.stationary(COPY),
        lambda: fl.solve(COPY).y,
        lambda: fl.solve(COPY, fl.Mesh([0, 2, 5, 12, 30], 9)).x,
        lambda: fl.transient(COPY, 500, 0, 0, tol=1e-6),
    ],
)
def test_a_law_given_the_phase(law):
    on = pickle.loads(pickle.dumps(law().given("on")))  # it is exponential
    assert (on.mean(), on.var(), on.moment(3)) == approx((1, 1, 6), rel=1e-4)
    assert (on.sf(2), on.isf(0.5), on.prob_zero, on.prob_full) == approx(
        (math.exp(-2), math.log(2), 0, 0), abs=1e-5
    )
    assert on.cdf(1, "off") == 0 and law().given("off").prob_zero == approx(1 / 2)


def test_a_simulated_law_has_the_same_methods():
    model = fl.Model(T2, [1, -1], [1, -1], capacity=1, y_capacity=2)
    runs, sol = fl.simulate.stationary(model, 200, 500, rng=1), fl.solve(model)
    for ours, theirs in ((runs.x, sol.x), (runs.y, sol.y)):
        assert (ours.prob_full, ours.moment(2), ours.given(0).mean()) == approx(
            (theirs.prob_full, theirs.moment(2), theirs.given(0).mean()), rel=0.05
        )


def test_mean_time_given_a_return_that_may_never_come():
    ret = fl.first_return(fl.Model([[-1, 1], [2, -2]], [-1, 0.8], [1, -1]), 0, 0)
    assert ret.probability == approx(0.5) and ret.time.mean() == ret.time.moment(2) == np.inf
    given = ret.time.given()  # the busy period of the chain with its rates exchanged
    assert (given.mean(), given.var(), given.sf(np.inf)) == approx((2, 12, 0), rel=1e-6)


@pytest.mark.parametrize("buffer", "xy")
def test_exit_from_an_interval(buffer):
    out = fl.first_exit(WALK, 0, "up", buffer=buffer, high=1)
    assert (out.prob_high, out.prob_low) == approx((0.46363263, 0.53636737), abs=1e-8)
    # X + 2 (in "up") / 2.1 + t / 21 is a martingale.
    assert out.time.mean() == approx(21 * (2 / 2.1 * out.prob_low - out.prob_high), rel=1e-6)
    by_end = sum(end.probability * end.time.mean() for end in (out.low, out.high))
    assert by_end == approx(out.time.mean(), rel=1e-6)
    assert out.high.x.cdf(2, "up") == approx(out.prob_high, abs=1e-6)
    assert out.x.mean() == approx(out.prob_high)
    assert pickle.loads(pickle.dumps(out.high)).probability == approx(out.prob_high)


def test_exit_that_is_at_once_or_rare_or_uncertain():
    assert fl.first_exit(WALK, 1, "up", buffer="x", high=1).prob_high == 1
    assert fl.first_exit(WALK, 2, "down", 2, buffer="y", low=2, high=3).time.mean() == 0
    for buffer in "xy":
        rare = fl.first_exit(COPY, 0, "on", buffer=buffer, high=30)
        assert rare.prob_high == approx(1 / (2 * math.exp(30) - 1), rel=1e-2, abs=0)
    rising = fl.Model([[-1, 1], [2, -2]], [1, -1], [0, 0])
    assert fl.first_exit(rising, 3, 1, buffer="x", low=1).prob_low == approx(math.exp(-2))
    assert fl.first_exit(COPY, 3, "off", buffer="x", low=1).time.mean() == approx(6)


def test_exit_of_y_is_the_first_return():
    out, ret = (
        fl.first_exit(PAPER, 5, "01", 3, buffer="y", low=1),
        fl.first_return(PAPER, 5, "01", 2),
    )
    assert (out.prob_low, out.prob_high, out.time.mean()) == approx((1, 0, ret.time.mean()))
    assert "P(low first): 1" in repr(out) and "probability: 1" in repr(out.low)


def test_a_random_start_is_a_mixture():
    def mean(x, phase):
        return fl.first_return(COPY, x, phase, 1, tol=1e-5).time.mean()

    assert mean(stats.uniform(0, 2), {"on": 0.25, "off": 0.75}) == approx(
        0.25 * 5 + 0.75 * 3, rel=1e-5
    )
    assert mean(stats.randint(0, 3), "off") == approx(3, rel=1e-5)
    out = fl.first_exit(
        fl.Model([[-1, 1], [1, -1]], [1, -1], [0, 0]),
        stats.beta(2, 2),
        {0: 0.5, 1: 0.5},
        buffer="x",
        high=1,
    )
    assert out.prob_high == approx(0.5)


def test_a_density_that_starts_where_y_does_not_rise():
    ret = fl.first_return(PAPER, stats.expon(), {"01": 0.5, "00": 0.5}, tol=1e-3)
    assert ret.time.prob_zero == approx(0.5) and ret.probability == 1


def test_the_stationary_law_stays_as_it_is():
    start, x = fl.classical.stationary(PAPER), np.array([0, 1, 4])
    laws = fl.transient(PAPER, [0, 1, 3], start, None)
    assert len(laws) == 3
    for law in laws:
        assert law.cdf(x, "00") == approx(start.cdf(x, "00"), abs=1e-3)


BAD = [
    (lambda: fl.first_exit(WALK, 0, 0, buffer="z"), "buffer must be 'x' or 'y'"),
    (lambda: fl.first_exit(WALK, 0, 0, buffer="x", low=2, high=1), "must be below high"),
    (lambda: fl.first_exit(WALK, 3, 0, buffer="x", high=1), "x = 3 is outside [0, 1]"),
    (
        lambda: fl.first_exit(fl.Model([[-1, 1], [1, -1]], [1, -1], [0, 0]), 1, 0, buffer="x"),
        "finite high",
    ),
    (lambda: fl.transient(WALK, 1, stats.norm(), 0), "outside the domain"),
    (lambda: fl.transient(WALK, 1, stats.poisson(1e5), 0), "over 100 atoms"),
    (lambda: fl.transient(WALK, 1, 0, {"up": 0.5}), "sum to 0.5"),
    (
        lambda: fl.transient(WALK, 1, fl.first_exit(WALK, 0, 0, buffer="x", high=1).low.x, None),
        "x.given()",
    ),
    (lambda: fl.first_return(COPY, 0, 0, tol=1e-2).x.given("on"), "no mass in the phases ['on']"),
    (lambda: fl.first_return(COPY, 0, 0, tol=1e-2).time.moment(5), "up to order 4"),
    (lambda: fl.solve(COPY).expect(lambda x, y: math.exp(x)), "np.vectorize"),
]


@pytest.mark.parametrize("call, message", BAD, ids=[message for _, message in BAD])
def test_bad_input_names_its_cause(call, message):
    with pytest.raises(fl.ModelError, match=re.escape(message)):
        call()


def test_the_law_of_a_time_has_no_steps_from_the_first_flight():
    model = fl.Model([[-1, 1], [0.25, -0.25]], [0, 1], [1, -2], capacity=2)
    times, runs = [1.9, 2, 2.1], fl.simulate.first_return(model, 1, 0, y=1, n=200_000, rng=1)
    law = fl.first_return(model, 1, 0, y=1, tol=1e-5).time
    assert law.cdf(times) == approx(runs.time_law.cdf(times), abs=4e-3)


def test_a_real_transform_after_a_complex_one():
    time = fl.first_return(COPY, 0, 0).time
    both = time.lst([0.1, 1j])
    assert time.lst(0.1) == approx(both[0].real) and np.isrealobj(time.lst(0.1))
