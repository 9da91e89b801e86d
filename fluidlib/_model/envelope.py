"""The least and the greatest Y that can go with each level of X in the long run."""

from functools import cached_property

import numpy as np

from .._support.inputs import Array, ranked
from .partition import Partition

_MARGIN = 1e-9  # relative: keeps rounding from making the envelope too narrow


class Envelope:
    """Outside it the joint density is exactly zero. It may be too wide, but never too narrow.

    It is a problem of shortest paths: Y changes by r / |c| for each unit that X travels.
    """

    def __init__(self, partition: Partition, x_is_free: bool = True) -> None:
        parts = partition.parts_for_bounds()
        shares = np.linspace(0, 1, parts + 1)
        low, high = partition.nodes[:-1, None], partition.nodes[1:, None]
        self._x = np.r_[(low + (high - low) * shares[:-1]).ravel(), partition.nodes[-1]]
        r = partition.r_samples(shares.clip(_MARGIN, 1 - _MARGIN)).transpose(0, 2, 1)
        at_ends = np.array([r[:, :-1], r[:, 1:]]).reshape(2, self._x.size - 1, -1)
        c = partition.c.repeat(parts, axis=0)

        held_r = np.zeros((self._x.size, c.shape[1]))
        for node in range(partition.real_nodes):
            if partition.gathers[node] or node == 0:
                held_r[node * parts] = partition.r_on_node(node) * (partition.direction[node] == 0)

        self._c, self._r, self._held_r = c, at_ends, held_r
        self._top, self._x_is_free = partition.model.y_capacity, x_is_free
        self._is_open = partition.real_nodes < partition.nodes.size
        self.highest = self._greatest_rise() if np.isinf(self._top) and x_is_free else self._top

    @cached_property
    def _lower(self) -> "_Cheapest":
        """A path may have been cut off at the capacity anywhere, so it can start there too."""
        least_r = self._r.min(axis=0)
        return _Cheapest(self._x, self._c, least_r, self._held_r, floor=0.0, most=self._top)

    @cached_property
    def _upper(self) -> "_Cheapest":
        """The greatest Y is minus the least total of -r."""
        return _Cheapest(self._x, self._c, -self._r.max(axis=0), -self._held_r, floor=-self._top)

    def _greatest_rise(self) -> float:
        if (self._is_open and (self._r[:, -1] > 0).any()) or self._upper.is_free.any():
            return np.inf
        return float(-self._upper.on_nodes.min())

    def excludes(self, x: Array, y: Array) -> Array:
        if not self._x_is_free:  # Other rules on a boundary open ways that these paths do not know.
            return y > self.highest
        levels, which = ranked(np.nan_to_num(x).clip(0, self._x[-1]))
        lowest, highest = self._lower(levels)[which], -self._upper(levels)[which]
        return (y < lowest * (1 - _MARGIN)) | (y > highest * (1 + _MARGIN))


class _Cheapest:
    """The least total of r on the way to each level, held between `floor` and `most`.

    Attributes
    ----------
    is_free : by node, whether the total can fall without end there
    """

    def __init__(
        self, x: Array, c: Array, r: Array, held_r: Array, floor: float, most: float = np.inf
    ) -> None:
        self._x, self._floor, self._most = x, floor, most
        with np.errstate(divide="ignore", invalid="ignore"):
            cost = r / np.abs(c) * np.diff(x)[:, None]
        self._up, self._down = (np.where(way, cost, np.inf).min(axis=1) for way in (c > 0, c < 0))
        # Where going to and fro, or resting, has a negative cost, any total can be reached.
        loops = self._up + self._down < -_MARGIN * np.minimum(abs(self._up), abs(self._down))
        self._free = loops | ((c == 0) & (r < 0)).any(axis=1)
        beside_free = np.r_[self._free, False] | np.r_[False, self._free]
        self.is_free = beside_free | (held_r < 0).any(axis=1)

    @cached_property
    def on_nodes(self) -> Array:
        floor = self._floor
        start = self._most if floor == 0 and self.is_free.any() else 0.0
        totals = np.where(self.is_free, floor, start).tolist()
        up, down = self._up.tolist(), self._down.tolist()
        for _ in range(2):  # a cheapest way turns round only where it has reached the floor
            for k, step in enumerate(up):
                if step < np.inf:
                    totals[k + 1] = min(totals[k + 1], max(floor, totals[k] + step))
            for k in reversed(range(len(down))):
                if down[k] < np.inf:
                    totals[k] = min(totals[k], max(floor, totals[k + 1] + down[k]))
        return np.array(totals)

    def __call__(self, x: Array) -> Array:
        k = (np.searchsorted(self._x, x, side="right") - 1).clip(0, self._up.size - 1)
        share = (x - self._x[k]) / (self._x[k + 1] - self._x[k])
        with np.errstate(invalid="ignore"):  # 0 times ∞, for a way that does not exist
            from_below = self.on_nodes[k] + share * self._up[k]
            from_above = self.on_nodes[k + 1] + (1 - share) * self._down[k]
        least = np.fmax(self._floor, np.fmin(from_below, from_above))
        return np.where(self._free[k], self._floor, np.minimum(least, self._most))
