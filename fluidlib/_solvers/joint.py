"""The joint law of X and Y on one mesh."""

from collections.abc import Callable, Iterator

import numpy as np

from .._support.inputs import Array
from .._support.linalg import one_thread
from .stationary import Heights

_CHUNK = 2000  # distinct levels evaluated at once


@one_thread
def joint(heights: Heights, x: Array, y: Array, chosen: list[int], density: bool) -> Array:
    """P(X ≤ x, Y ≤ y, φ in chosen), or its density, at flat arrays of pairs."""
    space, profile = heights.space, heights.profile
    masses = profile.masses if density else np.vstack([heights.masses, profile.masses])
    on_cells = space.on_cells(masses)[:, :, chosen].sum(axis=2).transpose(1, 0, 2)
    atoms = np.flatnonzero(~space.is_density & np.isin(space.phase, chosen))

    def in_x(levels: Array) -> Array:
        if density:
            return space.cells.density(on_cells, levels)
        below = on_cells.sum(axis=(0, 2)) - space.cells.tail(on_cells, levels)
        return below + (levels[:, None] >= space.level[atoms]) @ masses[:, atoms].T

    def in_y(levels: Array) -> Array:
        weights = profile.weights(levels, density)
        return weights if density else np.c_[np.ones(levels.size), -weights]  # all, less above

    values = np.where(np.isnan(x) | np.isnan(y), np.nan, 0.0)
    inside = (x >= 0) & (y >= 0)
    values[inside] = _products(in_x, x[inside], in_y, y[inside])
    return values


def _products(
    in_x: Callable[[Array], Array], x: Array, in_y: Callable[[Array], Array], y: Array
) -> Array:
    """in_x(x) · in_y(y) for each pair, from tables of the distinct levels: a grid has few."""
    values = np.empty(x.size)
    for pairs in _batches(x, y):
        xs, row = np.unique(x[pairs], return_inverse=True)
        ys, column = np.unique(y[pairs], return_inverse=True)
        values[pairs] = (in_x(xs) @ in_y(ys).T)[row, column]
    return values


def _batches(x: Array, y: Array) -> Iterator[Array]:
    """Groups of pairs, in each of which both x and y have at most _CHUNK distinct levels."""
    x_rank, y_rank = (np.unique(v, return_inverse=True)[1] for v in (x, y))
    if x_rank.max(initial=0) < _CHUNK:
        batch = y_rank // _CHUNK
    elif y_rank.max() < _CHUNK:
        batch = x_rank // _CHUNK
    else:  # scattered points
        batch = np.arange(x.size) // _CHUNK
    for k in range(batch.max(initial=-1) + 1):
        yield np.flatnonzero(batch == k)
