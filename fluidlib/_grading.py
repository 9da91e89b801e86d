"""Where the nodes of a chosen mesh go."""

import math

import numpy as np
from scipy import linalg

from ._inputs import Array
from ._regimes import Partition

_FIRST_CELL = 10.0  # widths of the thinnest boundary layer
_GROWTH = 2.5  # from one cell to the next, away from a breakpoint
_MORE_CELLS = 1.35  # from one mesh to the next
_FOCUS = 0.5  # the power of its roughness by which a cell gets more
_LEAST_MORE = 1.1  # everywhere, so that no part of the error is common to two meshes


def _layer_rates(T: Array, c: Array) -> tuple[float, float]:
    """The fastest rates at which a density can fall away from a lower end and an upper end."""
    with np.errstate(all="ignore"):
        rates = linalg.eigvals(T, np.diag(c), check_finite=False)
    limit = 2 * np.abs(np.diag(T)[c != 0] / c[c != 0]).max(initial=0)  # Gershgorin's
    rates = rates[np.abs(rates) <= 1.01 * limit]  # phases with c = 0 give infinite ones
    return np.abs(rates[rates.real < 0]).max(initial=0), np.abs(rates[rates.real > 0]).max(
        initial=0
    )


def first_nodes(partition: Partition, open_top: bool) -> Array:
    """Cells that grow geometrically away from the partition's nodes, but not from an open top."""
    parts, known = [partition.nodes[:1]], {}
    for c, low, high in zip(partition.c, partition.nodes, partition.nodes[1:], strict=False):
        if c.tobytes() not in known:
            known[c.tobytes()] = _layer_rates(partition.model.T, c)
        lower, upper = known[c.tobytes()]
        if open_top and high == partition.nodes[-1]:
            upper = 0
        half = np.geomspace(1e-13, 0.5, 200)
        share = np.r_[0, half, 1 - half[-2::-1], 1]
        factor = (_GROWTH - 1) * (high - low) / _FIRST_CELL
        cells = np.log1p(factor * lower * share) - np.log1p(factor * upper * (1 - share))
        parts.append(
            _equal_steps(low + (high - low) * share, cells / math.log(_GROWTH) + 0.1 * share)
        )
    return np.concatenate(parts)


def next_nodes(nodes: Array, roughness: Array, fixed: Array) -> Array:
    """More cells, most where the solution is rough. They keep the `fixed` nodes and few others."""
    need = (roughness / (roughness.max() or 1)) ** _FOCUS
    cells = _LEAST_MORE + (_MORE_CELLS - _LEAST_MORE) * need / (need.mean() or 1)
    covered = np.r_[0, np.minimum(cells, 6).cumsum()]
    if fixed[-1] > nodes[-1]:
        extra = min(1, (fixed[-1] - nodes[-1]) / (nodes[-1] - nodes[-2]))
        nodes, covered = np.r_[nodes, fixed[-1]], np.r_[covered, covered[-1] + extra]
    parts = [fixed[:1]]
    for low, high in zip(fixed, fixed[1:], strict=False):
        levels = np.r_[low, nodes[(nodes > low) & (nodes < high)], high]
        parts.append(_equal_steps(levels, np.interp(levels, nodes, covered)))
    return np.concatenate(parts)


def _equal_steps(levels: Array, cells: Array) -> Array:
    """The nodes after the first level, given how many cells are wanted below each level."""
    wanted = max(1, math.ceil(cells[-1] - cells[0] - 1e-6))
    if levels[-1] - levels[0] < 1e-7 * levels[-1]:  # too short to split in double precision
        wanted = 1
    return np.r_[
        np.interp(np.linspace(cells[0], cells[-1], wanted + 1)[1:-1], cells, levels), levels[-1]
    ]
