"""The paper's model and example, against values from a separate DG program and closed forms."""

import numpy as np
import pytest
from pytest import approx

import fluidlib as fl
from fluidlib.models import bandwidth_sharing


@pytest.mark.parametrize(
    "alpha2, degree, expected", [(22, 1, 0.275631), (16, 1, 0.138508), (22, 0, 0.170175)]
)
def test_stencil(alpha2, degree, expected):
    sol = fl.solve(bandwidth_sharing(alpha2=alpha2), fl.Mesh.stencil(43, 0.4, 0.001, degree))
    assert sol.y.prob_zero == approx(expected, abs=5e-7)
    assert sol.error is None


@pytest.mark.parametrize(
    "parameters, empty, mean, tail",
    [
        ({}, 0.2746017872, 4.78156172, 0.29137876),
        ({"alpha2": 16}, 0.1374545950, 13.84004749, 0.57000915),
        ({"capacity": 16}, 0.2754510090, 4.67093956, 0.28918745),
        ({"level_dependent": True}, 0.4609209054, 0.99578079, 0.04034871),
    ],
)
def test_chosen_mesh(parameters, empty, mean, tail):
    sol = fl.solve(bandwidth_sharing(**parameters), tol=1e-9)
    assert sol.error <= 1e-9
    assert sol.y.prob_zero == approx(empty, abs=1e-10)
    assert (sol.y.mean(), sol.y.sf(5)) == approx((mean, tail), abs=5e-9)


def test_truncation_is_a_capacity():
    mesh = fl.Mesh([0, 0.8, 1.6, 3, 6, 10, 13, 15, 15.7, 16], 8)
    assert fl.solve(bandwidth_sharing(), mesh).y.mean() == approx(4.67093956, abs=5e-9)


def test_exact_law_of_x():
    law, x = fl.classical.stationary(bandwidth_sharing()), np.array([0, 1, 16, 200])
    assert law.sf(x) == approx(0.65 * np.exp(-(11 / 10.88 - 1 / 1.6) * x), rel=1e-11, abs=0)
    original = fl.classical.stationary(bandwidth_sharing(level_dependent=True))
    assert original.prob_zero == approx(0.45142158, abs=5e-9)


def test_first_return():
    ret = fl.first_return(bandwidth_sharing(), x=5, phase="01")
    assert ret.probability == 1
    assert ret.x.cdf([0, 1, np.inf], "00") == approx([0.770237, 0.909932, 0.969201], abs=5e-7)
    assert ret.x.cdf(np.inf, "10") == approx(0.030799, abs=5e-7)
    assert ret.time.lst(0.1) == approx(0.342937, abs=5e-7)
    assert ret.time.mean() == approx(19.4724, abs=5e-5)


def test_return_of_a_transient_y():
    ret = fl.first_return(bandwidth_sharing(alpha2=11), x=5, phase="01")
    assert ret.probability == approx(0.728952, abs=5e-7)
    assert ret.time.mean() == ret.time.var() == ret.x.ppf(0.9) == np.inf


@pytest.mark.parametrize(
    "h, degree, x_star, expected",
    [
        (1.5, 0, 3, "5.72e-01"),
        (0.5, 0, 1.5, "2.51e-01"),
        (0.05, 0, 1.6, "2.95e-02"),
        (1.5, 1, 1.5, "1.02e-02"),
        (0.5, 1, 1.5, "1.13e-03"),
        (0.05, 1, 1.6, "1.56e-05"),
    ],
)
def test_star_seminorm(h, degree, x_star, expected):
    model = bandwidth_sharing(x_star=x_star)
    mesh = fl.Mesh.stencil(round(30 / h) + 3, h, 1e-6, degree)
    error = fl.classical.star_seminorm(
        fl.solve(model, mesh).x, fl.classical.stationary(model), mesh
    )
    assert f"{error:.2e}" == expected


def test_stability_boundary():
    with pytest.raises(fl.UnstableError, match=r"Y .*\+0\.1447") as caught:
        fl.solve(bandwidth_sharing(alpha2=11))
    assert caught.value.drift == approx(0.1447, abs=5e-5)
    below, above = (fl.drift(bandwidth_sharing(alpha2=a)).y for a in (12.435165, 12.435167))
    assert below > 0 > above


