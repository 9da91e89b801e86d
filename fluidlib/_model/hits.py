"""Where a passage from a point can end with an atom of X that the solvers do not follow exactly.

They follow the path on which no rate changes. But mass also stays on a ray through changes of
phase that keep its slope, through jumps of the phase at a boundary, and from Y's capacity on.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._support.inputs import Array
from .ballistic import Ballistic
from .model import every_generator
from .rays import Rays, Segment
from .regimes import Partition, Regimes

_SAMPLES = np.linspace(0, 1, 9)[1:-1]  # of a stretch: where the fastest r is looked for


class Hit(NamedTuple):
    level: float
    at_top: bool
    most: float  # a bound on the chance of getting there along the ray
    on_a_jump: bool  # whether a path that got there a moment later would not end there


def smeared_hits(
    regimes: Regimes,
    partition: Partition,
    start: tuple[float, float, int],
    followed: Ballistic | None,
    top: float = math.inf,
    reflects: bool = False,
) -> Iterator[Hit]:
    """From the start (x, y, phase) to Y = 0, or to a `top` that does not reflect.

    `followed` is the end of the path that the solver follows exactly, if there is one.
    """
    x, y, phase = start
    ends = (0.0,) if reflects else (0.0, top)
    source = partition.node_at(x) or 0, y, phase
    slanted = [s for s in Rays(regimes, partition, top, source, ends).segments if s.low < s.high]
    if not slanted:
        return
    generators, fastest = (
        every_generator(regimes.model),
        np.abs(partition.r_samples(_SAMPLES)).max(),
    )
    leaving = min(generators[:, s.phases][..., ~s.phases].sum(axis=-1).min() for s in slanted)
    for segment in slanted:
        for end in ends:
            hits = _phases_that_hit(partition, segment, end)
            if not hits.any():
                continue
            level = float(segment.level(np.array([end]))[0])
            on_a_jump = _on_a_jump(partition, level, hits, end)
            if followed and math.isclose(level, followed.x, abs_tol=1e-9 * segment.high):
                is_pure = all(
                    np.array_equal(s.phases, followed.phases)
                    for s in slanted
                    if s.phases[followed.phases].any()
                )
                # Between two ends the path's DG image is taken out, which a jump would spoil.
                if is_pure and (math.isinf(top) or not on_a_jump):
                    continue
            most = math.exp(-leaving * abs(end - y) / fastest)
            yield Hit(level, end > 0, most, on_a_jump)


def _phases_that_hit(partition: Partition, segment: Segment, end: float) -> Array:
    first, last = segment.y_ends
    c = partition.c[np.searchsorted(partition.nodes, segment.low)]
    towards = c * (last - first) * (1 if end else -1) > 0
    return segment.phases & towards & (min(first, last) <= end <= max(first, last))


def _on_a_jump(partition: Partition, level: float, phases: Array, end: float) -> bool:
    node = partition.node_at(level)
    if node is None:
        return False
    jumps = partition.jumps_on_arrival(node)
    if jumps is not None:
        phases = phases @ jumps > 0
    return bool((partition.next_signs()[node, phases] != (1 if end else -1)).any())
