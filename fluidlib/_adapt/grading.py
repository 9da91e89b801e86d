"""Where the nodes of a chosen mesh go."""

import math

import numpy as np

from .._dg.space import ErrorIndicator
from .._model.partition import Partition
from .._support.inputs import Array
from . import tuning

_HALF = np.geomspace(1e-13, 0.5, 200)
_SHARES = np.r_[0, _HALF, 1 - _HALF[-2::-1], 1]  # of a stretch, dense towards both ends


def _layer_rates(T: Array, c: Array) -> tuple[float, float]:
    """The fastest rates at which a density can fall away from a lower end and an upper end."""
    moves, rests = c != 0, c == 0
    # Phases that rest for good make this singular, and have no layer.
    waking = np.linalg.lstsq(-T[np.ix_(rests, rests)], T[np.ix_(rests, moves)], rcond=None)[0]
    censored = T[np.ix_(moves, moves)] + T[np.ix_(moves, rests)] @ waking
    rates = np.linalg.eigvals(censored / c[moves])
    lower, upper = (np.abs(rates[own]).max(initial=0) for own in (rates.real < 0, rates.real > 0))
    return lower, upper


def first_nodes(partition: Partition, tail: float, coarseness: float) -> Array:
    """Cells that grow geometrically away from the partition's nodes, but not from an open top.

    `tail` is the number of decay lengths before an open top, and zero if the top is closed.
    With a `coarseness` above one, the first cells are that much wider.
    """
    parts, known = [partition.nodes[:1]], {}
    ends = partition.nodes, partition.nodes[1:]
    for T, c, low, high in zip(partition.T, partition.c, *ends, strict=False):
        if (key := (id(T), c.tobytes())) not in known:
            known[key] = _layer_rates(T, c)
        lower, upper = known[key]
        is_tail = tail > 0 and high == partition.nodes[-1]
        # Each of these counts the cells that are wanted below each share of the stretch.
        layer_widths = (high - low) / (tuning.FIRST_CELL * coarseness)
        from_low = _geometric_count(layer_widths * lower * _SHARES)
        from_high = _geometric_count(layer_widths * upper * (1 - _SHARES))
        for_layers = from_low if is_tail else from_low - from_high
        for_bulk = _tail_count(tail) if is_tail else tuning.BULK_CELLS * _SHARES
        cells = np.maximum(np.diff(for_layers), np.diff(for_bulk)).cumsum()
        levels = low * (1 - _SHARES) + high * _SHARES
        parts.append(_equal_steps(levels, np.r_[0, cells], 1))
    return np.concatenate(parts)


def _tail_count(lengths: float) -> Array:
    """A far cut is for relative accuracy in the tail, so there the cells stop widening."""
    far = np.maximum(lengths - tuning.NEAR_TAIL, 0) / tuning.FAR_CELL
    return tuning.TAIL_CELLS * _SHARES**tuning.TAIL_GRADING + far * _SHARES


def _geometric_count(distance: Array, growth: float = tuning.GROWTH) -> Array:
    """How many growing cells cover a distance, which is in widths of the first."""
    return np.log1p((growth - 1) * distance) / math.log(growth)


def next_nodes(
    nodes: Array,
    indicator: ErrorIndicator,
    fixed: Array,
    corners: Array,
    tol: float,
    cuts_all: bool,
) -> Array:
    """More cells, which keep the `fixed` nodes and few others.

    Half of the new ones go where the solution is rough. A ray makes a jump at a different x for
    each y, which the marginals do not show, so the other half go to wide cells with much mass.
    The solution may be singular at the `corners`: a rough cell beside one gets a small part.
    With `cuts_all`, each stretch between two fixed nodes gets at least one more cell.
    """
    widths = np.diff(nodes)
    usual_width = indicator.mass @ widths / (indicator.mass.sum() or 1) or widths.max()
    unseen = indicator.mass * np.minimum(widths / usual_width, 1) ** tuning.JUMP_ORDER
    needs = indicator.roughness**tuning.FOCUS, unseen ** (1 / (tuning.JUMP_ORDER + 1))
    need = np.mean([own / (own.mean() or 1) for own in needs], axis=0)
    cells = tuning.LEAST_MORE + (tuning.MORE_CELLS - tuning.LEAST_MORE) * need
    new = _spread(nodes, np.minimum(cells, tuning.MOST_PARTS), fixed, int(cuts_all))

    stands_out = np.minimum(
        tuning.SINGULAR * indicator.mass, tuning.AMONG_WORST * indicator.roughness.max()
    )
    is_singular = indicator.roughness > np.maximum(stands_out, tuning.HARMLESS * tol)
    beside = []
    for corner in corners:
        old, k = (int(np.argmin(np.abs(levels - corner))) for levels in (nodes, new))
        for side, cell in ((-1, old - 1), (1, old)):
            if 0 <= cell < widths.size and is_singular[cell]:
                width = new[k + side] - new[k]
                if abs(width) > tuning.NARROWEST * np.diff(fixed).min():
                    beside.append((indicator.roughness[cell], new[k] + tuning.CORNER * width))
    return np.sort(np.r_[new, [level for _, level in sorted(beside)[-tuning.MOST_CORNERS :]]])


def moved_nodes(nodes: Array, fixed: Array) -> Array:
    """The same cells on a slightly longer domain."""
    last_break = np.searchsorted(nodes, fixed[fixed < nodes[-1]][-1])
    tail = nodes[last_break:] - nodes[last_break]
    stretched = nodes[last_break] + tail * (fixed[-1] - nodes[last_break]) / tail[-1]
    return np.union1d(np.r_[nodes[:last_break], stretched[:-1]], fixed)


def _spread(nodes: Array, cells: Array, fixed: Array, least_more: int) -> Array:
    """Nodes that put about so many cells where each old one was."""
    old_top, covered = nodes[-1], np.r_[0, cells.cumsum()]
    if fixed[-1] > old_top:
        extra = min(1, (fixed[-1] - old_top) / (old_top - nodes[-2]))
        nodes, covered = np.r_[nodes, fixed[-1]], np.r_[covered, covered[-1] + extra]
    parts = [fixed[:1]]
    for low, high in zip(fixed, fixed[1:], strict=False):
        inside = nodes[(nodes > low) & (nodes < min(high, old_top))]
        levels = np.r_[low, inside, high]
        counts = np.asarray(np.interp(levels, nodes, covered))
        parts.append(_equal_steps(levels, counts, inside.size + 1 + least_more))
    return np.concatenate(parts)


def _equal_steps(levels: Array, cells: Array, least: int) -> Array:
    """The nodes after the first level, given how many cells are wanted below each level."""
    # Round just off the half: at a tie, rounding errors and so the units would decide.
    wanted = max(least, math.floor(cells[-1] - cells[0] + 0.5371))
    if levels[-1] - levels[0] < 1e-7 * levels[-1]:  # too short to split in double precision
        wanted = 1
    steps = np.linspace(cells[0], cells[-1], wanted + 1)[1:-1]
    return np.r_[np.interp(steps, cells, levels), levels[-1]]
