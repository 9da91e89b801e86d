"""The one interface of DG, exact and simulated laws."""

import numpy as np
import pytest
from pytest import approx
from scipy import integrate

import fluidlib as fl

MODEL = fl.models.bandwidth_sharing(capacity=16)
SOL = fl.solve(MODEL)
LAWS = {
    "x": lambda: SOL.x,
    "y": lambda: SOL.y,
    "stencil": lambda: fl.solve(MODEL, fl.Mesh.stencil(43, 0.4, 0.001, 1)).x,
    "exact": lambda: fl.classical.stationary(MODEL),
    "exact, unbounded": lambda: fl.classical.stationary(
        fl.models.bandwidth_sharing(level_dependent=True)
    ),
    "return": lambda: fl.first_return(MODEL, 5, "01").x,
    "simulated": lambda: fl.simulate.first_return(MODEL, 5, "01", n=20_000, rng=1).x_law,
}


@pytest.fixture(scope="module", params=LAWS)
def law(request):
    return LAWS[request.param]()


def test_shapes_and_ends(law):
    assert np.ndim(law.cdf(1)) == 0 and law.pdf(np.ones((2, 3))).shape == (2, 3)
    assert law.cdf([]).shape == law.ppf([]).shape == (0,)
    assert law.cdf([-np.inf, -1, 0, 1e300, np.inf]) == approx([0, 0, law.prob_zero, 1, 1])
    assert law.pdf([-1, 1e300, np.inf]) == approx(0)
    assert np.isnan([law.cdf(np.nan), law.ppf(np.nan)]).all()
    assert law.cdf([0, 1.6, 16]) + law.sf([0, 1.6, 16]) == approx(1)


def test_quantiles_invert_the_cdf(law):
    q = np.linspace(law.prob_zero + 0.01, 0.99, 7)
    assert law.cdf(law.ppf(q)) == approx(q, abs=1e-4)
    assert law.ppf([0, law.prob_zero / 2, law.prob_zero]) == approx(0, abs=1e-12)
    assert law.isf(1 - q) == approx(law.ppf(q), abs=2e-3)


def test_moments_and_density_follow_from_the_cdf(law):
    v = np.r_[0, np.geomspace(1e-4, 400, 60_000)]
    mean = integrate.trapezoid(law.sf(v), v)
    assert (law.mean(), law.var()) == approx(
        (mean, integrate.trapezoid(2 * v * law.sf(v), v) - mean**2), rel=1e-4
    )
    v = np.linspace(0.1, 1.5, 5001)
    assert integrate.trapezoid(law.pdf(v), v) == approx(law.cdf(1.5) - law.cdf(0.1), abs=1e-3)


def test_atom_at_the_capacity():
    assert SOL.x.ppf([1 - 1e-5, 1]).tolist() == [16, 16] and SOL.y.ppf(1) == np.inf


def test_joint_law_has_the_marginals_and_the_density():
    v = np.array([-1, 0, 0.7, 5, 16, np.inf])
    assert SOL.cdf(v, np.inf, "00") == approx(SOL.x.cdf(v, "00"))
    assert SOL.cdf(np.inf, v, ["01", "11"]) == approx(SOL.y.cdf(v, ["01", "11"]))
    corners = SOL.cdf(np.array([[2.999], [3.001]]), [1.999, 2.001])
    assert np.diff(np.diff(corners), axis=0).item() / 0.002**2 == approx(SOL.pdf(3, 2), rel=1e-5)
    assert SOL.pdf([-1, 1, 17, np.inf], [1, -1, 1, np.inf]) == approx(0)


def test_joint_law_at_many_scattered_points():
    x, y = np.random.default_rng(0).uniform(0, 9, (2, 5000))
    for first, second in ((x, y), (x, 1.0), (1.0, y)):
        last = SOL.cdf(np.ravel(first)[-1], np.ravel(second)[-1])
        assert SOL.cdf(first, second)[-1] == approx(last)


def test_krylov_law_of_y_equals_the_dense_one():
    from scipy.linalg import expm

    sol = fl.solve(MODEL, fl.Mesh.stencil(163, 0.1, 0.001, 1))
    ops = fl.Operators(MODEL, sol.mesh)
    rising, falling = ops.sign > 0, ops.sign < 0
    flux = (sol.p @ ops.B)[rising]
    for y in (0.01, 1, 30):
        by_formula = (flux @ expm(sol.K * y)) @ ops.R.toarray()[rising][:, rising]
        assert sol.y.pdf(y, ["11", "01"]) == approx(by_formula.sum(), abs=1e-8)
    assert sol.xi.sum() == approx(1) and sol.xi.size == falling.sum()


def test_oscillating_density_warns_and_stays_a_law():
    with pytest.warns(fl.AccuracyWarning, match="visibly negative"):
        law = fl.solve(fl.Model([[-2, 2], [1, -1]], [1, -1], [1, -1]), fl.Mesh([0, 30], 2)).x
    v = np.linspace(0, 30, 3001)
    with pytest.warns(fl.AccuracyWarning, match="visibly negative"):
        assert law.pdf(v).min() < 0
    with pytest.warns(fl.AccuracyWarning, match="clipped"):
        cdf = law.cdf(v)
    assert cdf.min() >= 0 and cdf.max() <= 1
    q = np.linspace(0.01, 0.999, 50)
    assert law.ppf(q) == approx(v[np.argmax(cdf >= q[:, None], axis=1)], abs=0.01)
