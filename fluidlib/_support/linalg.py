"""Small helpers that treat dense and sparse matrices alike."""

import threading
from collections.abc import Iterator
from contextlib import ContextDecorator, contextmanager
from functools import cache
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu
from threadpoolctl import ThreadpoolController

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
        return sparse.csr_array(matrix + sparse.diags(diagonal))
    return matrix + np.diag(diagonal)


def row_norms(matrix: Matrix) -> Array:
    return abs(matrix) @ np.ones(matrix.shape[1])


def norm(matrix: Matrix) -> float:
    """The largest absolute row sum: the natural norm for operators on rows of masses."""
    return float(row_norms(matrix).max(initial=0))


def flush_in_place(matrix: Array) -> Array:
    """Zero the tiny entries of the matrix itself, and return it."""
    matrix[np.abs(matrix) < _TINY] = 0
    return matrix


class Factors:
    """The LU factors of a square matrix."""

    def __init__(self, matrix: Matrix) -> None:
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
        if self._sparse:
            return self._lu.solve(rhs, "T" if transposed else "N")
        solve = linalg.get_lapack_funcs("getrs", [self._lu[0], rhs])
        return solve(*self._lu, rhs, trans=int(transposed))[0]

    def solve_rows(self, rows: Array) -> Array:
        """rows A⁻¹."""
        return self.solve(rows.T, transposed=True).T


class _OneThread(ContextDecorator):
    """Holds BLAS to one thread while any caller, on any thread, is inside.

    NumPy and SciPy each bring a pool of spinning threads, and on matrices of our sizes the two
    pools cost far more than they gain. It also keeps parallel workers from oversubscribing.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._inside = 0
        self._limit: Any = None

    def __enter__(self) -> None:
        with self._lock:
            if not self._inside:
                self._limit = _thread_pools().limit(limits=1, user_api="blas")
            self._inside += 1

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._inside -= 1
            if not self._inside:
                self._limit.restore_original_limits()

    @contextmanager
    def lifted(self, worthwhile: bool) -> Iterator[None]:
        """Gives the threads back for large products, unless a worker or another call holds them."""
        lift = worthwhile and self._inside == 1
        if lift:
            self.__exit__()
        try:
            yield
        finally:
            if lift:
                self.__enter__()


_thread_pools = cache(ThreadpoolController)
one_thread = _OneThread()
