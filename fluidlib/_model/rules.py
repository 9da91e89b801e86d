"""Which rules X follows: the usual ones, or those of a boundary on which Y is held."""

import math
from collections.abc import Sequence

import numpy as np

from .._support.errors import ModelError
from .._support.inputs import Array
from .model import held_models
from .partition import Partition, Regimes

FLOOR, CEILING = -1, 1  # the sign of r that keeps Y on each


class Rules:
    """The partitions of one model, for a Y that is free and for one that is held on each side.

    Mass on a boundary of Y, a start included, follows that boundary's rules until they take it to
    where r leads Y off. The rules of a boundary that ends a passage play no part.

    Attributes
    ----------
    y_of : the height of each side that Y has
    leaves : for each side that reflects, `lets_go`
    """

    def __init__(
        self, regimes: Regimes, marks: Sequence[float], top: float, absorbing: Sequence[int] = ()
    ) -> None:
        self.free = free = regimes.partition(marks)
        self.absorbing = absorbing
        held = [regimes.partition(marks, own) for own in held_models(regimes.model)]
        self.held = dict(zip((FLOOR, CEILING), held or [free, free], strict=True))
        self.y_of = {FLOOR: 0.0} | ({CEILING: top} if math.isfinite(top) else {})
        reflecting = [side for side in self.y_of if side not in absorbing]
        self.leaves = {side: lets_go(self.held[side], free, side) for side in reflecting}

    def side_at(self, y: float) -> int:
        """The side of Y at that height, or 0."""
        return next((side for side, own in self.y_of.items() if own == y), 0)


def arrives(held: Partition, free: Partition, side: int) -> Array:
    """By node and phase, whether X can get there while Y is on that side."""
    c = np.pad(held.c * (free.signs()[0] != -side), ((1, 1), (0, 0)))
    return (c[:-1] > 0) | (c[1:] < 0)


def gathering(free: Partition, held: Sequence[Partition]) -> Array:
    """By node, whether X can get there and stay: also if Y leaves its boundary just then."""
    nodes = [own.gathers for own in (free, *held)]
    for side, own in zip((FLOOR, CEILING), held, strict=False):
        is_let_go = arrives(own, free, side) & (own.next_signs() == -side)
        nodes.append((is_let_go & (free.direction == 0)).any(axis=1))
    return np.any(nodes, axis=0)


def lets_go(held: Partition, free: Partition, side: int) -> Array:
    """By region and phase, whether Y leaves its boundary at once if X is put there.

    `held` has the rules while Y is on that side, and `free` the others. Raises if the rules would
    hand over to each other without end.
    """
    leaves = held.next_signs() == -side
    chatters = leaves & (free.next_signs() != -side)
    # X is put on a node only if it is a boundary, or if it gets there under either rules.
    visited = held.gathers | free.gathers
    visited[[0, -1]] = True
    chatters &= visited[:, None] | (held.direction != 0) | (free.direction != 0)
    if chatters[: free.real_nodes].any():
        node, phase = np.argwhere(chatters)[0]
        name = "while_y_empty" if side == FLOOR else "while_y_full"
        raise ModelError(
            f"The rules would chatter at x = {free.nodes[node]:g} in phase "
            f"{free.model.phases[phase]!r}: under {name}, X goes where Y leaves its boundary, and "
            "under the usual c it goes where Y does not. Make one of the two keep X on the same "
            "side."
        )
    return np.insert(leaves, np.arange(1, len(leaves)), free.signs()[0] == -side, axis=0)
