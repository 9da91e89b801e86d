"""A wrong Ψ, or a wrong law from it, must never get out."""

import numpy as np
import pytest
from pytest import approx
from scipy import linalg

import fluidlib as fl
from fluidlib._queue import psi, visits
from fluidlib._queue.pencil import Pencil
from fluidlib.core import _riccati
from fluidlib.core._linalg import Exponential, Factors


def on_off(alpha, copies=1):
    """The pencil of a single queue, whose Ψ is a number."""
    B, sign = np.kron(np.eye(copies), [[-alpha, alpha], [1.0, -1.0]]), np.tile([1, -1], copies)
    return Pencil(B, np.diag(sign * 1.0), np.eye(sign.size), sign, np.ones(sign.size))


@pytest.mark.parametrize("fault", ["residual", "invariant"])
def test_a_wrong_psi_is_never_used(monkeypatch, fault):
    model, mesh = fl.models.bandwidth_sharing(), fl.Mesh.stencil(153, 0.2, 0.001, 1)
    right = fl.solve(model, mesh)

    def wrong(pencil):
        _riccati.require_small(1e-3 if fault == "residual" else 0)
        return right.psi * (0.9 if fault == "invariant" else 1)

    monkeypatch.setitem(psi._SOLVERS, "banded", wrong)
    assert fl.solve(model, mesh).y.mean() == approx(right.y.mean(), rel=1e-10)
    monkeypatch.setitem(psi._SOLVERS, "dense", wrong)
    with pytest.raises(fl.ConvergenceError, match="No verified"):
        fl.solve(model, mesh)


@pytest.mark.parametrize("alpha", np.linspace(1.1, 3, 8))
def test_psi_of_one_column(alpha):
    """U is then zero up to rounding of either sign, which must not count as instability."""
    model = fl.Model([[-alpha, alpha], [1, -1]], [1, -1], [1, fl.Piecewise([], [0.1], -50)])
    assert fl.Operators(model, fl.Mesh([0, 1, 3, 9], 3)).psi(method="banded") == approx(1)


@pytest.mark.parametrize("method", ["banded", "dense"])
@pytest.mark.parametrize("alpha", [2, 0.5])  # U grows; K grows
def test_a_wrong_spectrum_is_caught(method, alpha):
    """At this negative s the equation has a real solution, which both solvers find."""
    with pytest.raises(fl.ConvergenceError, match="eigenvalue in the right half-plane"):
        psi.verified_psi(on_off(alpha, copies=3).discounted(-0.02), method)


@pytest.mark.parametrize("method, cause", [("banded", "residual"), ("dense", "right half-plane")])
def test_an_equation_with_no_real_solution_is_caught(method, cause):
    with pytest.raises(fl.ConvergenceError, match=cause):
        psi.verified_psi(on_off(2).discounted(-1.2), method)


def test_doubling_that_does_not_converge_is_caught(monkeypatch):
    monkeypatch.setattr(_riccati, "_MOST_DOUBLINGS", 1)
    with pytest.raises(fl.ConvergenceError, match="did not converge"):
        psi.verified_psi(on_off(2).discounted(0.01), "dense")


def test_a_law_that_does_not_balance_is_caught(monkeypatch):
    right = psi.verified_psi
    monkeypatch.setattr(visits, "verified_psi", lambda pencil: 0.9 * right(pencil))
    with pytest.raises(fl.ConvergenceError, match="fails its balance equations"):
        fl.solve(fl.models.bandwidth_sharing(), fl.Mesh([0, 1.6, 5, 16], 4))


def test_rounding_near_instability_is_reported():
    model = fl.Model([[-1 - 1e-10, 1 + 1e-10], [1, -1]], [1, -2], [1, -1], capacity=1)
    with pytest.warns(fl.AccuracyWarning, match="Rounding errors reach"):
        fl.solve(model, fl.Mesh([0, 0.5, 1], 4))


def test_a_singular_operator_is_reported():
    with pytest.raises(fl.ConvergenceError, match="singular"):
        Factors(np.zeros((2, 2)))


@pytest.mark.parametrize("growth, is_bounded", [(0, True), (1e-9, False)])
def test_slow_growth_is_told_from_a_power_that_has_settled(growth, is_bounded):
    power = (1 + growth) * np.array([[0.3, 0.7], [0.6, 0.4]])
    assert _riccati._stays_bounded(power, 36) == is_bounded


@pytest.mark.parametrize("times", [[3.7], [0, 0.2, 3.7], np.linspace(0, 4, 50)])
def test_few_rows_and_many_rows_of_an_exponential(times):
    rng = np.random.default_rng(1)
    A, start = fl.chains.generator(rng.random((80, 80)) ** 9).T, rng.random(80)
    truth = np.array([start @ linalg.expm(A * t) for t in times])
    assert Exponential(A).rows(start, np.array(times)) == approx(truth, rel=1e-12)
