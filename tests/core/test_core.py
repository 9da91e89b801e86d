"""The core by itself gives what `solve` gives, and `solve` runs through it."""

import sys
from pathlib import Path

import numpy as np
import pytest
from pytest import approx
from scipy import linalg, sparse

import fluidlib as fl
from fluidlib import core

PAPER, STENCIL = fl.models.bandwidth_sharing(), fl.Mesh.stencil(43, 0.4, 0.001, 1)


def functions_entered(call):
    entered, package = set(), str(Path(fl.__file__).parent)

    def note(frame, event, argument):
        if event == "call" and frame.f_code.co_filename.startswith(package):
            entered.add((frame.f_code.co_filename, frame.f_code.co_name))

    sys.setprofile(note)
    try:
        call()
    finally:
        sys.setprofile(None)
    return entered


def test_solve_runs_through_the_core_and_few_files():
    entered = functions_entered(lambda: fl.solve(PAPER, STENCIL))
    names = {name for file, name in entered if Path(file).parent.name == "core"}
    assert set(core.__all__) - names <= {"basis", "density", "numbering"}  # cached, or generalised
    assert len({file for file, _ in entered}) <= 27


@pytest.mark.sample(1)
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array, sparse.coo_matrix])
def test_another_riccati_solver_can_be_put_in(form):
    ops, sol = fl.Operators(PAPER, STENCIL), fl.solve(PAPER, STENCIL)
    B, R, sign = form(ops.B.toarray()), form(ops.R.toarray()), ops.sign
    D, n = core.fluid_generator(B, R, sign), np.sum(sign > 0)
    psi = np.zeros((n, len(D) - n))
    for _ in range(15):  # Newton's method
        K, U = D[:n, :n] + psi @ D[n:, :n], D[n:, n:] + D[n:, :n] @ psi
        psi = linalg.solve_sylvester(K, U, psi @ D[n:, :n] @ psi - D[:n, n:])
    assert core.solve_riccati(D, n) == approx(psi, abs=1e-9)
    K, A = core.level_matrices(B, R, sign, psi)
    law = core.stationary_law(B, sign, psi, K, A)
    assert (law.p.sum(), law.moments[1].sum()) == approx((sol.y.prob_zero, sol.y.mean()))
    assert core.density(law.outflow, K, A, [1, 7]).sum(axis=1) == approx(sol.y.pdf([1, 7]))


def test_another_discretisation_can_be_put_in():
    """Finite volumes on many cells. Y does not depend on X here, so it has a closed form."""
    cells, T = 30, np.array([[-2, 2], [1, -1]])
    up = np.eye(cells, k=1) - np.diag(np.arange(cells) < cells - 1)
    B = np.kron(T, np.eye(cells)) + linalg.block_diag(up, up[::-1, ::-1])
    _, R, sign = core.rate_matrices(np.repeat([1, -1], cells))
    psi = core.solve_riccati(core.fluid_generator(B, R, sign), cells)
    K, A = core.level_matrices(B, R, sign, psi)
    outflow = core.stationary_law(B, sign, psi, K, A).outflow
    assert core.moments(outflow, K, A, 4).sum(axis=1) == approx([2 / 3, 2 / 3, 4 / 3, 4])


def test_the_transform_of_a_busy_period():
    s = 0.3 + 2j
    D = core.fluid_generator([[-2, 2], [1, -1]], np.eye(2), [1, -1], s)
    root = (3 + 2 * s - np.sqrt((3 + 2 * s) ** 2 - 8)) / 2
    assert core.solve_riccati(D, 1)[0, 0] == approx(root)
