"""Numerical inversion of a Laplace transform, with an estimate of its own error.

For t in a window (P / 3, P] the function is a damped Fourier series of period 2P, so all the times
of a window share their values of the transform. The series is summed by Padé approximation, as de
Hoog, Knight and Stokes do (SIAM J. Sci. Stat. Comput. 3, 1982), here with Wynn's ε algorithm.
"""

import math
from collections.abc import Callable

import numpy as np

from ..core._linalg import Array

WINDOW = 3.0  # the ratio of the ends of a window
SOONEST = 1e-7  # of a typical time; it stands for the limit at zero
_FEWEST_TERMS, _MORE_TERMS, _MOST_TERMS = 13, 4, 81
_PATIENCE = 41  # terms
_CREEP = 2  # times the change over the last third of the terms: what is left at first order
_HOPE = 10  # times the error aimed at: if the last terms would leave more, they are not taken
_MOST_DAMPING = 11.0  # beyond this, rounding grows faster than aliasing falls
_STRONGER = np.array([1, 2, 4])  # multiples of the damping, for a small value with large ones after
_TERM_NOISE = 4e-15  # of the first term, for each term


def invert(
    transform: Callable[[Array], Array],
    times: Array,
    scale: float,
    allowed: Callable[[Array], Array],
    tol: float,
    known: Array,
    limit: float = 0.0,
    noise: float = 0.0,
) -> tuple[Array, Array]:
    """The function at positive times, and its errors. Each time takes as many terms as it needs.

    The `known` part of each value is added to it.
    `allowed(values)` is the error to aim at, and `tol` that of aliasing, relative to the later
    values. Those matter if the function increases to a `limit`: it then gets more damping.
    `noise` is the rounding error of s times the transform, if that comes of a subtraction.
    """
    damping = min(_MOST_DAMPING, -math.log(tol) / 2)
    values, errors = np.zeros(times.size), np.full(times.size, np.inf)
    windows = np.ceil(np.log(times / scale) / math.log(WINDOW))
    for window in np.unique(windows):
        rows, end, later = np.flatnonzero(windows == window), scale * WINDOW**window, limit
        for tried in damping * _STRONGER:
            new, error = _in_window(transform, times[rows], known[rows], end, tried, allowed, tol)
            error = np.maximum(error, noise * np.exp(tried * times[rows] / end))
            needed = np.maximum(allowed(new), error)
            if later == limit and (later * math.exp(-2 * tried) > needed).any():
                s = np.array([1 / (3 * end)])  # for Chernoff's bound on the value at 3 * end
                later = min(limit, math.e * abs(s * transform(s))[0])
            aliasing = later * math.exp(-2 * tried)
            is_better = error + aliasing < errors[rows]
            values[rows[is_better]] = new[is_better]
            errors[rows[is_better]] = error[is_better] + aliasing
            if not (rows := rows[aliasing > needed]).size:
                break
    return values, errors


def _in_window(
    transform: Callable[[Array], Array],
    times: Array,
    known: Array,
    end: float,
    damping: float,
    allowed: Callable[[Array], Array],
    tol: float,
) -> tuple[Array, Array]:
    values, errors = np.zeros((2, times.size))
    rows = np.arange(times.size)
    for terms in range(_FEWEST_TERMS, _MOST_TERMS + 1, _MORE_TERMS):
        s = (damping + 1j * np.pi * np.arange(terms)) / end
        series = transform(s) / end * np.exp(np.outer(times[rows], s))
        series[:, 0] /= 2
        sums = _accelerated(series.cumsum(axis=1)).real
        values[rows] = known[rows] + sums[:, -1]
        rounding = _TERM_NOISE * terms * np.abs(series[:, 0])
        truncation = np.abs(sums[:, -3:-1] - sums[:, -1:]).max(axis=1)
        needed = np.maximum(allowed(values[rows]), rounding)
        # Beside a kink the sums creep, so a far earlier one tells the error better than the last.
        creep = np.abs(sums[:, -1] - sums[:, 2 * sums.shape[1] // 3])
        is_short = truncation > needed
        errors[rows] = np.maximum(np.maximum(truncation, rounding), _CREEP * creep * is_short)
        with np.errstate(all="ignore"):
            fall = np.minimum(truncation / creep, 1) ** (3 * (_MOST_TERMS - terms) / terms)
        is_hopeless = truncation * fall > _HOPE * needed
        # A tiny value that still has no digit is probably zero, and more terms would not tell.
        is_lost = (np.abs(values[rows]) < 10 * truncation) & (truncation < tol)
        rows = rows[is_short & ~((is_lost | is_hopeless) & (terms >= _PATIENCE))]
        if not rows.size:
            break
    return values, errors


def _accelerated(sums: Array) -> Array:
    """Ever better limits of each row of partial sums: the diagonal Padé approximants."""
    before, column, limits = np.zeros_like(sums), sums, [sums[:, 0]]
    with np.errstate(all="ignore"):  # a series that has converged divides by zero
        for k in range(1, sums.shape[1]):
            before, column = column, before[:, 1 : column.shape[1]] + 1 / np.diff(column)
            if k % 2 == 0:
                limits.append(np.where(np.isfinite(column[:, 0]), column[:, 0], limits[-1]))
    return np.transpose(limits)
