"""The solver for a thin Ψ, which never forms the dense D.

With V = [Ψ; I; V₀] on the plus, minus and zero unknowns, the Riccati equation is

    B V + C V U = 0,    U = R (B V)₋.

With U frozen, a correction to V solves a Sylvester equation: one Schur form of the small U, and
one banded LU for each of its eigenvalues. Anderson mixing makes up for what is frozen.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigs

from .._support.errors import ConvergenceError
from .._support.inputs import Array
from ..core._linalg import Factors, Matrix, block, dense, flush_in_place, row_norms
from ..core._riccati import require_small
from .pencil import Pencil

MIXED_STEPS = 4  # how many earlier iterates Anderson mixing combines
_MOST_STEPS = 120
_PANEL = 16  # columns that share one product in a Sylvester sweep
_REFRESH = 15  # steps between renewals of the frozen U
_CONVERGED = 2e-13  # a relative residual that rounding lets us reach
_DIVERGED = 1e3
_SHIFT = 1e-3  # of U's terms: near enough to zero to single out K's slowest mode
_UNSTABLE = 1e-9  # of U's terms: an eigenvalue further right is not zero plus rounding


def solve_banded(pencil: Pencil) -> Array:
    """Ψ, checked as the core checks its own. A wide Ψ is a thin one of the adjoint problem."""
    plus, minus, weights = pencil.plus, pencil.minus, pencil.weights
    null = (pencil.stationary, np.ones(pencil.size)) if pencil.conserves else None
    if minus.size <= plus.size:
        return _solve_thin(pencil, null)
    thin = _solve_thin(pencil.adjoint(), null and (weights, null[0] / weights))
    masses = (weights[minus, None] * thin / weights[plus]).T
    return block(pencil.R, plus, plus) @ masses @ -block(pencil.C, minus, minus)


def _solve_thin(pencil: Pencil, null: tuple[Array, Array] | None) -> Array:
    """`null` holds the left and right null vectors of B, if it has them."""
    minus, free = pencil.minus, np.flatnonzero(pencil.sign >= 0)
    B, C = (sparse.csr_array(block(matrix, free, free)) for matrix in (pencil.B, pencil.C))
    exits = sparse.coo_array(block(pencil.B, free, minus))
    falling = block(pencil.R, minus, minus) @ pencil.B[minus]
    staying, leaving = dense(falling[:, minus]), sparse.csr_array(falling[:, free])
    sizes, fall_sizes = row_norms(pencil.B[free]), row_norms(falling)
    links, rates = abs(B), abs(C)
    constrain = _constraint(pencil, free, null)

    V = constrain(np.ascontiguousarray(Factors(-B).solve(exits.toarray())))
    sylvester, mixer = _Sylvester(B, C, minus.size), _Anderson(V)
    for step in range(_MOST_STEPS):
        U = staying + leaving @ V
        residual = C @ (V @ U)
        residual += B @ V
        residual[exits.row, exits.col] += exits.data
        magnitude = np.abs(V)
        scale = sizes + links @ magnitude.sum(axis=1) + rates @ (magnitude @ fall_sizes)
        error = float(np.max(row_norms(residual) / scale))
        if not _CONVERGED < error < _DIVERGED:
            break
        if step == 0 or step % _REFRESH == 2:
            sylvester.freeze(U)
            mixer.forget()
        V = constrain(mixer.next(V, sylvester.solve(residual)))
    del sylvester, mixer

    require_small(error)
    psi = V[pencil.sign[free] > 0]
    _check_spectra(pencil, psi, U, float(np.median(fall_sizes)))
    return psi


def _constraint(
    pencil: Pencil, free: Array, null: tuple[Array, Array] | None
) -> Callable[[Array], Array]:
    """The projection on what is known of V. It keeps the iteration fast near zero drift."""
    if null is None:
        return flush_in_place
    flux, right, minus = null[0] @ pencil.C, null[1], pencil.minus
    if flux @ right < 0:  # Y returns: V 1 = 1
        spread = np.abs(flux[minus]) / (np.abs(flux[minus]) @ right[minus])
        return lambda V: _add_outer(V, right[free] - V @ right[minus], spread)
    spread = right[free] / (flux[free] @ right[free])  # Y escapes: V balances the flux
    return lambda V: _add_outer(V, -spread, flux[free] @ V + flux[minus])


def _add_outer(matrix: Array, column: Array, row: Array) -> Array:
    return linalg.blas.dger(1.0, row, column, a=matrix.T, overwrite_a=True).T


def _check_spectra(pencil: Pencil, psi: Array, U: Array, typical: float) -> None:
    """All of U's spectrum, and the end of the large K's, where a wrong solution would show.

    `typical` is the size of the terms that U sums. U itself gives no scale: it may be just [[0]].
    """
    rightmost = np.linalg.eigvals(U).real.max()
    if (size := len(psi)) > 2:
        shift = _SHIFT * typical
        resolvent = LinearOperator((size, size), Resolvent(pencil, psi, shift), dtype=psi.dtype)
        with suppress(ArpackNoConvergence):  # a cluster, so no eigenvalue stands apart
            nearest = eigs(resolvent, 1, v0=np.ones(size), tol=1e-8, maxiter=3)[0][0]
            rightmost = max(rightmost, (shift - 1 / nearest).real)
    if rightmost > _UNSTABLE * typical:
        raise ConvergenceError("K or U has an eigenvalue in the right half-plane")


class Resolvent:
    """Multiplies a row by (shift - K)⁻¹, as a banded solve with a correction of low rank."""

    def __init__(self, pencil: Pencil, psi: Array, shift: float) -> None:
        minus, free = pencil.minus, np.flatnonzero(pencil.sign >= 0)
        self._rising = pencil.sign[free] > 0
        self._rates = block(pencil.C, free, pencil.plus)
        self._factors = Factors(block(shift * pencil.C - pencil.B, free, free))
        self._leaving = block(pencil.R, minus, minus) @ block(pencil.B, minus, free)
        self._returns = self._factors.solve(self._rates @ psi)
        self._loops = Factors(np.eye(minus.size) - self._leaving @ self._returns)

    def __call__(self, row: Array) -> Array:
        source = np.zeros(self._rising.size, dtype=self._returns.dtype)
        source[self._rising] = row.ravel()
        source += self._loops.solve_rows(source @ self._returns) @ self._leaving
        return self._factors.solve_rows(source) @ self._rates


class _Step(NamedTuple):
    """The banded LU of B + λ C for one eigenvalue λ of U, or for a conjugate pair."""

    column: int
    ratio: float  # zero, or for a pair the factor that makes its two columns one complex one
    solve: Callable[..., tuple[Array, int]]
    lu: Array
    pivots: Array


class _Sylvester:
    """Solves B E + C E U = F for banded B and C and a small, dense U."""

    def __init__(self, B: Matrix, C: Matrix, columns: int) -> None:
        self._C = C
        entries = [sparse.coo_array(matrix) for matrix in (B, C)]
        offsets = np.concatenate([[0], *(m.row - m.col for m in entries)])
        self._bands = below, above = int(offsets.max()), int(-offsets.min())
        height = 2 * below + above + 1
        self._entries = [(m.col * height + below + above + m.row - m.col, m.data) for m in entries]
        # The factors take most of the memory, so every U reuses the same room for them.
        # (Single precision would halve it, but diverges on adjoint problems with narrow cells.)
        self._room = np.empty((columns, B.shape[0] * height), dtype=B.dtype)

    def freeze(self, U: Array) -> None:
        """Bring U to Schur form, and factor B + λ C for each λ on its diagonal."""
        form, self._vectors = linalg.schur(U, check_finite=False)
        self._form = np.ascontiguousarray(form.T)
        places, entries = self._entries[0]
        real_B = np.zeros(self._room.shape[1], dtype=entries.dtype)
        real_B[places] = entries
        complex_B = real_B.astype(complex)
        self._steps: list[_Step] = []
        j = 0
        while j < len(U):
            if j + 1 < len(U) and form[j + 1, j] != 0:
                # A real U keeps a pair in a block [[a, b], [c, a]]: one complex solve does both.
                ratio = np.sqrt(-form[j + 1, j] / form[j, j + 1])
                eigenvalue = form[j, j] + 1j * ratio * form[j, j + 1]
                room = self._room[j : j + 2].ravel().view(complex)
                room[:] = complex_B
            else:
                ratio, eigenvalue, room = 0, form[j, j], self._room[j]
                room[:] = real_B
            self._steps.append(self._factored(j, ratio, eigenvalue, room))
            j += 2 if ratio else 1

    def _factored(self, column: int, ratio: float, eigenvalue: complex, room: Array) -> _Step:
        """`room` holds B in LAPACK's band storage, and is overwritten."""
        places, entries = self._entries[1]
        room[places] += eigenvalue * entries
        factor, solve = linalg.get_lapack_funcs(("gbtrf", "gbtrs"), [room])
        band = room.reshape(self._C.shape[0], -1).T
        lu, pivots, singular = factor(band, *self._bands, overwrite_ab=True)
        if singular:
            raise ConvergenceError("a banded system was singular")
        return _Step(column, ratio, solve, lu, pivots)

    def solve(self, rhs: Array) -> Array:
        columns = self._vectors.T @ rhs.T  # overwritten by the solution, one row a column
        first = last = 0
        for j, ratio, solve, lu, pivots in self._steps:
            here = slice(j, j + (2 if ratio else 1))
            if here.stop > last:  # One product serves a panel of columns: memory is the limit here.
                first, last = j, j + _PANEL
                earlier = self._form[first:last, :first] @ columns[:first]
            coupled = earlier[here.start - first : here.stop - first]
            coupled += self._form[here, first:j] @ columns[first:j]
            known = [
                row - self._C @ other for row, other in zip(columns[here], coupled, strict=True)
            ]
            vector = known[0] + 1j * ratio * known[1] if ratio else known[0]
            solution = solve(lu, *self._bands, vector, pivots, overwrite_b=True)[0]
            columns[j] = solution.real if ratio else solution
            if ratio:
                columns[j + 1] = solution.imag / ratio
        return columns.T @ self._vectors.conj().T


