"""Checks a generator and the labels of its phases."""

import math
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
from scipy import sparse

from .._support.errors import ModelError, require_memory
from .._support.inputs import Array, real_array
from .tables import Labels, matrix_with_labels

_ROW_SUM_SLACK = 1e-6  # of a row of T: single precision, or rates typed to six digits
_THREE_DIGITS = 1e-2
_DIAGONAL = "To have the diagonal worked out from the other rates, pass fl.chains.generator(T)."


def square_matrix(value: Any, name: str) -> tuple[Array, Labels | None]:
    """The numbers and the labels of a matrix. A blank on the diagonal balances its row."""
    if sparse.issparse(value):
        require_memory(
            4 * math.prod(value.shape), f"{name} of shape {value.shape}", "Use fewer phases"
        )
    cells, labels = matrix_with_labels(value, name)
    matrix = np.atleast_2d(real_array(cells, name, finite=False))
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
        raise ModelError(
            f"{name} must be a square matrix with a row for each phase; got shape {matrix.shape}."
        )
    blank = np.flatnonzero(np.isnan(np.diag(matrix)))
    matrix[blank, blank] = 0
    if not np.isfinite(matrix).all():
        raise ModelError(
            f"{name} has NaN or infinity at {np.argwhere(~np.isfinite(matrix))[0].tolist()}. Give "
            "finite rates. If a blank cell of a table means no jump, use .fillna(0)."
        )
    matrix[blank, blank] = -matrix[blank].sum(axis=1)
    return matrix, labels


def checked_labels(phases: Iterable[Hashable] | None, size: int) -> tuple[Hashable, ...]:
    if phases is None:
        return tuple(range(size))
    if not np.iterable(phases) or isinstance(phases, set | frozenset):
        raise ModelError(f"phases must be a list of {size} labels, in the order of T's rows.")
    labels = tuple(p.item() if isinstance(p, np.generic) else p for p in phases)
    if len(labels) != size:
        raise ModelError(f"T has {size} rows but phases has {len(labels)} labels. Give one a row.")
    seen = set()
    for label in labels:
        if label is None or not isinstance(label, Hashable):
            raise ModelError(f"{label!r} cannot label a phase. Use text, a number or a tuple.")
        if label in seen:
            raise ModelError(f"The phase label {label!r} is repeated. Give distinct labels.")
        seen.add(label)
    return labels


def checked_generator(T: Array, labels: Labels, name: str = "T") -> Array:
    """Check T, and return it read-only with a diagonal that balances each row exactly."""

    def sums_to(matrix: Array, total: float) -> Array:
        return np.abs(matrix.sum(axis=1) - total) <= _ROW_SUM_SLACK * np.abs(matrix).sum(axis=1)

    def row(i: int) -> str:
        return f"row {i} (counting from 0; phase {labels[i]!r})"

    rates = T - np.diag(np.diag(T))
    rates[(rates < 0) & (rates >= -1e-14 * np.abs(T).max(axis=1, keepdims=True))] = 0
    if (rates < 0).any():
        i, j = np.argwhere(rates < 0)[0]
        raise ModelError(
            f"{name} has the negative off-diagonal rate {T[i, j]:g} in {row(i)}, column {j}. "
            "Only the diagonal of a generator is negative: check the signs."
        )
    if not (balanced := sums_to(T, 0)).all():
        i = int(np.argmin(balanced))
        remedy = _DIAGONAL
        if sums_to(T.T, 0).all():
            remedy = "Its columns do sum to zero, so it looks transposed: pass T.T."
        elif (T >= 0).all() and (sums_to(T, 1).all() or sums_to(T.T, 1).all()):
            remedy = "It looks like a stochastic matrix P: pass rate * (P - I) instead."
            remedy += f" {_DIAGONAL}" * (not np.diag(T).any())
        elif (np.abs(T.sum(axis=1)) <= _THREE_DIGITS * np.abs(T).sum(axis=1)).all():
            remedy = f"Its rates look rounded. {_DIAGONAL}"
        raise ModelError(
            f"{name} is no generator: {row(i)} sums to {T[i].sum():g}, not 0. {remedy}"
        )
    generator = rates - np.diag(rates.sum(axis=1))
    generator.flags.writeable = False
    return generator
