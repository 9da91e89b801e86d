"""Where the nodes of a chosen mesh go."""

import math

import numpy as np
from scipy import linalg

from .._model.regimes import Partition
from .._support.inputs import Array

_FIRST_CELL = 32.0  # widths of the thinnest boundary layer
_GROWTH = 2.5  # from one cell to the next, away from a breakpoint
_TAIL_CELLS = 2.9  # at least, on the 15 to 35 decay lengths above the last breakpoint
_TAIL_GRADING = 0.6  # below one, so that tail cells widen as the density fades
_BULK_CELLS = 0.1  # on a stretch with no layers; it is rounded up to one
_MOST_PARTS = 6  # into which one refinement cuts a cell
_MORE_CELLS = 1.35  # from one mesh to the next
_FOCUS = 0.5  # the power of its roughness by which a cell gets more
_LEAST_MORE = 1.1  # everywhere, so that no part of the error is common to two meshes
_HALF = np.geomspace(1e-13, 0.5, 200)
_SHARES = np.r_[0, _HALF, 1 - _HALF[-2::-1], 1]  # of a stretch, dense towards both ends


def _layer_rates(T: Array, c: Array) -> tuple[float, float]:
    """The fastest rates at which a density can fall away from a lower end and an upper end."""
    with np.errstate(all="ignore"):
        rates = linalg.eigvals(T, np.diag(c), check_finite=False)
    limit = 2 * np.abs(np.diag(T)[c != 0] / c[c != 0]).max(initial=0)  # Gershgorin's
    rates = rates[np.abs(rates) <= 1.01 * limit]  # phases with c = 0 give infinite ones
    return np.abs(rates[rates.real < 0]).max(initial=0), np.abs(rates[rates.real > 0]).max(
        initial=0
    )


def first_nodes(partition: Partition, open_top: bool, coarseness: float) -> Array:
    """Cells that grow geometrically away from the partition's nodes, but not from an open top.

    With a `coarseness` above one, the first cells are that much wider.
    """
    parts, known = [partition.nodes[:1]], {}
    for c, low, high in zip(partition.c, partition.nodes, partition.nodes[1:], strict=False):
        if c.tobytes() not in known:
            known[c.tobytes()] = _layer_rates(partition.model.T, c)
        lower, upper = known[c.tobytes()]
        is_tail = open_top and high == partition.nodes[-1]
        # Each of these counts the cells that are wanted below each share of the stretch.
        layer_widths = (high - low) / (_FIRST_CELL * coarseness)
        from_low = _geometric_count(layer_widths * lower * _SHARES)
        from_high = _geometric_count(layer_widths * upper * (1 - _SHARES))
        for_layers = from_low if is_tail else from_low - from_high
        for_bulk = _TAIL_CELLS * _SHARES**_TAIL_GRADING if is_tail else _BULK_CELLS * _SHARES
        cells = np.maximum(np.diff(for_layers), np.diff(for_bulk)).cumsum()
        levels = low * (1 - _SHARES) + high * _SHARES
        parts.append(_equal_steps(levels, np.r_[0, cells], 1))
    return np.concatenate(parts)


def _geometric_count(distance: Array) -> Array:
    """How many growing cells cover a distance, which is in widths of the first."""
    return np.log1p((_GROWTH - 1) * distance) / math.log(_GROWTH)


def next_nodes(nodes: Array, roughness: Array, fixed: Array) -> Array:
    """More cells, most where the solution is rough. They keep the `fixed` nodes and few others."""
    old_top = nodes[-1]
    need = (roughness / (roughness.max() or 1)) ** _FOCUS
    cells = _LEAST_MORE + (_MORE_CELLS - _LEAST_MORE) * need / (need.mean() or 1)
    covered = np.r_[0, np.minimum(cells, _MOST_PARTS).cumsum()]
    if fixed[-1] > nodes[-1]:
        extra = min(1, (fixed[-1] - nodes[-1]) / (nodes[-1] - nodes[-2]))
        nodes, covered = np.r_[nodes, fixed[-1]], np.r_[covered, covered[-1] + extra]
    parts = [fixed[:1]]
    for low, high in zip(fixed, fixed[1:], strict=False):
        inside = nodes[(nodes > low) & (nodes < min(high, old_top))]
        levels = np.r_[low, inside, high]
        counts = np.asarray(np.interp(levels, nodes, covered))
        parts.append(_equal_steps(levels, counts, inside.size + 2))
    return np.concatenate(parts)


def _equal_steps(levels: Array, cells: Array, least: int) -> Array:
    """The nodes after the first level, given how many cells are wanted below each level."""
    # Round just off the half: at a tie, rounding errors and so the units would decide.
    wanted = max(least, math.floor(cells[-1] - cells[0] + 0.5371))
    if levels[-1] - levels[0] < 1e-7 * levels[-1]:  # too short to split in double precision
        wanted = 1
    return np.r_[
        np.interp(np.linspace(cells[0], cells[-1], wanted + 1)[1:-1], cells, levels), levels[-1]
    ]
