"""Small helpers that treat dense and sparse matrices alike."""

import threading
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from .errors import ConvergenceError
from .inputs import Array

SMALL = 300  # below this size, sparse formats cost more than they save
_TINY = 1e-100  # products of smaller entries turn subnormal, which slows BLAS many times over

Matrix = Any  # a NumPy array or a SciPy sparse array


def dense(matrix: Matrix) -> Array:
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def block(matrix: Matrix, rows: Array, columns: Array) -> Matrix:
    return matrix[rows][:, columns]


def plus_diagonal(matrix: Matrix, values: Any) -> Matrix:
    diagonal = np.broadcast_to(values, matrix.shape[:1])
    if sparse.issparse(matrix):
        return sparse.csr_array(matrix + sparse.diags(1.0 * diagonal))
    result = matrix.astype(np.result_type(matrix, diagonal))
    result.flat[:: len(result) + 1] += diagonal
    return result


def row_norms(matrix: Matrix) -> Array:
    return abs(matrix) @ np.ones(matrix.shape[1])


def norm(matrix: Matrix) -> float:
    """The largest absolute row sum: the natural norm for operators on rows of masses."""
    return float(row_norms(matrix).max(initial=0))


def flush_in_place(matrix: Array, relative: bool = False) -> Array:
    """Zero the entries that are tiny, or tiny beside the largest, and return the matrix itself."""
    sizes = np.abs(matrix)
    matrix[sizes < _TINY * (sizes.max(initial=0) if relative else 1)] = 0
    return matrix


class Factors:
    """The LU factors of a square matrix."""

    def __init__(self, matrix: Matrix) -> None:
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
            *self._lu, singular = linalg.get_lapack_funcs("getrf", [matrix])(matrix)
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
