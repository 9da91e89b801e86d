"""Atoms of X that feedback makes: a ray lands on a boundary of Y, whose rules stop X there.

DG smears such an atom round its level, and any two meshes agree on half of it. So its size is
estimated here, for the checks to count as an error at that level.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._model.rays import Segment
from .._model.regimes import Partition
from .._support.inputs import Array
from .marginals import Marginals
from .uncollided import Image

_BESIDE = 1e-6  # of a cell
_ALIKE = 1e-4  # relative: what a smooth r changes by over that distance
_LEAK = 1e-9  # of the fastest rate, in case the phases that stop X are never left


class BlockedAtom(NamedTuple):
    segment: Segment
    level: float
    weights: Array  # by phase: the atom, for each unit of the ray's density in x
    phases: Array  # a mask of those in which X can stay there
    on_a_jump: bool  # whether the rates there differ from those beside it, where DG puts a part


def blocked_atoms(marginals: Marginals, segments: list[Segment]) -> Iterator[BlockedAtom]:
    free = marginals.space.partition
    for side, y, outwards in zip(marginals.sides, (0, marginals.top), (-1, 1), strict=False):
        for segment in segments:
            first, last = segment.y_ends
            if first == last or not min(first, last) <= y <= max(first, last):
                continue
            cell = np.searchsorted(free.nodes, (segment.low + segment.high) / 2) - 1
            c, held = free.c[cell], side.space.partition
            hits = segment.phases & (c * (last - first) * outwards > 0)
            if (stops := hits & (held.c[cell] == 0)).any():
                leaves = free.r_samples(np.array([0.5]))[cell, :, 0] * outwards < 0
                still = np.where(leaves & ~stops, c, held.c[cell]) == 0
                weights = stops * np.abs(c) * _mean_stay(held.T[cell], still)
                level = float(segment.level(np.array([y]))[0])
                on_a_jump = _on_a_jump(free, held, level, outwards)
                yield BlockedAtom(segment, level, weights, still | (c == 0), on_a_jump)


def _on_a_jump(free: Partition, held: Partition, level: float, outwards: int) -> bool:
    """Whether X, stopped just beside the level, would fare otherwise than X stopped on it."""
    node = free.node_at(level)
    if node is None:
        return False
    r_here = free.r_on_node(node)
    for cell, share in ((node - 1, 1 - _BESIDE), (node, _BESIDE)):
        if not 0 <= cell < len(free.c):
            continue
        r = free.r_samples(np.array([share]))[cell, :, 0]
        rests, is_stopped = free.c[cell] == 0, held.c[cell] == 0
        other_r = ~np.isclose(r, r_here, rtol=_ALIKE, atol=_ALIKE * np.abs(r).max())
        other_side = (r * outwards < 0) != (r_here * outwards < 0)
        other_T = (held.T[cell] != held.T_on_node(node)).any(axis=1)
        if (rests & other_r).any() or (is_stopped & (other_side | other_T)).any():
            return True
    return False


def _mean_stay(T: Array, phases: Array) -> Array:
    """From each of these phases, the mean time until the chain leaves them."""
    inside, stay = T[np.ix_(phases, phases)], np.zeros(len(T))
    leak = _LEAK * np.abs(T).max() * np.eye(len(inside))
    stay[phases] = np.linalg.solve(leak - inside, np.ones(len(inside)))
    return stay


def half_atom(marginals: Marginals, images: list[Image], blocked: BlockedAtom) -> float:
    """Half, since the density of a ray's image is at half its height where the ray lands."""
    space, end = marginals.space, np.nextafter(blocked.segment.high, 0)
    level = np.array([min(blocked.level, end)])
    pieces = (p for image in images for p in image.pieces if p.segment is blocked.segment)
    densities = (space.cells.density(space.on_cells(piece.masses), level)[0] for piece in pieces)
    return min(0.5, float(sum(np.abs(density) @ blocked.weights for density in densities)))
