"""Passages to either of two ends. Each `landing(s)` is E[exp(-sτ); the state then], by end."""

import numpy as np

from .._laws.slab import Layer, Slab, between
from .._support.inputs import Array
from .._support.linalg import Factors, block, plus_diagonal
from .boundary import Boundary
from .pencil import Pencil


class Crossing:
    """Y goes from y to 0 or to the top. If the top has a `ceiling`, it goes on from there."""

    def __init__(
        self,
        whole: Pencil,
        start: Array,
        y: float,
        top: float,
        allowed: Array,
        ceiling: Boundary | None,
    ) -> None:
        self._size, self._heights, part = whole.size, (y, top - y), whole.restricted(allowed)
        live = part.reached(part.moving, backwards=True)  # the rest would stay where it is for ever
        self._pencil, self._kept = part.restricted(live), allowed[live]
        self._ceiling, self._start, self._on_top = None, start[self._kept], start[:0]
        if ceiling is not None:
            size = ceiling.held.size
            leaves = Pencil(ceiling.B, ceiling.B, ceiling.B, np.zeros(size), np.ones(size))
            ways_out = np.flatnonzero(abs(ceiling.leaving) @ np.ones(whole.size))
            self._ceiling = ceiling.restricted(self._kept, leaves.reached(ways_out, backwards=True))
            is_held = (self._pencil.sign >= 0) & (y == top)
            self._on_top = (self._start * is_held) @ self._ceiling.arriving
            self._start = self._start * ~is_held

    def landing(self, s: complex) -> Array:
        masses = np.zeros((2, self._size), dtype=np.result_type(s, float))
        pencil = self._pencil.discounted(s)
        if not pencil.moving.size:
            return masses
        rising = pencil.plus.size
        lower, upper = (
            Slab(pencil.D, rising, h, pencil.conserves, inside=False).layer for h in self._heights
        )
        first = self._start @ pencil.first_motion(np.eye(pencil.moving.size))
        if self._ceiling is not None:
            departures = self._ceiling.departures(pencil.minus, s)
            upper = _reflected(upper, self._ceiling.arriving[pencil.plus] @ departures)
            first[rising:] += self._on_top @ departures
        up, down = between(lower, upper, first[None, :rising], first[None, rising:])
        masses[0, self._kept[pencil.minus]] = down @ lower.down_through
        masses[1, self._kept[pencil.plus]] = up @ upper.up_through
        return masses


def _reflected(layer: Layer, mirror: Array) -> Layer:
    """The layer with a mirror on top, which sends everything back."""
    top = Layer(0 * layer.up_through, mirror, 0 * layer.down_back, 0 * layer.down_through)
    _, down = between(layer, top, layer.up_through, 0 * layer.up_back)
    return layer._replace(
        up_through=top.up_through, up_back=layer.up_back + down @ layer.down_through
    )


class Absorption:
    """X goes to one of two sets of unknowns: start (sI - B)⁻¹ B, on the way there."""

    def __init__(
        self, whole: Pencil, start: Array, ends: list[Array], lost: Array, allowed: Array
    ) -> None:
        self._size, self._ends, self._B = whole.size, ends, whole.B
        part = whole.restricted(inside := np.setdiff1d(allowed, np.concatenate([*ends, lost])))
        exits = np.flatnonzero(
            abs(block(whole.B, inside, np.concatenate(ends))) @ np.ones(sum(map(len, ends)))
        )
        live = np.intersect1d(
            part.reached(np.flatnonzero(start[inside])), part.reached(exits, backwards=True)
        )
        self._kept = inside[live]
        self._start = start[self._kept]

    def landing(self, s: complex) -> Array:
        masses = np.zeros((2, self._size), dtype=np.result_type(s, float))
        staying = Factors(plus_diagonal(-block(self._B, self._kept, self._kept), s))
        flux = staying.solve_rows(self._start.astype(masses.dtype)) @ self._B[self._kept]
        for row, end in zip(masses, self._ends, strict=True):
            row[end] = flux[end]
        return masses
