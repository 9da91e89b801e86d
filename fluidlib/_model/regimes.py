"""What a model means, level by level: where its rates change, and what X does there."""

import math
from collections.abc import Iterable
from contextlib import suppress
from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.polynomial.legendre import leggauss

from .._support.errors import ModelError
from .._support.inputs import Array
from .model import Model, all_rates, c_rates, generators_of, r_rates, with_r
from .piecewise import Piecewise, constants
from .scan import DEGREE, Panels, scan

SAME_LEVEL = 1e-10  # relative: breakpoints closer than this differ by rounding alone
TIE = 1e-9  # relative: levels, slopes or times that differ by rounding alone
_PARTS = 400  # of a stretch on which r is a function; in a bound, each counts with its extreme r
_SPARE = 2  # times as far as is needed: how far a function is copied


def merged(levels: Iterable[float], top: float) -> Array:
    """The distinct levels strictly between 0 and top, in order."""
    inside = [0.0, *sorted(level for level in levels if 0 < level < top * (1 - SAME_LEVEL))]
    return np.array([b for a, b in pairwise(inside) if b - a > SAME_LEVEL * b], dtype=float)


def declared_breaks(rates: Iterable[Piecewise], top: float) -> Array:
    """The breaks below top at which one of the rates really changes."""
    changes = (
        level
        for rate in rates
        for level, below, above in zip(rate.breaks, rate.pieces, rate.pieces[1:], strict=False)
        if callable(below) or callable(above) or np.any(below != above)
    )
    return merged(changes, top)


def has_functions(model: Model) -> bool:
    return any(callable(piece) for rate in r_rates(model) for piece in rate.pieces)


def frozen(model: Model, top: float) -> Model:
    """The model with each function in r replaced by a copy of its values, from 0 to `top`."""
    if not has_functions(model):
        return model
    copies: dict[tuple[int, float, float], Panels] = {}  # phases often share a function
    rates = []
    for given, rate in zip(model.r, r_rates(model), strict=True):
        pieces, ends = list(rate.pieces), (0.0, *rate.breaks, math.inf)
        for k, piece in enumerate(rate.pieces):
            if callable(piece):
                low, high = ends[k], min(ends[k + 1], model.capacity)
                if (key := (id(piece), low, high)) not in copies:
                    copies[key] = _copy(piece, low, high, top)
                pieces[k] = copies[key]
        if pieces == list(rate.pieces):
            rates.append(given)
            continue
        # A function may have values of its own on the boundaries.
        is_full = top >= model.capacity * (1 - SAME_LEVEL)
        at_capacity = when_full(rate, model.capacity) if is_full else rate.at_capacity
        rates.append(Piecewise(rate.breaks, pieces, rate(0.0), at_capacity))
    is_frozen = all(new is old for new, old in zip(rates, model.r, strict=True))
    return model if is_frozen else with_r(model, rates)


def _copy(function: Any, low: float, high: float, top: float) -> Panels:
    """A piece on [low, high]. It is needed up to `top`, and is copied further if it can be.

    The spare part lets the model of a stored result answer other questions.
    """
    is_needed = low < min(top, high) * (1 - SAME_LEVEL)
    if isinstance(function, Panels):
        function.require_up_to(min(top, high) * (1 - SAME_LEVEL) * is_needed)
        return function
    if is_needed:
        copy = scan(function, low, min(high, top))
    else:
        copy = Panels(np.array([low * (1 - SAME_LEVEL), low]), np.zeros((1, 1)), np.zeros(0))
    start, end = copy.edges[-1], min(high, _SPARE * top)
    if start < end * (1 - SAME_LEVEL):
        with suppress(ModelError):
            spare = scan(function, start, end)
            copy = copy.followed_by(spare) if is_needed else spare
    return copy


