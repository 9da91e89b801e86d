"""Where in the plane the buffers can get to. With feedback, they may be trapped in a part of it.

DG smears Y, so on a mesh they would get out of any trap, and into any other.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .._support.inputs import Array
from .feedback import CEILING, FLOOR
from .model import held_models, without_y
from .regimes import TIE, Regimes

_SAMPLES = np.linspace(TIE, 1 - TIE, 33)  # where in a stretch r is taken
_WAYS = (-1, +1)


class Moves:
    """What each stretch of X allows, if any phase could follow any other at any time.

    Attributes
    ----------
    least, most : by way and stretch, the change of Y over a crossing; NaN if no phase goes that way
    falls, rises : by stretch, whether Y can do so without end, by resting or by going to and fro
    rides : by side and way, the stretches that X can cross while Y is held on that side
    resting : by node, r in the phases that hold X there, and zero in the others
    """

    def __init__(self, regimes: Regimes, marks: Sequence[float] = ()) -> None:
        free, self.top = regimes.partition(marks), regimes.model.y_capacity
        self.nodes, r, c = free.nodes, free.r_samples(_SAMPLES), free.c
        durations = np.diff(self.nodes)[:, None] / np.where(c == 0, np.nan, np.abs(c))
        lowest, highest = r.min(axis=2), r.max(axis=2)
        self.least, self.most = {}, {}
        for way in _WAYS:
            own = np.where(way * c > 0, durations, np.nan)
            self.least[way] = np.fmin.reduce(lowest * own, axis=1)
            self.most[way] = np.fmax.reduce(highest * own, axis=1)
        self.margin = TIE * np.nan_to_num(np.abs(r).max(axis=2) * durations).max()
        self.falls = ((c == 0) & (lowest < 0)).any(axis=1)
        self.falls |= self.least[-1] + self.least[+1] < -self.margin
        self.rises = ((c == 0) & (highest > 0)).any(axis=1)
        self.rises |= self.most[-1] + self.most[+1] > self.margin

        self.y_of = {FLOOR: 0.0} | ({CEILING: self.top} if math.isfinite(self.top) else {})
        self.rides = {side: {way: np.zeros(len(c), bool) for way in _WAYS} for side in self.y_of}
        for side, model in zip(self.y_of, held_models(regimes.model), strict=False):
            held_c = regimes.partition(marks, model).c * (free.signs()[0] != -side)
            self.rides[side] = {way: (way * held_c > 0).any(axis=1) for way in _WAYS}
        self.resting = [free.r_on_node(k) * (rest == 0) for k, rest in enumerate(free.direction)]
        self.real_nodes = free.real_nodes
        if free.real_nodes < self.nodes.size:  # Beyond a cut, only a fall could change anything.
            self.resting[-1] = self.resting[-1].clip(max=0)


class Reach:
    """Bounds on where the buffers can get from a node, at a height. They are never too narrow.

    If zero `absorbs`, a path ends as soon as Y touches it.

    Attributes
    ----------
    y_ranges : the least and the greatest Y at each node that is reached
    levels : some levels of X on each side of Y, and under 0 anywhere. It stays within their range
    """

    def __init__(self, moves: Moves, node: int, y: float, absorbs: bool = False) -> None:
        self._moves, self._waiting = moves, set[int]()
        self._least_y = moves.margin if absorbs else -moves.margin
        self.y_ranges: dict[int, tuple[float, float]] = {}
        self.levels: dict[int, set[float]] = {FLOOR: set(), CEILING: set(), 0: set()}
        self._arrive(node, y, y)
        while self._waiting:
            node = self._waiting.pop()
            for way in _WAYS:
                if 0 <= node + way < moves.nodes.size:
                    self._leave(node, way)

    def excludes(self, side: int, x: Array) -> Array:
        levels = self.levels[side]
        return (x < min(levels, default=math.inf)) | (x > max(levels, default=-math.inf))

    def _sides(self, low: float, high: float) -> list[int]:
        margin = self._moves.margin
        return [side for side, y in self._moves.y_of.items() if low - margin <= y <= high + margin]

    def _arrive(self, node: int, low: float, high: float) -> None:
        moves = self._moves
        low = 0.0 if (moves.resting[node] < 0).any() else min(max(low, 0.0), moves.top)
        high = moves.top if (moves.resting[node] > 0).any() else min(max(high, 0.0), moves.top)
        old_low, old_high = self.y_ranges.get(node, (math.inf, -math.inf))
        if low < old_low - moves.margin or high > old_high + moves.margin:
            self.y_ranges[node] = min(low, old_low), max(high, old_high)
            self._waiting.add(node)
            for side in (0, *self._sides(low, high)):
                self.levels[side].add(moves.nodes[node])

    def _leave(self, node: int, way: int) -> None:
        moves, cell, (low, high) = self._moves, node - (way < 0), self.y_ranges[node]
        least, most = moves.least[way][cell], moves.most[way][cell]
        can_ride = any(moves.rides[side][way][cell] for side in self._sides(low, high))
        if math.isnan(least) and not can_ride:
            return
        low = -math.inf if moves.falls[cell] else low
        high = math.inf if moves.rises[cell] else high
        if not math.isnan(moves.least[-way][cell]):
            self._arrive(node, low, high)
        if high + most >= self._least_y and low + least <= moves.top + moves.margin:
            self._arrive(node + way, low + least, high + most)
        touched = self._sides(np.fmin(low, low + least), np.fmax(high, high + most))
        for side in (0, *touched):
            self.levels[side].update(moves.nodes[cell : cell + 2])
        for side in touched:
            for onward in _WAYS:
                if moves.rides[side][onward][cell]:
                    self._arrive(cell + (onward > 0), moves.y_of[side], moves.y_of[side])


class Range(NamedTuple):
    returns: list[bool]  # for each start, whether Y can get to zero
    highest: float  # the greatest Y that can come before that
    is_cut: bool  # whether X can get to its cut, beyond which Y might go higher


def range_until_empty(regimes: Regimes, starts: list[float], y: float) -> Range:
    moves = Moves(Regimes(without_y(regimes.model), regimes.top), starts)
    nodes = np.flatnonzero(
        np.isclose(moves.nodes.clip(min(starts), max(starts)), moves.nodes, TIE, 0)
    )
    reaches = [Reach(moves, node, y, absorbs=True) for node in nodes.tolist()]
    highest = max(high for reach in reaches for _, high in reach.y_ranges.values())
    is_cut = any(max(reach.y_ranges) >= moves.real_nodes for reach in reaches)
    return Range([bool(reach.levels[FLOOR]) for reach in reaches], highest, is_cut)


def futures(regimes: Regimes) -> Iterator[Reach]:
    """The reach of empty buffers, and then that of the furthest points that they can get to."""
    moves = Moves(regimes)
    yield (first := Reach(moves, 0, 0.0))
    for node, y_range in first.y_ranges.items():
        yield from (Reach(moves, node, y) for y in set(y_range) if math.isfinite(y))