class _Anderson:
    """Mixes the last few iterates so that the mixture's correction is least."""

    def __init__(self, like: Array) -> None:
        self._steps, self._changes = np.empty((2, MIXED_STEPS, like.size), dtype=like.dtype)
        self._gram = np.empty((MIXED_STEPS, MIXED_STEPS), dtype=like.dtype)
        self.forget()

    def forget(self) -> None:
        self._last: tuple[Array, Array] | None = None
        self._count = 0

    def next(self, iterate: Array, excess: Array) -> Array:
        """The plain iteration would go on to iterate - excess. Overwrites the iterate."""
        result, excess = np.subtract(iterate, excess, out=iterate).ravel(), excess.ravel()
        last, self._last = self._last, (result, excess)
        if last is None:
            return result.reshape(iterate.shape).copy()
        slot, self._count = self._count % MIXED_STEPS, self._count + 1
        kept = min(self._count, MIXED_STEPS)
        np.subtract(result, last[0], out=self._steps[slot])
        np.subtract(excess, last[1], out=self._changes[slot])
        self._gram[slot, :kept] = self._changes[:kept] @ self._changes[slot].conj()
        self._gram[:kept, slot] = self._gram[slot, :kept].conj()
        gram, overlaps = self._gram[:kept, :kept], (self._changes[:kept] @ excess.conj()).conj()
        sizes = np.sqrt(np.abs(gram.diagonal())) + 1e-150
        weights = np.linalg.lstsq(gram / np.outer(sizes, sizes), overlaps / sizes, rcond=1e-12)[0]
        mixed = (-weights / sizes) @ self._steps[:kept]
        mixed += result
        return mixed.reshape(iterate.shape)
