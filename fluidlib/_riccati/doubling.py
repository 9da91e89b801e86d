"""The dense solver for Ψ: structure-preserving doubling, polished by Newton's method.

The doubling algorithm is that of Guo, Lin and Xu (Numer. Math. 103, 2006). DG blocks are not
M-matrices, so its textbook parameter has no merit here, and its result has to be checked.
"""

import numpy as np
from scipy import linalg

from .._support.errors import ConvergenceError
from .._support.inputs import Array
from .._support.linalg import flush_in_place, norm, row_norms
from .._support.threads import one_thread
from .pencil import Pencil

_MOST_DOUBLINGS = 64
_MOST_NEWTON_STEPS = 3
_POLISHED = 1e-12  # a relative residual that Newton's method would not improve
# Rates far above the Cayley parameter cost iterations, and rates far below it cost digits. So it
# sits a little below the typical rate, and leans only slightly towards the fastest.
_BELOW_TYPICAL = 1 / 8
_LEAN = 0.25
_WIDEST_RATIO = 1e6  # a rate further above the typical one belongs to a sliver of a cell
_LAST_STEP = 1e-7  # one more doubling squares this remainder to rounding
_DIVERGED = 1e30
_SQUARINGS = 36  # in all; an eigenvalue 1e-9 outside the unit circle then grows past _UNBOUNDED
_ROUNDING = 1e-14
_UNBOUNDED = 1e8


def solve_dense(pencil: Pencil) -> tuple[Array, float]:
    """Ψ, and its relative residual. Raises unless K and U have the right spectra."""
    D, n = pencil.D, pencil.plus.size
    sizes = row_norms(D)
    typical = float(np.median(sizes[sizes > 0]))
    gamma = _BELOW_TYPICAL * typical * min(sizes.max() / typical, _WIDEST_RATIO) ** _LEAN
    if pencil.conserves:
        D = D + typical / 2 * _deflation(pencil)
        sizes = row_norms(D)
    balance = 1 / (gamma + sizes)  # so that stiff rows do not take over the pivoting
    shifted = (gamma * np.eye(len(D)) - D) * balance[:, None]
    cayley = flush_in_place(linalg.inv(shifted, check_finite=False) * (2 * gamma * balance))
    cayley[np.diag_indices_from(cayley)] -= 1
    F, H, G, E = cayley[:n, :n], cayley[:n, n:], cayley[n:, :n], cayley[n:, n:]
    # An eigenvalue that is zero but for the rounding of the fastest rates must not count as growth.
    squarings = min(_SQUARINGS, int(np.log2(gamma / (_ROUNDING * sizes.max()))))
    with one_thread.lifted(max(len(E), n)):
        psi = (
            _double(E, F, G, H, squarings)
            if len(E) <= n
            else _double(F.T, E.T, G.T, H.T, squarings).T
        )

    for newton_steps in range(_MOST_NEWTON_STEPS + 1):
        U = D[n:, n:] + D[n:, :n] @ psi
        residual = D[:n, n:] + D[:n, :n] @ psi + psi @ U
        scale = sizes[:n] + np.abs(psi) @ sizes[n:]
        error = float(np.max(row_norms(residual) / np.where(scale > 0, scale, 1)))
        if error < _POLISHED or newton_steps == _MOST_NEWTON_STEPS:
            break
        K = D[:n, :n] + psi @ D[n:, :n]
        psi = psi - linalg.solve_sylvester(K, U, residual)
    return psi, error


def _deflation(pencil: Pencil) -> Array:
    """A change of rank one to D that keeps Ψ, and moves the zero eigenvalue of U or K to -1.

    Without it Ψ loses digits, and doubling slows down, as the drift nears zero.
    """
    sign = pencil.sign[pencil.moving]
    flux = (pencil.stationary @ pencil.C)[pencil.moving]
    if pencil.drift < 0:  # Ψ 1 = 1
        falling = np.where(sign < 0, np.abs(flux), 0)
        return np.outer(sign, falling / falling.sum())
    return np.outer(sign > 0, -flux / flux[sign > 0].sum())  # Ψ balances the stationary flux


def _double(E: Array, F: Array, G: Array, H: Array, squarings: int) -> Array:
    """Iterate until H is Ψ. Only matrices of the size of E, the smaller one, are inverted."""
    identity = np.eye(len(E))
    for doublings in range(_MOST_DOUBLINGS):
        remainder = norm(E) * norm(F)
        if not remainder < _DIVERGED:
            break
        inverse = np.linalg.inv(identity - G @ H)
        FH, down = F @ H, inverse @ E
        if remainder < _LAST_STEP:
            # These are the 2^doublings-th powers of the Cayley transforms of U and K.
            powers = down, F + FH @ (inverse @ G)
            if all(_stays_bounded(power, squarings - doublings) for power in powers):
                return H + FH @ down
            raise ConvergenceError("K or U has an eigenvalue in the right half-plane")
        across = inverse @ (G @ F)
        G, H = flush_in_place(G + E @ across), flush_in_place(H + FH @ down)
        E, F = flush_in_place(E @ down), flush_in_place(F @ F + FH @ across)
    raise ConvergenceError("the doubling iteration did not converge")


def _stays_bounded(power: Array, squarings: int) -> bool:
    for _ in range(squarings):
        if not 1 <= norm(power) < _UNBOUNDED:
            break
        power = flush_in_place(power @ power)
    return norm(power) < _UNBOUNDED
