"""What fluidlib is timed against."""

import numpy as np
from scipy import linalg


def newton(pp, pm, mp, mm):
    """(a) Newton's method from zero, with a dense Sylvester solve at each step."""
    psi = np.zeros_like(pm)
    for _ in range(50):
        step = linalg.solve_sylvester(
            pp + psi @ mp, mm + mp @ psi, -(pm + pp @ psi + psi @ (mm + mp @ psi))
        )
        psi += step
        if np.abs(step).max() < 1e-8:  # convergence is quadratic, so the error is now rounding
            return psi
    raise RuntimeError("Newton's method did not converge")


def butools(method):
    """(b) BuTools' Ψ, by "CR", "SDA" or "ADDA"."""
    from line_solver.lib.thirdparty.butools.mam.fluid import FluidFundamentalMatrices

    def solver(*blocks):
        return np.asarray(FluidFundamentalMatrices(*map(np.matrix, blocks), "P", method=method))

    return solver


def mean_y(ops, psi):
    """E[Y] from any Ψ, by the paper's dense formulas. It shares nothing with fluidlib's route."""
    B, R = ops.B.toarray(), ops.R.toarray()
    plus, minus, zero = (ops.sign == sign for sign in (1, -1, 0))
    pp, _, mp, mm = ops.D()
    K, U = pp + psi @ mp, mm + mp @ psi
    rest = np.linalg.solve(-B[zero][:, zero].T, B[:, zero].T).T

    def with_rests(masses):
        masses[zero] = masses @ rest
        return masses

    def mass(flux):
        return with_rests(flux @ R[plus] + flux @ psi @ R[minus]).sum()

    p = with_rests(np.linalg.svd(U.T)[2][-1] @ R[minus])
    first = np.linalg.solve(-K.T, (p @ B)[plus])
    return mass(np.linalg.solve(-K.T, first)) / (p.sum() + mass(first))
