"""Expectations under the joint law of X and Y."""

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import legendre

from .._dg.space import level_law
from .._geometry.rays import Segment
from .._laws.distribution import Source
from .._laws.measure import Measure, even_levels
from .._laws.query import NOTICEABLE, Query, Values, number, relative
from .._simulation.samples import phase_array
from .._support.errors import ModelError, warn
from .._support.inputs import Array, PhaseChoice, phase_indices, real_array, required_arguments
from .._support.quadrature import integrals, points_on, roughness
from .joint import on_cells_of
from .stationary import Masses, Stationary, ray_quadrature

_BELOW_TOL = 1e-2  # for the error of each panel
_MOST_X_PANELS, _MOST_Y_PANELS = 30_000, 150  # at a time
_ROWS = 300  # heights at a time
_PROBES, _PROBED_LINES = 800, 12  # panels of equal mass: a feature with 1e-4 of it meets a point
_SMOOTH = 1e-9  # of f's values on such a panel
_MOST_MARKS = 200  # more are noise, and no features
_HEIGHTS = 2.0 ** np.arange(-6, 64)  # times the usual height: the first panels in y
_SPENT = 1e-40  # of the mass of Y: where its tail is cut
_FAR = 0.8  # of the way to where a tail is cut: what lies beyond stands for what is cut off
NAME = "E[f(X, Y)]"
_TOO_ROUGH = "f jumps or turns too often to be integrated. Smooth it, or accept that error"
_LOST_IN_ROUNDING = (
    "f is large where the law is lost in rounding. Trust only the digits above that error"
)
_GROWS = (
    "much of f's weight is far out in the tail of {}, which is cut. The expectation may be "
    "larger still, or infinite. Use an f that grows more slowly"
)

Height = Callable[[Array, Array], Array]


class Term(NamedTuple):
    """The function f(x, y) in some phases, with levels that frame its jumps and kinks."""

    f: Callable[[Array, Array], Array]
    phases: list[int]
    x_marks: Array
    y_marks: Array


def terms_of(x: Measure, y: Measure, f: Callable[..., Any], phase: PhaseChoice) -> list[Term]:
    """It looks for features of f along some lines, so that no quadrature steps over them."""
    labels, takes_phase = x.phases, required_arguments(f) == 3
    chosen, levels = phase_indices(labels, phase), [even_levels(law, _PROBES) for law in (x, y)]

    def values(index: int, x: Array, y: Array) -> Array:
        more = [phase_array(np.full(x.shape, index), labels)] if takes_phase else []
        try:
            return np.broadcast_to(real_array(f(x, y, *more), "f(x, y)"), x.shape)
        except (TypeError, ValueError) as error:
            raise ModelError(
                "f must take two arrays, or three with the phase, and give a finite number for "
                f"each point ({error}). Write it with NumPy's functions, or np.vectorize it."
            ) from error

    def term(phases: list[int]) -> Term:
        g = partial(values, min(phases, default=0))
        return Term(g, phases, _marks(g, *levels), _marks(lambda y, x: g(x, y), *levels[::-1]))

    return [*map(term, [[i] for i in chosen] if takes_phase and chosen else [chosen])]


def _marks(f: Callable[[Array, Array], Array], along: Array, across: Array) -> Array:
    edges = np.unique(along)
    lines = np.unique(across[np.linspace(0, across.size - 1, _PROBED_LINES).astype(int)])
    values = f(*np.broadcast_arrays(points_on(edges[:-1], edges[1:]), lines[:, None, None]))
    is_rough = (roughness(values) > _SMOOTH * np.abs(values).max(axis=-1)).any(axis=0)
    marks = np.r_[edges[:-1][is_rough], edges[1:][is_rough]]
    return marks if marks.size <= _MOST_MARKS else marks[:0]


class Sums(NamedTuple):
    """Integrals against the DG law."""

    value: float  # of f
    bound: float  # of |f|, against the absolute value of that law
    size: float  # of |f|
    near_x_cut: float  # the part of that which is near the cut in X
    unresolved: float  # the error of the quadrature
    near_y_cut: float = 0.0


