"""Numbers that cancel or hide, starts from SciPy, and sizes that must be refused."""

import math
import sys

import numpy as np
import pytest
from pytest import approx
from scipy import stats

import fluidlib as fl

M, P, T = fl.Model, fl.Piecewise, [[-2, 2], [1, -1]]
QUEUE = M(T, [1, -1])


@pytest.mark.parametrize("capacity", [1e3, 1e4, 1e5])
def test_the_variance_of_a_long_delay(capacity):
    sol = fl.solve(M([[-1, 1], [2, -2]], [1, -1], capacity=capacity))
    assert sol.delay([2, 0], "x").var() == approx(8 / 9, rel=1e-6)


@pytest.mark.parametrize("height", [10, 1e3, 1e5])
def test_the_variance_of_a_long_descent(height):
    """Each unit of height takes a time with the mean 3 and the variance 16."""
    time = fl.first_return(M(T, [1, -1], [1, -1]), 0, 1, y=height).time
    assert (time.mean(), time.var()) == approx((3 * height, 16 * height), rel=1e-6)


def test_a_rare_long_time_stays_in_the_variance():
    """A pause comes with the chance 1e-3, and lasts 1000 on average."""
    model = M([[-1e-9, 1e-9], [1e-3, -1e-3]], [0, 0], [-1, 0])
    assert fl.first_return(model, 0, 0, y=1e6).time.var() == approx(2e3, rel=1e-3)


def test_a_delay_that_is_rarely_above_zero():
    sol = fl.solve(M([[-1, 1], [1e-12, -1e-12]], [1, -1]))
    assert sol.delay([2, 0.5], "x").sf(0) == approx(5e-12, rel=1e-6, abs=0)


@pytest.mark.parametrize(("middle", "half"), [(0.7123, 0.005), (0.01234, 1e-4), (4.321, 0.007)])
def test_a_narrow_feature_of_a_function(middle, half):
    height = 0.15 / half

    def bump(x):
        return -1 + height * (abs(x - middle) < half)

    declared = P([middle - half, middle + half], [-1, height - 1, -1])
    found, known = (M(T, [1, -1], [1, own]) for own in (bump, declared))
    assert fl.drift(found).y == approx(fl.drift(known).y, rel=1e-8)
    paths = [fl.simulate.path(own, 200, rng=1).y[-1] for own in (found, known)]
    assert paths[0] == approx(paths[1], abs=1e-6)


def test_the_mean_behind_a_narrow_feature():
    model = M(T, [1, -1], [1, lambda x: -1 + 30 * (abs(x - 0.7123) < 0.005)])
    assert fl.solve(model).y.mean() == approx(0.8236, abs=5e-5)


def newer(make):
    return make() if hasattr(stats, "truncate") else pytest.skip("this SciPy lacks that law")


STARTS = {
    "invgauss": lambda: stats.invgauss(0.3),
    "rice": lambda: stats.rice(1),
    "f": lambda: stats.f(20, 60),
    "shifted binomial": lambda: stats.binom(3, 0.5, loc=0.1),
    "truncated": lambda: newer(lambda: stats.truncate(stats.Normal(mu=1, sigma=1), lb=0)),
}


@pytest.mark.parametrize("name", STARTS)
def test_a_law_of_scipy_as_a_start(name):
    law = STARTS[name]()
    assert fl.transient(M(T, [1, 1]), 1, law, 0).mean() == approx(law.mean() + 1, rel=1e-3)


def test_an_inverse_gaussian_start_of_a_queue():
    assert fl.transient(QUEUE, 1, stats.invgauss(0.3), 0).mean() == approx(0.513, abs=1e-3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fl.transient(QUEUE, 1, stats.gamma, 0), "Freeze it"),
        (lambda: M(T, [1, -1], [1, lambda x, y: -1]), "function of 2 arguments"),
        (lambda: fl.transient(QUEUE, np.linspace(0, 9, 100_000), 0, 0), "100,000 times"),
        (lambda: fl.first_exit(QUEUE, 1, 0, buffer="x").time.cdf(np.ones(5_000_000)), "points"),
    ],
)
def test_a_refusal_names_the_real_cause(call, message):
    with pytest.raises(fl.ModelError, match=message):
        call()


def test_a_sweep_without_standard_error(monkeypatch):
    monkeypatch.delenv("FLUIDLIB_PROGRESS")
    monkeypatch.setattr(sys, "stderr", None)
    assert fl.sweep(lambda a: 2 * a, {"a": [1, 2]}).values.tolist() == [2, 4]


@pytest.mark.parametrize(
    "start", [stats.gamma(1.5), stats.pareto(3), stats.trapezoid(0.2, 0.8), stats.wald()]
)
def test_the_exit_of_x_from_a_start_with_a_density(start):
    """X has the drift -1/3, and starts to fall."""
    out = fl.first_exit(fl.Model([[-2, 2], [1, -1]], [1, -1]), start, 1, buffer="x")
    assert out.time.mean() == approx(3 * start.mean(), rel=1e-6)


def test_a_start_with_a_density_is_the_mean_of_its_points():
    T, c = [[-2, 1, 1], [1, -2, 1], [3, 1, -4]], [fl.Piecewise([1], [1, 0.5]), -1, 0]
    model, phases = fl.Model(T, c), {0: 0.2, 1: 0.3, 2: 0.5}

    def numbers(start):
        out = fl.first_exit(model, start, phases, buffer="x", low=0.5, high=9, tol=1e-8)
        return [out.prob_high, out.time.mean(), out.time.lst(0.3 + 1j)]

    x, weights = np.polynomial.legendre.leggauss(24)
    truth = weights / 2 @ [numbers(level) for level in 5 + 3 * x]
    assert numbers(stats.uniform(2, 6)) == approx(truth, rel=1e-8)


def test_an_exit_over_many_breaks_does_not_warn():
    edges = np.linspace(0, 1.5, 31)
    middles = (edges[1:] + edges[:-1]) / 2
    c = [fl.Piecewise(edges[1:-1], 2 - middles), fl.Piecewise(edges[1:-1], -middles)]
    start, ends = (fl.Model([[-0.5, 0.5], [0.5, -0.5]], c), 1, 0), {"low": None, "high": 1.5}
    time = fl.first_exit(*start, buffer="x", **ends).time
    runs = fl.simulate.first_exit(*start, buffer="x", **ends, rng=1).time
    assert time.mean() == approx(runs.mean(), abs=4 * runs.std() / math.sqrt(runs.size))


def test_a_given_mesh_gains_a_node_where_x_starts_at_rest():
    mesh = fl.Mesh(np.linspace(0, 2, 17), 5)
    law = fl.transient(fl.Model([[-1, 1], [1, -1]], [0, 1]), 0.5, 0.7, 0, mesh)
    assert 0.7 in law.mesh.nodes
    assert law.mean() == approx(0.7 + 0.25 - (1 - math.exp(-1)) / 4, abs=1e-4)
