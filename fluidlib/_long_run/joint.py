"""The joint law of X and Y on one mesh."""

from collections.abc import Callable, Iterator

import numpy as np

from .._dg.space import Space
from .._laws.measure import ON_AN_ATOM, as_probability, warn_if_negative
from .._laws.query import NUDGE, Need, Query, Values, like_a_density, within_tol
from .._support.inputs import Array, ranked
from .stationary import OnRay, Stationary

_CHUNK = 2000  # distinct levels evaluated at once


def joint_query(base: Stationary, x: Array, y: Array, chosen: list[int], density: bool) -> Query:
    """The query for `joint`. The neighbour of a point is a little higher."""
    steps = NUDGE * base.y.resolution(np.nan_to_num(y, posinf=0, neginf=0))
    xs, ys = np.concatenate([x, x]), np.concatenate([y, y + steps])
    usual_height = 1 / (base.x.scale * base.y.scale)

    def functional(law: Stationary, rows: Array) -> Values:
        return Values(joint(law, xs[rows], ys[rows], chosen, density), float(not density))

    def inspect(found: Values) -> None:
        if density:
            warn_if_negative(found.answers, "(X, Y)", usual_height)
        else:
            as_probability(found.answers, "(X, Y)")

    name = "the density at ({:.6g}, {:.6g})" if density else "P(X ≤ {:.6g}, Y ≤ {:.6g})"
    return Query(
        functional,
        like_a_density(usual_height) if density else within_tol,
        lambda row: name.format(x[row], y[row]),
        x.size,
        nudge=NUDGE,
        need=Need.JOINT,
        is_counted=not density,
        is_positive=True,
        inspect=inspect,
    )


def joint(law: Stationary, x: Array, y: Array, chosen: list[int], density: bool) -> Array:
    """P(X ≤ x, Y ≤ y, φ in chosen), or its density, at flat arrays of pairs."""
    values = np.where(np.isnan(x) | np.isnan(y), np.nan, 0.0)
    inside = (x >= 0) & (y >= 0)
    if density and law.plan:
        inside &= ~law.plan.envelope.excludes(x, y)
    x, y = x[inside], y[inside]
    values[inside] = smooth_part(law, x, y, chosen, density)
    if not density:
        for ray in law.marginals.on_rays:
            values[inside] += _on_segment(law.space, ray, x, y, chosen)
    return values


def smooth_part(law: Stationary, x: Array, y: Array, chosen: list[int], density: bool) -> Array:
    """The same without the mass on rays, for x, y ≥ 0."""
    space, marginals = law.space, law.marginals
    atoms, profile, masses = marginals.atoms, marginals.profile, marginals.profile.masses
    if not density:
        masses = np.vstack([sum(atoms.values(), marginals.moments[0]), *atoms.values(), masses])

    def in_x(levels: Array) -> Array:
        return (_density if density else _below)(space, masses, levels, chosen)

    def in_y(levels: Array) -> Array:
        weights = profile.density(levels) if density else profile.above(levels)
        # A distribution function is all the mass, less what is above.
        is_above = levels[:, None] < list(atoms)
        return weights if density else np.c_[np.ones(levels.size), -1.0 * is_above, -weights]

    return _products(in_x, x, in_y, y)


def on_cells_of(space: Space, masses: Array, chosen: list[int]) -> Array:
    return space.on_cells(masses)[:, :, chosen].sum(axis=2).transpose(1, 0, 2)


def _density(space: Space, masses: Array, x: Array, chosen: list[int]) -> Array:
    """The density in x, with a column for each row of masses."""
    return space.cells.density(on_cells_of(space, masses, chosen), x)


def _below(space: Space, masses: Array, x: Array, chosen: list[int]) -> Array:
    """Likewise the mass up to x, atoms included."""
    on_cells = on_cells_of(space, masses, chosen)
    atoms = np.flatnonzero(~space.is_density & np.isin(space.phase, chosen))
    spread = on_cells.sum(axis=(0, 2)) - space.cells.tail(on_cells, x)
    return spread + (x[:, None] >= space.level[atoms] * (1 - ON_AN_ATOM)) @ masses[:, atoms].T


def _on_segment(space: Space, piece: OnRay, x: Array, y: Array, chosen: list[int]) -> Array:
    """The mass on a segment of a ray with X ≤ x and Y ≤ y."""
    segment = piece.segment

    def below(levels: Array) -> Array:
        distinct, which = np.unique(levels, return_inverse=True)
        return _below(space, piece.masses[None], distinct, chosen)[which, 0]

    if segment.is_flat:
        return below(x) * (y >= segment.y_ends[0] * (1 - ON_AN_ATOM))
    distinct, which = np.unique(y, return_inverse=True)
    up_to_crossing = below(np.minimum(x, segment.level(distinct)[which]))
    rises = segment.y_ends[1] > segment.y_ends[0]
    return up_to_crossing if rises else below(x) - up_to_crossing


def _products(
    in_x: Callable[[Array], Array], x: Array, in_y: Callable[[Array], Array], y: Array
) -> Array:
    """in_x(x) · in_y(y) for each pair, from tables of the distinct levels: a grid has few."""
    (xs, x_rank), (ys, y_rank) = ranked(x), ranked(y)
    if max(xs.size, ys.size) <= _CHUNK:
        return (in_x(xs) @ in_y(ys).T)[x_rank, y_rank] if x.size else np.empty(0)
    values = np.empty(x.size)
    for pairs in _batches(x_rank, y_rank):
        values[pairs] = _products(in_x, x[pairs], in_y, y[pairs])
    return values


def _batches(x_rank: Array, y_rank: Array) -> Iterator[Array]:
    """Groups of pairs, in each of which both x and y have at most _CHUNK distinct levels."""
    if x_rank.max(initial=0) < _CHUNK:
        batch = y_rank // _CHUNK
    elif y_rank.max() < _CHUNK:
        batch = x_rank // _CHUNK
    else:  # scattered points
        batch = np.arange(x_rank.size) // _CHUNK
    for k in range(batch.max(initial=-1) + 1):
        yield np.flatnonzero(batch == k)
