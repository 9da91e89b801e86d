"""Rare passages and small tails keep their digits."""

import math

import numpy as np
import pytest
from pytest import approx
from scipy import stats
from sympy import Rational, exp

import fluidlib as fl
from tests.ordinary_models import T2, P

SOLAR, PLAYOUT = [[-1, 1], [0.2, -0.2]], [[-1 / 60, 1 / 60], [0.5, -0.5]]


def time_to_empty(T, up, down, top, level, phase):
    """The closed form for a buffer that rises in phase 0 and falls in phase 1, in exact numbers.

    The means obey c m′ + T m = -1, with m₁(0) = 0 and m₀(top) = m₁(top) + 1 / α.
    """
    alpha, beta, up, down, top, level = map(Rational, (T[0][1], T[1][0], up, down, top, level))
    rate, source = alpha / up - beta / down, 1 / up + 1 / down  # (m₀ - m₁)′ = rate gap - source
    weight = (1 / alpha - source / rate) * exp(-rate * top)
    gap = source / rate + weight * exp(rate * level)
    area = source / rate * level + weight * (exp(rate * level) - 1) / rate
    return float(((level + beta * area) / down + gap * (1 - phase)).evalf(30))


def emptying(buffer, T, up, down, top, level, phase, other=(0, 0)):
    if buffer == "x":
        model = fl.Model(T, [up, -down], other, capacity=top)
        return fl.first_exit(model, level, phase, buffer="x")
    model = fl.Model(T, other, [up, -down], capacity=1, y_capacity=top)
    return fl.first_return(model, 0, phase, y=level)


@pytest.mark.parametrize("buffer", "xy")
@pytest.mark.parametrize("top", [0.02, 1, 5, 20, 50, 90, 135, 400, 1200])
def test_mean_times_from_one_to_1e250(buffer, top):
    for level, phase, other in ((top, 0, (0, 0)), (top / 30, 1, (1, -2))):
        out = emptying(buffer, PLAYOUT, 1, 1, top, level, phase, other)
        assert out.probability == 1
        assert out.time.mean() == approx(time_to_empty(PLAYOUT, 1, 1, top, level, phase), rel=1e-8)


@pytest.mark.parametrize(
    ("arguments", "mean"),
    [
        (("y", SOLAR, 110, 10, 3000, 3000, 0), 3.2953995e15),
        (("x", PLAYOUT, 1, 1, 120, 4, 0), 1.0205137e27),
        (("y", PLAYOUT, 1, 1, 30, 4, 0, (1, -1)), 1.3092086e8),
    ],
)
def test_a_battery_and_a_playout_buffer(arguments, mean):
    out = emptying(*arguments)
    assert (out.probability, out.time.mean()) == (1, approx(mean, rel=1e-7))
    assert out.time.given().mean() == approx(mean, rel=1e-6)


@pytest.mark.parametrize("buffer", "xy")
def test_a_rare_time_is_exponential(buffer):
    time = emptying(buffer, SOLAR, 110, 10, 3000, 3000, 0).time
    mean = time.mean()
    assert (time.std(), time.isf(math.exp(-3)), time.ppf(1e-9)) == approx(
        (mean, 3 * mean, 1e-9 * mean), rel=1e-2
    )
    assert time.cdf([1e6, mean]) == approx([1e6 / mean, 1 - 1 / math.e], rel=1e-2, abs=0)
    assert time.lst(1 / mean) == approx(0.5)


def test_a_return_is_certain_if_it_can_be_reached():
    model = fl.Model(T2, [1, -1], [-1, P([1], [1, 0.2])], y_capacity=200)
    assert fl.first_return(model, 0, 0, y=200).probability == 1


def test_a_rare_return_that_depends_on_x_agrees_with_the_simulator():
    model = fl.Model(T2, [1, -1], [-1, P([1], [1, 0.2])], y_capacity=5)
    times = fl.simulate.first_return(model, 0, 0, 10_000, y=5, rng=1).time
    mean = fl.first_return(model, 0, 0, y=5, tol=1e-3).time.mean()
    assert mean == approx(times.mean(), abs=4 * times.std() / 100)


def test_an_end_that_y_cannot_reach_is_not_reached_by_smearing():
    """Y - X only grows, so Y falls by at most the capacity of X."""
    model = fl.Model(T2, [1, -1], [1, P([], [-1], at_zero=0)], capacity=2, y_capacity=10)
    ret = fl.first_return(model, 2, 1, y=3, tol=1e-3)
    assert (ret.probability, ret.time.mean()) == (0, np.inf)
    near = fl.first_return(model, 2, 1, y=1, tol=1e-2)
    assert math.exp(-1) < near.probability < 0.9 and near.time.mean() == np.inf


@pytest.mark.parametrize("buffer", "xy")
def test_a_tiny_chance_of_never_makes_the_mean_infinite(buffer):
    T = [[-2, 2, 0], [1, -1, 1e-30], [0, 0, 0]]
    rates = ([1, -1, 0], [0, 0, 0])[:: 1 if buffer == "x" else -1]
    out = fl.first_exit(fl.Model(T, *rates, capacity=5), 1, 0, 1, buffer=buffer, high=5)
    assert out.time.mean() == np.inf and 1e-31 < out.time.sf(np.inf) < 1e-29


