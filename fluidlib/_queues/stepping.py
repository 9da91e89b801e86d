"""start exp(B t) for a large, sparse and stiff B, in steps of a rational approximation."""

from functools import cache

import numpy as np
from scipy.special import comb, factorial

from .._support.errors import require_memory
from ..core._linalg import Array, Factors, Matrix, dense, plus_diagonal
from .exponential import Exponential

_ZEROS, _POLES = 6, 8  # of the Padé approximant. With two more poles, it damps all stiff modes
_FIRST_STEPS = 4
_STEP_COST, _STEP_OVERHEAD = 400, 5e6  # multiply-adds for each entry of B, and for each step
_SQUARINGS = 25  # the usual number


def evolved(B: Matrix, start: Array, t: float, tol: float) -> Array:
    """start exp(B t / 2) and start exp(B t), with their partial sums right to `tol`.

    The steps are halved for as long as that is cheaper than squaring the dense matrix.
    """
    steps, previous = _FIRST_STEPS, np.full((2, start.size), np.inf)
    step_cost = _STEP_OVERHEAD + _STEP_COST * (B != 0).sum()
    while 4 * steps * step_cost < _SQUARINGS * start.size**3:
        masses = _stepped(B * (t / steps), start, steps)
        if np.abs((masses - previous).cumsum(axis=1)).max() <= tol:
            return masses
        steps, previous = 2 * steps, masses
    require_memory(40 * start.size**2, f"The exponential of a matrix of size {start.size:,}")
    return Exponential(dense(B)).rows(start, np.array([t / 2, t]))


def _stepped(A: Matrix, row: Array, steps: int) -> Array:
    """The row after half of the steps of exp(A), and after all."""
    factors = [(a, w, Factors(plus_diagonal(A, -pole))) for a, w, pole in _fractions()]
    rows = []
    for _ in range(2):
        for constant, weight, shifted in factors * (steps // 2):
            row = constant * row + shifted.solve_rows(weight * row).real
        rows.append(row)
    return np.array(rows)


@cache
def _fractions() -> list[tuple[float, complex, complex]]:
    """exp(z) as a product of factors a + Re(w / (z - pole)), each of which is one at zero."""

    def upper_roots(degree: int, sign: int) -> list[complex]:
        k = np.arange(degree + 1)
        roots = np.roots((sign**k * comb(degree, k) * factorial(_ZEROS + _POLES - k))[::-1])
        return sorted(roots[roots.imag > 0], key=lambda root: -root.imag)

    zeros, fractions = upper_roots(_ZEROS, 1), []
    for k, pole in enumerate(upper_roots(_POLES, -1)):
        numerator, at_infinity = 1.0 + 0j, 0.0
        if k < len(zeros):
            numerator = (1 - pole / zeros[k]) * (1 - pole / zeros[k].conjugate())
            at_infinity = abs(pole / zeros[k]) ** 2
        fractions.append((at_infinity, numerator * abs(pole) ** 2 / (1j * pole.imag), pole))
    return fractions
