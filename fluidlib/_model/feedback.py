"""Which rules X follows when Y is on one of its boundaries."""

import numpy as np

from .._support.errors import ModelError
from .._support.inputs import Array
from .regimes import Partition

FLOOR, CEILING = -1, 1  # the sign of r that keeps Y on each


def lets_go(held: Partition, free: Partition, side: int) -> Array:
    """By node and phase, whether Y leaves its boundary at once if X is put there.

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
    return leaves
