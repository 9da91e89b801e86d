"""What must hold for every model, on seeded random ones."""

import warnings

import numpy as np
import pytest
from pytest import approx

import fluidlib as fl
from tests.random_models import random_model

pytestmark = pytest.mark.filterwarnings("ignore:The density of X:fluidlib.AccuracyWarning")
SEEDS = range(40)


def quietly(function, *arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fl.AccuracyWarning)
        return function(*arguments, **options)


@pytest.fixture(scope="module", params=SEEDS)
def sol(request):
    return quietly(fl.solve, random_model(request.param), tol=1e-3, max_unknowns=400)


@pytest.mark.sample(8)
def test_conservation(sol):
    B = fl.Operators(sol.model, sol.mesh).B
    assert np.abs(B.sum(axis=1)).max() < 1e-12 * abs(B).max()
    assert sol.psi.sum(axis=1) == approx(1, abs=1e-9)
    shares = [sol.y.cdf(np.inf, i) for i in range(len(sol.model.T))]
    assert sum(shares) == approx(1) and shares @ sol.model.T == approx(0, abs=1e-9)


@pytest.mark.sample(8)
def test_inflow_balances_outflow(sol):
    """The service that is lost while Y is empty equals minus the exact drift."""
    ops = fl.Operators(sol.model, sol.mesh)
    falling = ops.sign < 0
    lost = np.linalg.solve(ops.R.toarray()[falling][:, falling].T, sol.p[falling]).sum()
    assert lost == approx(-fl.drift(sol.model).y, abs=1e-5 + 3 * sol.error)


@pytest.mark.sample(8)
@pytest.mark.parametrize("flip", [1, -1])  # with r negated, Y is transient
def test_solvers_agree(sol, flip):
    ops = fl.Operators(rescaled(sol.model, y=flip), sol.mesh)
    for s in (0, 0.2 + 1j):
        assert np.allclose(ops.psi(s, "banded"), ops.psi(s, "dense"), rtol=0, atol=1e-8)


def rescaled(model, time=1, x=1, y=1, order=slice(None)):
    """The same process in other units, and with its phases in another order."""

    def convert(rate, factor):
        if isinstance(rate, fl.Piecewise):
            ends = (v and v * factor for v in (rate.at_zero, rate.at_capacity))
            return fl.Piecewise(
                np.multiply(rate.breaks, x), np.multiply(rate.pieces, factor), *ends
            )
        return (lambda v: factor * rate(v / x)) if callable(rate) else rate * factor

    phases = np.arange(len(model.T))[order]
    c = [convert(model.c[i], x / time) for i in phases]
    r = [convert(model.r[i], y / time) for i in phases]
    return fl.Model(model.T[order][:, order] / time, c, r, phases, model.capacity * x)


@pytest.mark.sample(8)
@pytest.mark.parametrize("time, x, y", [(3600, 1e9, 1e-7), (1e-6, 1e-5, 1e8)])
def test_units_and_order_make_no_difference(sol, time, x, y):
    order = np.random.default_rng(0).permutation(len(sol.model.T))
    model = rescaled(sol.model, time, x, y, order)
    other = quietly(fl.solve, model, tol=1e-3, max_unknowns=400)
    assert other.mesh.nodes / x == approx(sol.mesh.nodes, rel=1e-4)
    assert (other.x.mean() / x, other.y.mean() / y) == approx(
        (sol.x.mean(), sol.y.mean()), rel=1e-7
    )
    assert quietly(other.cdf, 1.01 * x, 0.3 * y, 1) == approx(
        quietly(sol.cdf, 1.01, 0.3, 1), abs=1e-7
    )


@pytest.mark.sample(2)
@pytest.mark.parametrize("seed", range(8))
def test_first_return_in_other_units(seed):
    model = random_model(seed)
    ret = quietly(fl.first_return, model, 1.05, 0, 0.4, tol=1e-2)
    other = quietly(fl.first_return, rescaled(model, 1e4, 1e-6, 1e7), 1.05e-6, 0, 0.4e7, tol=1e-2)
    assert other.time.mean() / 1e4 == approx(ret.time.mean(), rel=1e-6)
    assert other.x.cdf(0.77e-6) == approx(ret.x.cdf(0.77), abs=1e-6)


@pytest.mark.sample(4)
def test_error_estimate_covers_the_error(sol):
    nodes = sol.mesh.nodes
    finer = fl.Mesh(np.union1d(nodes, nodes[:-1] + 0.43 * np.diff(nodes)), sol.mesh.degree + 1)
    truth, y = fl.solve(sol.model, finer), sol.y.mean() * np.linspace(0, 5, 50)
    assert quietly(sol.y.cdf, y) == approx(truth.y.cdf(y), abs=3 * sol.error)
    assert sol.y.mean() == approx(truth.y.mean(), rel=3 * sol.error)


def test_budget_is_kept_and_reported():
    with pytest.warns(
        fl.AccuracyWarning, match=r"not reached.*P\(Y = 0\).*max_unknowns = 300"
    ) as seen:
        sol = fl.solve(fl.models.coral_reef(heatwaves=1.3), tol=1e-9, max_unknowns=300)
    assert sol.error > 1e-9 and sol.p.size <= 300
    assert seen[0].filename == __file__


@pytest.mark.sample(2)
@pytest.mark.parametrize(
    "r",
    [
        [lambda x: np.exp(-x), -1],
        [1, lambda x: -2 * np.exp(-x)],
        [lambda x: max(0.0, x - 1), -1],
        [lambda x: x**0.5, -1],
    ],
)
def test_rates_that_vanish(r):
    model = fl.Model([[-2, 2], [1, -1]], [1, -1], r)
    assert_matches_simulation(fl.solve(model, tol=1e-4))


def test_rate_that_touches_zero():
    """Paths linger at one height, so Y's cdf converges slowly, and must be reported."""
    model = fl.Model([[-2, 2], [1, -1]], [1, -1], [lambda x: (x - 1) ** 2, -2])
    sol = fl.solve(model, tol=1e-4, max_unknowns=600)
    with pytest.warns(fl.AccuracyWarning, match="not reached"):
        sol.y.cdf(1 / 3)
    assert_matches_simulation(sol)


def assert_matches_simulation(sol):
    runs = fl.simulate.stationary(sol.model, n=400, horizon=1000, rng=6)
    assert sol.y.mean() == approx(runs.mean_y.value, abs=4 * runs.mean_y.stderr)
    assert sol.y.prob_zero == approx(runs.prob_y_zero.value, abs=4 * runs.prob_y_zero.stderr)