def test_just_inside_stability():
    model = bandwidth_sharing(alpha2=12.44)
    sol = fl.solve(model)
    finer = fl.solve(model, fl.Mesh([0, 0.6, 1.2, 1.6, *np.geomspace(3, 110, 14)], 9))
    assert sol.y.mean() == approx(finer.y.mean(), rel=1e-6)
    # The service that an empty Y wastes makes up for its exact drift.
    at_zero, below = (sol.cdf(x, 0, ["10", "00"]) for x in (0, 1.6))
    assert 2.6 * at_zero + (below - at_zero) == approx(-sol.drift, rel=1e-6)


def test_mesh_that_makes_y_unstable():
    with pytest.raises(fl.ConvergenceError, match="not on this mesh"):
        fl.solve(bandwidth_sharing(x_star=1.5), fl.Mesh.stencil(23, 1.5, 1e-6, 0))
    with pytest.warns(fl.AccuracyWarning, match="wrong in kind"):
        fl.first_return(
            bandwidth_sharing(x_star=1.5), 5, "01", mesh=fl.Mesh.stencil(23, 1.5, 1e-6, 0)
        )


def test_worked_example():
    r = [fl.Piecewise([1.25], [1, -1]), fl.Piecewise([1.25], [-1, 1])]
    model = fl.Model([[-5, 5], [7, -7]], [1, 1], r)
    ops = fl.Operators(model, fl.Mesh([0, 0.25, 1.25, 2.25, 2.75], 1, end_cells=True))
    Q = np.array(
        [
            [-4, 8, -4, 0, 0, 0],
            [0, -3, 3, 0, 0, 0],
            [0, -1, -1, 4, -2, 0],
            [0, 0, 0, -3, 3, 0],
            [0, 0, 0, -1, -1, 2],
            [0, 0, 0, 0, 0, 0],
        ]
    )
    assert ops.Q(0) == approx(Q)
    assert np.diag(ops.M) == approx([1 / 4, 1 / 3, 1 / 3, 1 / 3, 1 / 3, 1 / 2])
    assert ops.G[1:3, 1:3] == approx(np.array([[-0.5, 0.5], [-0.5, 0.5]]))
    assert np.diag(ops.F(0, regulated=False)) == approx([-1, 0, -1, 0, -1, -1])
    assert np.diag(ops.F(0), 1) == approx([2, 0, 1, 0, 1])
    first = np.arange(6) < 3
    assert ops.block("+-", 0, 1) == approx(5 * np.diag(first))
    assert ops.block("+-", 0, 0) == approx(Q * np.outer(first, ~first))
    assert ops.block("--", 0, 0) == approx((Q - 5 * np.eye(6)) * np.outer(~first, ~first))


@pytest.mark.parametrize("end_cells", [False, True])
@pytest.mark.parametrize("degree", [0, 1, 4])
def test_assembly_follows_the_formula_for_q(degree, end_cells):
    model = bandwidth_sharing()
    ops = fl.Operators(model, fl.Mesh([0, 0.1, 1.6, 2, 5, 5.3], degree, end_cells))
    for phase, c in enumerate(model.c):
        assert ops.Q(phase) @ ops.M == approx(c * (ops.G + ops.F(phase)), abs=1e-10)


@pytest.mark.parametrize("s", [0, 0.3, 0.1 + 2j])
def test_d_and_psi_follow_their_definitions(s):
    ops = fl.Operators(bandwidth_sharing(), fl.Mesh.stencil(23, 0.8, 0.01, 1))
    B, R = ops.B.toarray() - s * np.eye(ops.sign.size), ops.R.toarray()
    plus, minus, zero = (ops.sign == k for k in (1, -1, 0))
    D = R @ (B - B[:, zero] @ np.linalg.solve(B[zero][:, zero], B[zero]))
    pp, pm, mp, mm = blocks = [D[i][:, j] for i in (plus, minus) for j in (plus, minus)]
    for ours, defined in zip(ops.D(s), blocks, strict=True):
        assert np.allclose(ours, defined, atol=1e-10)
    psi = ops.psi(s)
    assert np.abs(pm + pp @ psi + psi @ mm + psi @ mp @ psi).max() < 1e-10
    assert np.linalg.eigvals(pp + psi @ mp).real.max() < 0
    assert np.linalg.eigvals(mm + mp @ psi).real.max() < 1e-10
