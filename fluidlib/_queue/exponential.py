"""More uses of b exp(A t): an integral; and for a large A, Krylov spaces and rational steps."""

from collections.abc import Callable, Iterator
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.special import comb, factorial

from .._support.errors import require_memory
from .._support.running import one_thread
from ..core._linalg import Array, Factors, Matrix, dense, plus_diagonal
from ..core._linalg import Exponential as Powers

_SMALL = 800  # up to this size, a Krylov space saves nothing
_LARGEST_SPACE = 1000

_ZEROS, _POLES = 6, 8  # of the Padé approximant. With two more poles, it damps all stiff modes
_FIRST_STEPS = 4
_STEP_COST, _STEP_OVERHEAD = 400, 5e6  # multiply-adds for each entry of B, and for each step
_SQUARINGS = 25  # the usual number


class Exponential(Powers):
    def _extend(self, k: int) -> None:
        with one_thread.lifted(len(self.A)):
            super()._extend(k)

    @cached_property
    def _schur(self) -> tuple[Array, Array]:
        return linalg.rsf2csf(*linalg.schur(self.A))

    def against(self, start: Array, U: Array) -> Array:
        """S = ∫ exp(U t) 1 start exp(A t) dt, which solves U S + S A = -1 start."""
        (right, Z), (left, Q) = self._schur, linalg.schur(U, "complex")
        rank_one = np.outer(Q.conj().sum(axis=0), -start @ Z)
        solution, scale, _ = linalg.lapack.ztrsyl(left, right, rank_one)
        return Q @ (solution / scale) @ Z.conj().T


class Trajectory(NamedTuple):
    """start exp(A t), in the coordinates of the rows of `basis`."""

    exponential: Exponential
    start: Array
    basis: Array


def reduced_trajectory(
    start: Array,
    resolvent: Callable[[float], Callable[[Array], Array]],
    shift: float,
    observe: Callable[[Trajectory], Array],
    tol: float,
) -> Trajectory | None:
    """The trajectory of a large A in a small Krylov space; None if there is none that saves work.

    `resolvent(shift)` multiplies a row by (shift - A)⁻¹. The space grows until what `observe` sees
    changes by at most `tol`.
    """
    size = start.size
    if size > _SMALL:
        previous = None
        for reduced in _arnoldi(resolvent(shift), shift, start, min(size // 3, _LARGEST_SPACE)):
            with np.errstate(all="ignore"):  # too small a space may be unstable
                seen = observe(reduced)
                agrees = previous is not None and np.abs(seen - previous).max() <= tol
            if agrees and np.linalg.eigvals(reduced.exponential.A).real.max() < 1e-9 * shift:
                return reduced
            previous = seen
    return None


def _arnoldi(
    resolvent: Callable[[Array], Array], shift: float, start: Array, most: int
) -> Iterator[Trajectory]:
    """Trajectories in ever larger Krylov spaces of the resolvent."""
    length = np.linalg.norm(start)
    rows, hessenberg, size = (start / length)[None], np.zeros((0, 1)), 0
    while size < most:
        done, size = size, min(most, max(32, size * 4 // 3))
        require_memory(3 * size * start.size, "The Krylov space of a matrix exponential")
        rows = np.pad(rows, ((0, size - done), (0, 0)))
        hessenberg = np.pad(hessenberg, (0, size - done))
        for k in range(done, size):
            row = resolvent(rows[k])
            for _ in range(2):  # one pass of Gram-Schmidt leaves rounding behind
                overlaps = rows[: k + 1] @ row
                row -= overlaps @ rows[: k + 1]
                hessenberg[k, : k + 1] += overlaps
            hessenberg[k, k + 1] = np.linalg.norm(row)
            if hessenberg[k, k + 1] == 0:
                return
            rows[k + 1] = row / hessenberg[k, k + 1]
        A = shift * np.eye(size) - np.linalg.inv(hessenberg[:, :-1])
        yield Trajectory(Exponential(A), length * np.eye(size)[0], rows[:-1])


class Profile(NamedTuple):
    """The masses above each height y are `above(y) @ masses`, and likewise their density in y.

    The two factors are thin where a large K has been reduced to a small Krylov space.
    """

    above: Callable[[Array], Array]
    density: Callable[[Array], Array]
    against: Callable[[Array], Array]  # from a matrix U, to ∫ exp(U y) 1 density(y) dy
    masses: Array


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