def test_two_wells_keep_the_digits_of_both():
    """X is pushed towards 10 and towards 30, so by symmetry it leaves 20 for either end alike."""
    T, breaks = [[-6, 6], [6, -6]], [10, 20, 30]
    c = [P(breaks, [2, 0.5, 2, 0.5]), P(breaks, [-0.5, -2, -0.5, -2])]
    out = fl.first_exit(fl.Model(T, c, [0, 0]), 20, {0: 0.5, 1: 0.5}, buffer="x", high=40)
    assert (out.prob_low, out.prob_high) == approx((0.5, 0.5), abs=1e-12)
    assert out.low.time.mean() == approx(out.time.mean(), rel=1e-9) and out.time.mean() > 1e38


def test_a_variance_that_a_rare_well_decides_warns():
    c = [P([5], [0.5, 2]), P([5], [-2, -0.5])]
    model = fl.Model([[-6, 6], [6, -6]], c, [0, 0], capacity=12)
    time = fl.first_exit(model, 0.1, 1, buffer="x").time
    assert 1e6 < time.mean() < 1e12
    with pytest.warns(fl.AccuracyWarning, match="the variance of τ"):
        time.var()


def test_a_rare_exit_from_a_random_level():
    model = fl.Model(PLAYOUT, [1, -1], [0, 0], capacity=120)
    points, weights = np.polynomial.legendre.leggauss(12)
    mean = weights / 2 @ [time_to_empty(PLAYOUT, 1, 1, 120, 4 + x, 0) for x in points]
    out = fl.first_exit(model, stats.uniform(3, 2), 0, buffer="x")
    assert out.time.mean() == approx(mean, rel=1e-8)


@pytest.mark.parametrize("buffer", "xy")
def test_a_time_beyond_double_precision_is_refused(buffer):
    with pytest.raises(fl.ModelError, match="beyond double precision.*smaller buffer"):
        emptying(buffer, PLAYOUT, 1, 1, 5000, 4, 0)


@pytest.mark.parametrize("tol", [1e-3, 1e-6, 1e-9])
def test_a_small_chance_of_an_outage(tol):
    c = [P([1500], [109.85, 74.35]), P([1500], [-10.15, -45.65])]
    model = fl.Model(SOLAR, c, [0, 0], capacity=3000)
    time = fl.first_exit(model, 3000, 0, buffer="x", tol=tol).time
    assert time.cdf([180, 720]) == approx([0, 1.954e-6], rel=1e-2, abs=0)
    assert time.mean() == approx(2.1034047e8)


@pytest.mark.parametrize("buffer", "xy")
def test_an_early_exit_far_below_the_later_ones(buffer):
    """With nothing but falls and rests, the time at rest is a compound Poisson sum."""
    time = emptying(buffer, [[-1, 1], [1, -1]], 0, 1, 40, 30, 1).time
    rests = np.arange(1, 200)
    for t in (31, 33, 40):
        truth = math.exp(-30) + stats.poisson.pmf(rests, 30) @ stats.gamma.cdf(t - 30, rests)
        assert time.cdf(t) == approx(truth, rel=1e-2, abs=0)


def test_the_tail_of_a_reward():
    rates = np.zeros((5, 5))
    rates[0, 1:], rates[[1, 2, 3], [0, 0, 1]] = [1.2298e-4, 1.2298e-4, 2.5939e-4, 3.0095e-4], 0.76
    model = fl.Model(fl.chains.generator(rates), [0, 181, 455, 635, 635], [0] * 5)
    assert fl.transient(model, 40, 0, 0).sf(24500) == approx(4.2636e-4, rel=1e-2)


def test_a_time_that_cannot_come_yet_has_the_chance_zero_and_no_warning():
    """At best X falls from 1 to 0, while the store falls by 1 / 6, and the rest takes 5 / 9."""
    time = fl.first_return(fl.models.coral_reef(), 1, 0, y=1, tol=1e-3).time
    assert time.cdf([0.7, 1, 1.21]).tolist() == [0, 0, 0] and time.cdf(1.5) > 0.01


def test_an_exit_is_certain_although_one_end_is_out_of_reach():
    """Y rises only while X climbs to 1, and so by 1 at most. The exit is then a return."""
    model = fl.Model([[-2, 2], [1, -1]], [1, -1], [fl.Piecewise([1], [1, -1]), -2], capacity=2)
    out = fl.first_exit(model, 0.2, 0, 0.3, buffer="y", high=1.5, tol=1e-3)
    back = fl.first_return(model, 0.2, 0, 0.3, tol=1e-3)
    assert (out.prob_low, out.prob_high) == (approx(1), 0)
    assert out.time.mean() == approx(back.time.mean(), rel=2e-3)


@pytest.mark.parametrize(("jumps", "high"), [(8, 0.2), (14, 0.75), (24, 0.75), (47, 0.5)])
def test_many_jumps_in_a_short_stretch(jumps, high):
    """X is a clock, and the phase counts the events of a Poisson process."""
    counter = fl.Model(np.eye(jumps + 1, k=1) - np.diag([1] * jumps + [0]), [1] * (jumps + 1))
    chance = fl.first_exit(counter, 0, 0, buffer="x", high=high).x.cdf(high, phase=jumps)
    assert chance == approx(stats.gamma.cdf(high, jumps), rel=1e-11, abs=0)