class _Integral:
    """Over x for each height, and then over the heights. Both adapt to f."""

    def __init__(self, law: Masses, term: Term, last_break: float, accuracy: float) -> None:
        self._space, self._marginals, self._term = law.space, law, term
        self._accuracy, top = accuracy, law.space.nodes[-1]
        is_cut = top < law.space.model.capacity
        self._far_x = last_break + _FAR * (top - last_break) if is_cut else math.inf

    def _across(self, masses: Array, height: Height, less: float | None = None) -> Array:
        """`Sums` but the last, for each row of masses. `height(row, x)` tells where they are.

        What they would be at the height `less` is taken off.
        """
        space, (f, phases, marks, _) = self._space, self._term
        series = on_cells_of(space, masses, phases) @ space.basis.to_legendre
        series /= space.widths[:, None, None]

        def quantities(row: Array, x: Array, weights: Array) -> Array:
            x, y = np.broadcast_arrays(x, height(row, x))
            values, others = f(x, y), 0 if less is None else f(x, np.full(x.shape, less))
            size = (np.abs(values) - np.abs(others)) * weights
            bound = np.abs(values * weights) + np.abs(others * weights)
            return np.array([(values - others) * weights, bound, size, size * (x > self._far_x)])

        def integrand(row: Array, x: Array) -> Array:
            cell = space.cells.locate(x.mean(axis=1))[0]
            position = 2 * (x.T - space.nodes[cell]) / space.widths[cell] - 1
            density = legendre.legval(position, series[cell, row].T, tensor=False).T
            return quantities(row[:, None], x, density)

        edges = np.union1d(space.nodes, marks[marks < space.nodes[-1]])
        sums, errors = integrals(integrand, edges, len(masses), self._accuracy, _MOST_X_PANELS)
        atoms = np.flatnonzero(~space.is_density & np.isin(space.phase, phases))
        on_atoms = quantities(np.arange(len(masses))[:, None], space.level[atoms], masses[:, atoms])
        return np.vstack([sums + on_atoms.sum(axis=-1), errors])

    def _excess(self, masses: Array, y: Array) -> Array:
        """Over what these masses would give at the usual height."""
        return self._across(masses, lambda row, x: y[row], self._marginals.scale)

    def _on_ray(self, segment: Segment, masses: Array) -> Array:
        return self._across(masses[None], lambda _, x: segment.height(x))[:, 0]

    @cached_property
    def _heights(self) -> Array:
        """The first edges in y."""
        marginals, profile = self._marginals, self._marginals.profile
        heights = np.r_[0, marginals.scale * _HEIGHTS]
        if math.isfinite(marginals.top):
            heights = np.r_[heights, marginals.top - heights].clip(0, marginals.top)
        else:
            left = np.abs(profile.above(heights)).sum(axis=1)
            heights = heights[: np.argmax(left <= _SPENT * left[0]) + 1]
        return np.union1d(
            heights, np.r_[self._term.y_marks, marginals.edges].clip(max=heights.max())
        )

    def _between_boundaries(self) -> Array:
        profile, heights = self._marginals.profile, self._heights
        far_y = _FAR * heights[-1] if math.isinf(self._marginals.top) else math.inf

        def integrand(_: Array, y: Array) -> Array:
            chunks = np.array_split(y.ravel(), math.ceil(y.size / _ROWS))
            sums = [self._excess(profile.density(part) @ profile.masses, part) for part in chunks]
            by_panel = np.hstack(sums).reshape(-1, *y.shape)
            return np.array([*by_panel, Sums(*by_panel).bound * (y > far_y)])

        sums, error = integrals(integrand, heights, 1, self._accuracy, _MOST_Y_PANELS)
        return sums[:, 0] + Sums(0, 0, 0, 0, error[0], 0)

    def sums(self) -> tuple[Sums, float]:
        """With what the rounding of the masses may add to the value.

        Far out in X the masses are mostly rounding, but their sum over y is known to many digits.
        So that sum is put at the usual height, and the masses by height only correct it.
        """
        marginals, profile = self._marginals, self._marginals.profile
        between = profile.above(np.zeros(1))[0] @ profile.masses
        off_rays = marginals.marginal - sum(ray.masses for ray in marginals.on_rays)
        missing = off_rays - sum(marginals.atoms.values(), between)
        rows = np.array([*marginals.atoms.values(), missing])
        *parts, of_missing = self._excess(rows, np.array([*marginals.atoms, 0])).T
        rounding = abs(Sums(*of_missing).size)
        parts.append(self._across(off_rays[None], lambda _, x: 0 * x + marginals.scale)[:, 0])
        for segment, masses in marginals.on_rays:
            parts.append(self._on_ray(segment, masses))
        total = np.r_[sum(parts), 0] + (self._between_boundaries() if between.any() else 0)
        return Sums(*total), rounding


def _sums(law: Masses, terms: list[Term], last_break: float, tol: float) -> tuple[Sums, float]:
    by_term = [_Integral(law, term, last_break, _BELOW_TOL * tol).sums() for term in terms]
    sums, rounding = zip(*by_term, strict=True)
    return Sums(*np.sum(sums, axis=0)), sum(rounding)


def expected(law: Masses, terms: list[Term], last_break: float, tol: float) -> Values:
    """With E|f| as its unit. Each mesh has another cut in X, so comparing them shows its effect."""
    sums, rounding = _sums(law, terms, last_break, tol)
    size, near_y, noise = abs(sums.size), abs(sums.near_y_cut), sums.unresolved + rounding
    suspects = [
        (near_y, _GROWS.format("Y")),
        (noise, _TOO_ROUGH if sums.unresolved > rounding else _LOST_IN_ROUNDING),
        (abs(sums.near_x_cut), _GROWS.format("X")),
    ]
    cause = next((cause for share, cause in suspects if share > tol * size), "")
    return relative(sums.value, size, max(noise, near_y), cause)


def expectation(source: Source[Stationary], terms: list[Term], last_break: float) -> Query:
    def of(law: Stationary) -> Values:
        return expected(law.marginals, terms, last_break, source.tol)

    def tails() -> Array:
        """An f that lives in the far tail of X needs the meshes that reach there."""
        sums = _sums(source.base.marginals, terms, last_break, tol=1.0)[0]
        return np.array([0.0 if abs(sums.near_x_cut) >= abs(sums.size) / 2 else 1.0])

    def inspect(found: Values) -> None:
        if found.noise > NOTICEABLE * found.unit:
            warn(f"{NAME} is off by some {found.noise:.0e}: {found.cause}.")

    return number(NAME, of, tails=tails, inspect=inspect)


def covariance(law: Stationary) -> float:
    space, marginals = law.space, law.marginals
    on_sides = sum(y * masses for y, masses in marginals.atoms.items())
    centred = marginals.moments[1] + on_sides - law.y.mean() * marginals.masses
    law_of_x = level_law(space, centred)
    of_atoms = law_of_x.atom_levels @ law_of_x.atom_masses.sum(axis=1)
    rays = (ray_quadrature(space, ray, 2) for ray in marginals.on_rays)
    of_rays = sum(x * y @ masses.sum(axis=1) for x, y, masses in rays)
    return float(law_of_x.spread_moment(1, 0).sum() + of_atoms + of_rays)
