"""Linear algebra for the core: dense and sparse matrices alike, and the matrix exponential."""

import math
import sys
import threading
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

Array: TypeAlias = NDArray[Any]
Matrix: TypeAlias = Any  # a NumPy array or a SciPy sparse array

TAYLOR_STEP = 1.6  # times 1 / |A|: the step over which exp(A t) is summed as a series
TAYLOR_TERMS = 20  # enough for rounding at that step; they come in fours
_SLOW_ROWS = 4  # times slower for each row: a product with one row is bound by memory
_TINY = 1e-100  # products of smaller entries turn subnormal, which slows BLAS many times over


class ConvergenceError(RuntimeError):
    """A computation failed its own checks, so no result is given."""


def sliceable(matrix: Matrix) -> Matrix:
    """The matrix in a form that can be indexed by rows."""
    if sparse.issparse(matrix):
        return matrix if isinstance(matrix, sparse.csr_array) else sparse.csr_array(matrix)
    return np.asarray(matrix, dtype=complex if np.iscomplexobj(matrix) else float)


def dense(matrix: Matrix) -> Array:
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def block(matrix: Matrix, rows: Array, columns: Array) -> Matrix:
    return matrix[rows][:, columns]


def nonzero(matrix: Matrix) -> tuple[Array, Array]:
    """The rows and columns of the entries. NumPy finds them thrice as fast in a flat mask."""
    if sparse.issparse(matrix):
        return matrix.nonzero()
    return np.divmod(np.flatnonzero(matrix != 0), matrix.shape[1])


def plus_diagonal(matrix: Matrix, values: Any) -> Matrix:
    if sparse.issparse(matrix):
        return sparse.csr_array(matrix + sparse.diags_array(values * np.ones(matrix.shape[0])))
    result = matrix.astype(np.result_type(matrix, values), order="C")
    result.ravel()[:: len(result) + 1] += values
    return result


def row_norms(matrix: Matrix) -> Array:
    return abs(matrix) @ np.ones(matrix.shape[1])


def norm(matrix: Matrix) -> float:
    """The largest absolute row sum: the natural norm for operators on rows of masses."""
    return float(row_norms(matrix).max(initial=0))


def flush_in_place(matrix: Array, relative: bool = False) -> Array:
    """Zero the entries that are tiny, or tiny beside the largest, and return the matrix itself."""
    numbers = matrix.view(float)  # the real and imaginary parts alike
    unit = max(numbers.max(initial=0), -numbers.min(initial=0)) if relative else 1
    # Adding this rounds the tiny entries away, several times as fast as finding them.
    offset = unit * _TINY / sys.float_info.epsilon
    numbers += offset
    numbers -= offset
    return matrix


class Factors:
    """The LU factors of a square matrix. To save memory, they may `overwrite` it."""

    def __init__(self, matrix: Matrix, overwrite: bool = False) -> None:
        # SciPy's getrs shifts the pivots in place, so two threads must not solve at once.
        self._lock = threading.Lock()
        self._sparse = sparse.issparse(matrix)
        singular = False
        if matrix.shape[0] == 0:
            self._lu = None
        elif self._sparse:
            try:  # The unknowns are already in banded order.
                self._lu = splu(sparse.csc_array(matrix), permc_spec="NATURAL")
            except RuntimeError:
                singular = True
        else:
            *self._lu, singular = linalg.get_lapack_funcs("getrf", [matrix])(matrix, overwrite)
        if singular:
            raise ConvergenceError("A DG operator is singular on this mesh. Try another mesh.")

    def solve(self, rhs: Array, transposed: bool = False) -> Array:
        """A⁻¹ rhs."""
        if self._lu is None or rhs.size == 0:
            return rhs
        with self._lock:
            if self._sparse:
                return self._lu.solve(rhs, "T" if transposed else "N")
            solve = linalg.get_lapack_funcs("getrs", [self._lu[0], rhs])
            return solve(*self._lu, rhs, trans=int(transposed))[0]

    def solve_rows(self, rows: Array) -> Array:
        """rows A⁻¹."""
        return self.solve(rows.T, transposed=True).T


def taylor_excess(A: Matrix) -> Array:
    """exp(A) - I, by Horner's rule. For a dense A the rule is in A⁴, which saves products."""
    if sparse.issparse(A):
        result = np.eye(A.shape[0], dtype=A.dtype)
        for k in range(TAYLOR_TERMS, 1, -1):
            result = A / k @ result
            result[np.diag_indices_from(result)] += 1
        return A @ result
    powers = np.empty((4, *A.shape), dtype=A.dtype)
    powers[0] = A
    for k in range(1, 4):
        np.matmul(powers[k - 1], A, out=powers[k])
    weights = 1 / np.cumprod(np.arange(1.0, TAYLOR_TERMS + 1)).reshape(-1, 4)
    flat = powers.reshape(4, -1)
    result = (weights[-1] @ flat).reshape(A.shape)
    for group in weights[-2::-1]:
        result = powers[-1] @ result
        result += (group @ flat).reshape(A.shape)
    return result


class Exponential:
    """Keeps exp(A δ), exp(2 A δ), exp(4 A δ), ... and multiplies by the binary digits of t / δ.

    Eigenvectors would be too ill-conditioned, and one `expm` for each time too slow.
    """

    def __init__(self, A: Array, step: float | None = None) -> None:
        self.A = A
        self._step = step or TAYLOR_STEP / (norm(A) or 1)
        self._lock = threading.Lock()
        self._powers: list[Array] = []
        self._excess: Array | None = None  # the last power less I, while it is near I

    def power(self, k: int) -> Array:
        """exp(2^k A δ)."""
        if k >= len(self._powers):
            with self._lock:
                self._extend(k)
        return self._powers[k]

    def _extend(self, k: int) -> None:
        while len(self._powers) <= k:
            if not self._powers:
                excess = taylor_excess(self.A * self._step)
            elif self._excess is not None and norm(self._powers[-1]) > 0.5:
                # Squaring I + F as it stands would round the slow rates in F away.
                excess = flush_in_place(self._excess @ plus_diagonal(self._excess, 2.0))
            else:
                excess = None
            if excess is None:
                power = flush_in_place(self._powers[-1] @ self._powers[-1])
            else:
                power = plus_diagonal(excess, 1.0)
            # In one step, so that an interrupt leaves the two in agreement.
            self._powers, self._excess = [*self._powers, power], excess

    @cached_property
    def _negated(self) -> Factors:
        return Factors(-self.A)

    def integral(self, start: Array) -> Array:
        """start exp(A t) integrated over all t ≥ 0, for a stable A."""
        return self._negated.solve_rows(start)

    def rows(self, start: Array, times: Array) -> Array:
        """start exp(A t), a row for each of the non-negative times."""
        remainder, steps = np.modf(np.minimum(times, 1e300 * min(self._step, 1)) / self._step)
        series = [start]
        for term in range(1, TAYLOR_TERMS + 1):
            series.append(series[-1] @ self.A * (self._step / term))
        result = np.vander(remainder, TAYLOR_TERMS + 1, increasing=True) @ np.array(series)
        for k in range(math.frexp(steps.max(initial=0))[1]):
            power = self.power(k)
            if not power[:1].any() and not power.any():  # the first row is a quick no
                result[steps > 0] = 0
                break
            if _SLOW_ROWS * steps.sum() < len(power):  # cheaper than one more squaring
                for taken in range(int(steps.max())):
                    result[steps > taken] = result[steps > taken] @ power
                break
            odd, steps = np.modf(steps / 2)
            chosen = odd.nonzero()[0]
            result[chosen] = result[chosen] @ power
        return result
