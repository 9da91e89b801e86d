"""Expectations under the joint law of X and Y."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._dg.level_law import level_law
from .._laws.query import NOTICEABLE, Query, Source, Values, number, relative
from .._support.errors import warn
from .._support.inputs import Array
from .joint import on_cells_of
from .stationary import Stationary, ray_quadrature

_ORDER, _CHECK_ORDER = 14, 10  # of the polynomials that stand for f
_FAR = 0.8  # of the way to where a tail is cut: what lies beyond stands for what is cut off
_NAME = "E[f(X, Y)]"
_NOT_SMOOTH = "f is not smooth. For an indicator use cdf; otherwise accept that error"
_LOST_IN_ROUNDING = (
    "f is large where the law is lost in rounding. Trust only the digits above that error"
)
_GROWS = (
    "much of f's weight is far out in the tail of {}, which is cut. The expectation may be "
    "larger still, or infinite. Use an f that grows more slowly"
)

Function = Callable[[Array, Array, int], Array]  # of x, y and the first phase of a group
Groups = list[list[int]]  # of phases in which f is the same


class _Terms(NamedTuple):
    """A quadrature of f against the DG law, as flat arrays."""

    x: Array
    y: Array
    terms: Array
    sizes: Array  # the same for |f|
    rounding: float  # what the rounding of the masses may add to their sum


def _terms(law: Stationary, function: Function, groups: Groups, order: int) -> _Terms:
    """Exact if f is a polynomial of that order on each cell in x, and on each interval of y."""
    heights = law.marginals.profile.quadrature(order)
    parts = [_in_group(law, function, chosen, order, heights) for chosen in groups]
    *arrays, rounding = zip(*parts, strict=True)
    return _Terms._make([*map(np.concatenate, arrays), sum(rounding)])


def _in_group(
    law: Stationary, f: Function, chosen: list[int], order: int, heights: tuple[Array, Array]
) -> _Terms:
    def function(x: Array, y: Array) -> Array:
        return f(x, y, min(chosen, default=0))

    space, marginals = law.space, law.marginals
    y, weights = heights
    sides = 1 + math.isfinite(marginals.top)
    y = np.r_[y, [0, marginals.top][:sides]]
    masses = np.vstack(
        [weights @ marginals.profile.masses, *[marginals.at_zero, marginals.at_top][:sides]]
    )
    on_rays = sum(ray.masses for ray in marginals.on_rays)
    by_height = np.abs(masses).sum(axis=1) / np.abs(masses).sum()
    masses = np.vstack([masses, marginals.marginal - on_rays - masses.sum(axis=0)])
    x, on_points = space.cells.quadrature(on_cells_of(space, masses, chosen), order)
    atoms = np.flatnonzero(~space.is_density & np.isin(space.phase, chosen))
    x, on_points = np.r_[x, space.level[atoms]], np.r_[on_points, masses[:, atoms].T]
    values = function(*np.broadcast_arrays(x[:, None], y))
    # Far out in X the masses are mostly rounding, but their sum over y is known to many digits.
    # What they miss it by is put back, at heights that are only a guess.
    missing = np.outer(on_points[:, -1], by_height)
    on_points = on_points[:, :-1] + missing
    rounding = np.abs((values - (values @ by_height)[:, None]) * missing).sum()
    parts = [(*np.broadcast_arrays(x[:, None], y), values, on_points)]
    for ray in marginals.on_rays:
        x, y, by_phase = ray_quadrature(space, ray, order)
        parts.append((x, y, function(x, y), by_phase[:, chosen].sum(axis=1)))
    x, y, values, masses = (np.concatenate(own, axis=None) for own in zip(*parts, strict=True))
    return _Terms(x, y, values * masses, np.abs(values) * masses, float(rounding))


def _near_cut(law: Stationary, terms: _Terms, last_break: float) -> tuple[float, float]:
    """The parts of E|f| that are near the cuts in X and in Y."""
    top, height = law.space.nodes[-1], terms.y.max()
    far_x = (terms.x > last_break + _FAR * (top - last_break)) & (top < law.space.model.capacity)
    far_y = (terms.y > _FAR * height) & math.isinf(law.marginals.top)
    return abs(float(terms.sizes[far_x].sum())), abs(float(terms.sizes[far_y].sum()))


def _expectation(
    law: Stationary, function: Function, groups: Groups, last_break: float, tol: float
) -> Values:
    """With E|f| as its unit. Each mesh has another cut in X, so comparing them shows its effect."""
    fine, rough = (_terms(law, function, groups, order) for order in (_ORDER, _CHECK_ORDER))
    value, size = float(fine.terms.sum()), abs(float(fine.sizes.sum()))
    unresolved = abs(value - float(rough.terms.sum()))
    near_x, near_y = _near_cut(law, fine, last_break)
    suspects = [
        (near_y, _GROWS.format("Y")),
        (
            unresolved + fine.rounding,
            _NOT_SMOOTH if unresolved > fine.rounding else _LOST_IN_ROUNDING,
        ),
        (near_x, _GROWS.format("X")),
    ]
    cause = next((cause for share, cause in suspects if share > tol * size), "")
    return relative(value, size, max(unresolved + fine.rounding, near_y), cause)


def expectation(
    source: Source[Stationary], function: Function, groups: Groups, last_break: float
) -> Query:
    def of(law: Stationary) -> Values:
        return _expectation(law, function, groups, last_break, source.tol)

    def tails() -> Array:
        """An f that lives in the far tail of X needs the meshes that reach there."""
        terms = _terms(source.base, function, groups, _CHECK_ORDER)
        is_far = _near_cut(source.base, terms, last_break)[0] >= abs(terms.sizes.sum()) / 2
        return np.array([0.0 if is_far else 1.0])

    def inspect(found: Values) -> None:
        if found.noise > NOTICEABLE * found.unit:
            warn(f"{_NAME} is off by some {found.noise:.0e}: {found.cause}.")

    return number(_NAME, of, tails=tails, inspect=inspect)


def covariance(law: Stationary) -> float:
    space, marginals = law.space, law.marginals
    top = marginals.top if math.isfinite(marginals.top) else 0.0
    centred = marginals.moments[1] + top * marginals.at_top - law.y.mean() * marginals.masses
    law_of_x = level_law(space, centred)
    of_atoms = law_of_x.atom_levels @ law_of_x.atom_masses.sum(axis=1)
    rays = (ray_quadrature(space, ray, 2) for ray in marginals.on_rays)
    of_rays = sum(x * y @ masses.sum(axis=1) for x, y, masses in rays)
    return float(law_of_x.spread_moment(1, 0).sum() + of_atoms + of_rays)
