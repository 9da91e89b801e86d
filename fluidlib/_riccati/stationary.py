"""Theorem 2.3 of the paper: from Ψ to ξ, p, K and π(y).

ξ = [ξ 0] (-B^⊖⊖)⁻¹ B^⊖+ Ψ              where Y hits zero; ⊖ is where it does not rise
p ∝ [ξ 0] (-B^⊖⊖)⁻¹                      the mass on Y = 0
K = D⁺⁺ + Ψ D⁻⁺
π(y) = p B^⊖+ exp(K y) [R⁺, Ψ R⁻, ·]     the density above; the dot is π⁰, where Y rests
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._support.errors import require_memory
from .._support.inputs import Array
from .._support.linalg import Factors, block, dense, plus_diagonal
from .banded import Resolvent
from .boundary import Boundary
from .pencil import Pencil
from .psi import solve_riccati

_SMALL_K = 200  # up to this size it is quicker to form K than to work round it


class Excursions:
    """What a flux a out of Y = 0 leaves above zero: the density a exp(K y) [R⁺, Ψ R⁻, ·]."""

    def __init__(self, pencil: Pencil) -> None:
        self.pencil, self.psi = pencil, solve_riccati(pencil)

    def densities(self, rising: Array) -> Array:
        """Rows of upward fluxes, times [R⁺, Ψ R⁻, ·]."""
        pencil = self.pencil
        if not pencil.plus.size:
            return np.zeros((len(rising), pencil.size))
        fluxes = np.concatenate([rising, rising @ self.psi], axis=-1)
        return pencil.with_rests(fluxes @ block(pencil.R, pencil.moving, pencil.moving))

    @cached_property
    def K(self) -> Array:
        size = self.pencil.plus.size
        require_memory(4 * size * self.pencil.size, f"The dense K of size {size:,}")
        return self.densities(np.eye(size)) @ self.pencil.B[:, self.pencil.plus]

    def resolvent(self, shift: float) -> Callable[[Array], Array]:
        """Multiplies a row by (shift - K)⁻¹. A large K is sparse plus low rank, so not formed."""
        if self.pencil.plus.size > max(_SMALL_K, 2 * self.pencil.minus.size):
            return Resolvent(self.pencil, self.psi, shift)
        return Factors(plus_diagonal(-self.K, shift)).solve_rows

    def moments(self, outflow: Array, count: int) -> Array:
        """Row k is ∫ y^k π(y) dy, which has k! (-K)^-(k+1) in the place of exp(K y)."""
        integrate = self.resolvent(0.0)
        rows = [integrate(outflow)]
        for k in range(1, count):
            rows.append(k * integrate(rows[-1]))
        return self.densities(np.array(rows))


class StationaryLaw(NamedTuple):
    excursions: Excursions  # with Ψ and K
    xi: Array
    p: Array  # on the unknowns that the floor holds
    outflow: Array  # p B^⊖+
    moments: Array  # ∫ y^k π(y) dy for k = 0, 1, 2


def stationary_law(pencil: Pencil, floor: Boundary) -> StationaryLaw:
    """For a pencil with a negative drift. The floor has B^⊖⊖ and B^⊖+."""
    excursions = Excursions(pencil)
    psi, arriving = excursions.psi, floor.arriving[pencil.minus]
    stay, leave = Factors(-floor.B), floor.leaving[:, pencil.plus]
    # ξ and the law as Y leaves zero follow from each other, so solve for the shorter one.
    if pencil.minus.size <= pencil.plus.size:
        xi = fixed_row(arriving @ stay.solve(leave @ psi))
    else:
        xi = fixed_row(psi @ (arriving @ stay.solve(dense(leave)))) @ psi
    p = stay.solve_rows(xi @ arriving)
    outflow = p @ leave
    moments = excursions.moments(outflow, 3)
    total = p.sum() + moments[0].sum()
    return StationaryLaw(excursions, xi, p / total, outflow / total, moments / total)


def fixed_row(transitions: Array) -> Array:
    """The row that sums to one and that the matrix leaves as it is."""
    size = len(transitions)
    return Factors(np.eye(size) - transitions + 1 / size).solve_rows(np.full(size, 1 / size))