class Regimes:
    """The stretches of [0, top] on which c is constant and r is smooth and of one sign.

    Attributes
    ----------
    model : the model, with its functions as they were when this was made
    declared : the breaks of the model's Piecewise rates
    breaks : those, and the jumps, kinks and sign changes found in its functions
    panels : for each phase, the copies of its function pieces
    """

    def __init__(self, model: Model, top: float) -> None:
        self.model, self.top = frozen(model, top), top
        self.declared = declared_breaks(all_rates(model), top)
        self.panels: list[list[Panels]] = [
            [piece for piece in rate.pieces if callable(piece)] for rate in r_rates(self.model)
        ]
        found = (level for own in self.panels for panels in own for level in panels.special)
        self.breaks = merged([*self.declared, *found], top)

    def partition(self, marks: Iterable[float] = (), model: Model | None = None) -> "Partition":
        """With nodes on the breaks and on the marks, for this model or another with its breaks."""
        inner = merged([*self.breaks, *marks], self.top)
        return Partition(model or self.model, np.r_[0, inner, self.top])

    def quadrature(self, phase: int, nodes: Array, degree: int) -> tuple[Array, Array]:
        """Points and weights, a row for each short interval between the given nodes.

        They integrate the phase's r times any polynomial of that degree, to rounding.
        """
        edges = np.unique(np.concatenate([nodes, *(p.edges for p in self.panels[phase])]))
        edges = edges[(edges >= nodes[0]) & (edges <= nodes[-1])]
        return gauss_rule(edges, (degree + DEGREE) // 2 + 1)


_gauss = cache(leggauss)


def gauss_rule(edges: Array, order: int) -> tuple[Array, Array]:
    """Gauss points and weights, a row for each interval between the edges."""
    points, weights = _gauss(order)
    half = np.diff(edges)[:, None] / 2
    return edges[:-1, None] + half * (points + 1), half * weights


class Partition:
    """The rates on the cells between given nodes, and on the nodes themselves.

    The nodes must include the breaks that matter to the caller. The last may be infinite.

    Attributes
    ----------
    c : (cells, phases)
    T : a generator for each cell
    direction : (nodes, phases), +1 or -1 where X leaves the node at once, 0 where it stays
    gathers : (nodes,), whether X can arrive at the node and stay there
    real_nodes : how many nodes are the model's own: all but a last one that only cuts X off
    """

    def __init__(self, model: Model, nodes: Array) -> None:
        self.model, self.nodes = model, nodes
        self._r_on_nodes: dict[int, Array] = {}
        self._inside = (nodes[:-1] + nodes[1:]) / 2
        self._full = nodes[-1] >= model.capacity * (1 - SAME_LEVEL)
        self.c = self._constants(c_rates(model), self._inside)
        T = generators_of(model)
        self.T = [T.pieces[k] for k in np.searchsorted(T.breaks, self._inside, side="right")]
        # The last node cuts X off, unless no phase would take X higher: then it is like any other.
        beyond = self._constants(c_rates(model), nodes[-1:] * (1 + 2 * SAME_LEVEL))
        self._cuts_off = self._full or bool((beyond > 0).any())
        self.real_nodes = nodes.size - (self._cuts_off and not self._full)
        self._below = below = np.r_[0 * beyond, self.c]
        last = np.minimum(self.c[-1:], 0) if self._cuts_off else beyond
        self._above = above = np.r_[self.c, last]
        self.direction = (above > 0).astype(int) - ((below < 0) & (above < 0))
        for i, rate in enumerate(c_rates(model)):
            if rate.at_zero is not None and rate.at_zero <= 0:
                self.direction[0, i] = 0
            if self._full and rate.at_capacity is not None and rate.at_capacity >= 0:
                self.direction[-1, i] = 0
        arrives = (below > 0) | (above < 0)
        self.gathers = (arrives & (self.direction == 0)).any(axis=1)

    @staticmethod
    def _constants(rates: tuple[Piecewise, ...], levels: Array) -> Array:
        table = np.empty((levels.size, len(rates)))
        for i, rate in enumerate(rates):
            table[:, i] = constants(rate, levels)
        return table

    def parts_for_bounds(self) -> int:
        """Into how many parts each cell is cut, to bound how Y can change over it."""
        return _PARTS if np.isnan(self.r_on_cells()).any() else 1

    def r_on_cells(self) -> Array:
        """r by cell and phase; NaN where it is a function."""
        return self._constants(r_rates(self.model), self._inside)

    def r_samples(self, shares: Array) -> Array:
        """r by cell, phase and share of the way through the cell."""
        r = self.r_on_cells()[..., None].repeat(shares.size, axis=2)
        levels = self.nodes[:-1, None] + np.diff(self.nodes)[:, None] * shares
        for phase in np.flatnonzero(np.isnan(r).any(axis=(0, 2))).tolist():
            r[:, phase] = r_rates(self.model)[phase](levels)
        return r

    def r_on_node(self, k: int) -> Array:
        """r by phase while X sits on node k.

        Held on a threshold by rates that push from both sides, X in effect spends a share of
        its time on either side, and r is the average with those shares.
        """
        if k not in self._r_on_nodes:
            self._r_on_nodes[k] = self._held_r(k)
        return self._r_on_nodes[k]

    def _held_r(self, k: int) -> Array:
        level, rates = self.nodes[k], r_rates(self.model)
        if k == 0:
            return np.array([rate(0.0) for rate in rates])
        if k == self.nodes.size - 1 and self._full:
            return np.array([when_full(rate, level) for rate in rates])
        below = np.array([_beside(rate, level, -1) for rate in rates])
        if k == self.nodes.size - 1 and self._cuts_off:
            return below
        above = np.array([_beside(rate, level, +1) for rate in rates])
        average = above + self._share_below(k) * (below - above)
        return np.where(np.abs(average) > 1e-14 * np.abs(above), average, 0)

    def _share_below(self, k: int) -> Array:
        up, down = np.maximum(self._below[k], 0), np.maximum(-self._above[k], 0)
        return np.divide(down, up + down, out=np.zeros_like(up), where=down > 0)

    def T_on_node(self, k: int) -> Array:
        """The generator while X sits on node k; on a threshold, an average as for r."""
        T = generators_of(self.model)
        if k == 0:
            return self.T[0] if T.at_zero is None else T.at_zero
        if k == self.nodes.size - 1:
            return T.at_capacity if self._full and T.at_capacity is not None else self.T[-1]
        return self.T[k] + self._share_below(k)[:, None] * (self.T[k - 1] - self.T[k])

    def jumps_on_arrival(self, k: int) -> Array | None:
        """The stochastic matrix by which the phase jumps as X arrives at node k, if it does."""
        if k == 0:
            return self.model.on_empty
        return self.model.on_full if k == self.nodes.size - 1 and self._full else None

    def overflow(self) -> Array:
        """By phase, the rate at which the capacity cuts X off while X sits on it."""
        given = [rate.at_capacity for rate in c_rates(self.model)]
        c = [
            own if at_capacity is None else at_capacity
            for own, at_capacity in zip(self.c[-1], given, strict=True)
        ]
        return np.maximum(c, 0) * self._full

    def holding_nodes(self) -> list[int]:
        """The nodes on which some phase holds X."""
        return np.flatnonzero(np.isfinite(self.nodes) & (self.direction == 0).any(axis=1)).tolist()

    def signs(self) -> tuple[Array, Array]:
        """The sign of r by cell and phase, and by node and phase where that holds X."""
        on_nodes = np.zeros(self.direction.shape)
        for k in self.holding_nodes():
            on_nodes[k] = self.r_on_node(k)
        on_cells = self.r_on_cells()
        if np.isnan(on_cells).any():
            on_cells = self.r_samples(np.linspace(0, 1, 9)[1:-1]).mean(axis=2)
        return np.sign(on_cells), np.sign(on_nodes)

    def next_signs(self) -> Array:
        """By node and phase, the sign of r just after X is put there."""
        on_cells, on_nodes = self.signs()
        padded = np.r_[on_cells[:1], on_cells, on_cells[-1:]]
        return np.select(
            [self.direction > 0, self.direction < 0], [padded[1:], padded[:-1]], on_nodes
        )

    def node_at(self, level: float) -> int | None:
        k = int(np.argmin(np.abs(self.nodes - level)))
        return k if abs(self.nodes[k] - level) <= 2 * SAME_LEVEL * level else None

    def span(self, start: float) -> tuple[int, int]:
        """The nodes that X cannot pass in the long run, from a start on a node."""
        walls_up = ~(self.direction > 0).any(axis=1)
        walls_down = ~(self.direction < 0).any(axis=1)
        first = self.node_at(start) or 0
        ceiling = first + int(np.argmax(walls_up[first:]))
        return int(np.flatnonzero(walls_down[: ceiling + 1])[-1]), ceiling


def _beside(rate: Piecewise, level: float, side: int, offset: float = 2 * SAME_LEVEL) -> float:
    """The limit of a rate from one side; exactly zero where a function has its root."""
    value = float(rate(level * (1 + side * offset)))
    if any(map(callable, rate.pieces)) and abs(value) < 1e-6 * abs(rate(level * (1 + side * 1e-3))):
        return 0.0
    return value


def when_full(rate: Piecewise, capacity: float) -> float:
    if rate.at_capacity is not None:
        return rate.at_capacity
    on_break = any(abs(level - capacity) <= SAME_LEVEL * capacity for level in rate.breaks)
    return _beside(rate, capacity, -1, 2 * SAME_LEVEL * on_break)
