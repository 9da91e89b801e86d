"""Gauss rules, and adaptive Clenshaw-Curtis quadrature of many integrals at once."""

from collections.abc import Callable
from functools import cache

import numpy as np
from numpy.polynomial import chebyshev
from numpy.polynomial.legendre import leggauss

from .inputs import Array

_DEGREE = 20
_PARTS = 3  # into which a panel is cut
_MOST_ROUNDS = 24  # of cuts, which leave 1e-11 of a panel
# The points stop just short of a panel's ends, where a function may have a value of its own.
_POINTS = chebyshev.chebpts2(_DEGREE + 1) * (1 - 1e-10)
_FIT = np.linalg.inv(chebyshev.chebvander(_POINTS, _DEGREE)).T
_WEIGHTS = _FIT @ chebyshev.chebval(1, chebyshev.chebint(np.eye(_DEGREE + 1), lbnd=-1)) / 2

Integrand = Callable[[Array, Array], Array]


_gauss = cache(leggauss)


def gauss_rule(edges: Array, order: int) -> tuple[Array, Array]:
    """Gauss points and weights, a row for each interval between the edges."""
    points, weights = _gauss(order)
    half = np.diff(edges)[:, None] / 2
    return edges[:-1, None] + half * (points + 1), half * weights


def unit_rule(order: int) -> tuple[Array, Array]:
    """Gauss's points and weights on [0, 1]."""
    points, weights = gauss_rule(np.array([0.0, 1.0]), order)
    return points[0], weights[0]


def points_on(left: Array, right: Array) -> Array:
    return left[:, None] + (right - left)[:, None] * (_POINTS + 1) / 2


def roughness(values: Array) -> Array:
    """For values at the points of panels, how far they are from a polynomial of lower degree."""
    return np.abs(values @ _FIT[:, -3:]).max(axis=-1)


def integrals(
    integrand: Integrand, edges: Array, count: int, accuracy: float, most_panels: int
) -> tuple[Array, Array]:
    """`count` integrals between the same first edges, by quantity and integral; and their errors.

    `integrand(which, points)` gives some quantities, by panel and point. Panels are cut until the
    first is right to `accuracy` times the integral of the second, or until they are too many.
    """
    which = np.repeat(np.arange(count), edges.size - 1)
    left, right = np.tile(edges[:-1], count), np.tile(edges[1:], count)
    totals, errors = np.zeros((1, count)), np.zeros(count)
    for rounds_left in reversed(range(_MOST_ROUNDS)):
        values, widths = integrand(which, points_on(left, right)), right - left
        on_panels, off_by = values @ _WEIGHTS * widths, roughness(values[0]) * widths
        sizes = (totals + _by_integral(on_panels, which, count))[1]
        is_rough = off_by > accuracy * sizes[which]
        if not rounds_left or _PARTS * is_rough.sum() > most_panels:
            is_rough[:] = False
        totals = totals + _by_integral(on_panels * ~is_rough, which, count)
        errors += np.bincount(which, off_by * ~is_rough, count)
        if not is_rough.any():
            break
        cuts = np.linspace(left[is_rough], right[is_rough], _PARTS + 1, axis=1)
        which = which[is_rough].repeat(_PARTS)
        left, right = cuts[:, :-1].ravel(), cuts[:, 1:].ravel()
    return totals, errors


def _by_integral(on_panels: Array, which: Array, count: int) -> Array:
    return np.array([np.bincount(which, row, count) for row in on_panels])
