"""The exact motion of many paths, from one event to the next. It has no time step and no mesh.

An event is a change of phase, or X reaching a boundary or a breakpoint. Between events c and
r keep their signs, so X and Y are monotone. They are linear, unless those rates are functions. A T
that is a function is thinned: jumps are proposed at a rate that bounds it, and some are refused.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from copy import copy
from dataclasses import dataclass
from functools import cache
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from .._geometry.flows import NEAREST, Flow, extent
from .._geometry.partition import Partition, Regimes, declared_breaks
from .._geometry.rules import Rules
from .._model.derived import frozen
from .._model.layers import FLOOR, Layers
from .._model.model import (
    Model,
    all_rates,
    c_rates,
    every_generator,
    has_feedback,
    has_functions,
    is_curved,
    rule_models,
    without_y,
)
from .._support.errors import ModelError
from .._support.inputs import Array

_BITS, _KEY_BITS = 30, 10  # of a Sobol coordinate, and of each coordinate of a path's place
# The bits of each number, with two zeros after each, so that three numbers can be interleaved.
_SPREAD = sum(((np.arange(2**_KEY_BITS) >> bit) & 1) << (3 * bit) for bit in range(_KEY_BITS))
_TOP = 2**_KEY_BITS - 0.63  # no whole number, so that rounding decides nothing

Result = TypeVar("Result")

_BOUND_POINTS, _ABOVE = 500, 1.02  # of a cell, and the factor, for a bound on a rate of jumps
_FOR_EVER = 1e300  # but finite, so that an X without a drift is no error
_TOGETHER = 1e-10  # relative: events that are this close happen together
_SAME_TIME = 1e-13  # relative: the rounding in a sum of times


class Draws:
    """Independent numbers."""

    def __init__(self, rng: np.random.Generator) -> None:
        self._rng = rng

    def for_next_event(self, state: Array, *place: Array) -> tuple[Array, Array]:
        """For each path, the hazard until its phase changes, and a uniform number for where to."""
        return self._rng.standard_exponential(state.size), self._rng.random(state.size)

    def uniform(self, size: int) -> Array:
        return self._rng.random(size)

    def for_arrival(self, unused: Array) -> Array:
        """Uniform numbers for the jumps at a level of X, of paths that have these to spare."""
        return self.uniform(unused.size)


class SortedDraws(Draws):
    """At each event the paths are sorted by their places, and take Sobol points in that order.

    Each number is uniform, so each path is exact. But paths that are alike get numbers that are
    evenly spread, which cuts the variance of an average tenfold and more. This is Array-RQMC
    (L'Ecuyer, Lécot and Tuffin, Oper. Res. 56, 2008).
    """

    def __init__(self, rng: np.random.Generator, size: int) -> None:
        from scipy.stats import qmc  # It is slow to import, and most results never need it.

        super().__init__(rng)
        points = qmc.Sobol(2, bits=_BITS, seed=rng).random_base2((size - 1).bit_length())
        self._points, self._shift = (points.T * 2**_BITS).astype(np.int64), size.bit_length()

    def for_next_event(self, state: Array, *place: Array) -> tuple[Array, Array]:
        key = state << (3 * _KEY_BITS)
        for k, values in enumerate(place):  # Morton's order keeps neighbours together.
            key |= np.take(_SPREAD, (values / (values.max() or 1) * _TOP).astype(np.intp)) << k
        # With its index in the key, no two paths tie, and every computer sorts them alike.
        order = np.sort(key << self._shift | np.arange(key.size)) & (2**self._shift - 1)
        numbers = np.empty((2, key.size))
        for row, bits in zip(numbers, self._points, strict=True):
            row[order] = ((bits[: key.size] ^ self._rng.integers(2**_BITS)) + 0.5) / 2**_BITS
        return -np.log(numbers[0]), numbers[1]

    def for_arrival(self, unused: Array) -> Array:
        return unused


@dataclass
class Paths:
    """The present of some paths. A state is a phase together with a node or a stretch of X."""

    t: Array
    x: Array
    y: Array
    state: Array

    def __getitem__(self, chosen: Array) -> "Paths":
        return Paths(self.t[chosen], self.x[chosen], self.y[chosen], self.state[chosen])

    def __setitem__(self, chosen: Array, other: "Paths") -> None:
        self.t[chosen], self.x[chosen] = other.t, other.x
        self.y[chosen], self.state[chosen] = other.y, other.state


class _OutOfRange(Exception):
    """X has passed the levels on which the model's functions were scanned."""


class Dynamics:
    """Tables, by state, of what happens next.

    A state is a set of rules, a region and a phase. Even regions are nodes, and odd ones stretches.
    With feedback there are rules for each layer of Y; otherwise there is one set.
    """

    def __init__(
        self, regimes: Regimes, marks: Sequence[float], ceiling: float, limit: float = math.inf
    ) -> None:
        """X has a node, and so an event, on each of the marks. It must not get to the `limit`."""
        model, self.phases = regimes.model, len(regimes.model.phases)
        self._layers = layers = Layers(model, ceiling)
        rules = Rules(layers, nodes := regimes.partition(marks).nodes)
        numbers = [*range(len(layers.models) - 1), FLOOR] if has_feedback(model) else [0]
        self._partitions = partitions = [rules.under[layer] for layer in numbers]
        self.regimes, self._limit = regimes, limit
        self._regions, self.ceiling = 2 * nodes.size - 1, ceiling
        self._size = self._regions * self.phases  # the states of one set of rules
        states = np.arange(len(partitions) * self._size)
        self._rules, within = np.divmod(states, self._size)
        region, self.phase = np.divmod(within, self.phases)

        c, T = (np.concatenate(part) for part in zip(*map(_by_region, partitions), strict=True))
        self.c = c.ravel()

        # A path that is put on a node moves on at once, unless its phase holds it there.
        ahead = np.ravel([partition.steps for partition in partitions])
        self._settled = states + ahead * (region % 2 == 0) * self.phases
        by_layer = self._settled.reshape(len(numbers), -1)
        for side, ways in rules.ways.items() if has_feedback(model) else ():
            for way, band in layers.beside(side).items():
                by_layer[side, ways.ravel() == way] = by_layer[band, ways.ravel() == way]
        # By way and state, the height and the number of the side at which the band ends.
        bounds, sides = (
            np.outer([-np.inf, np.inf], np.ones(len(numbers))),
            np.zeros((2, len(numbers)), int),
        )
        for band in layers.bands:
            bounds[:, band], sides[:, band] = layers.ends(band), [*layers.beside(band).values()]
        self._bounds, self._sides = bounds[:, self._rules], sides[:, self._rules] % len(numbers)
        ahead = np.sign(self.c).astype(int)
        self._edge = np.where(self.c != 0, nodes[(region + ahead) // 2], np.inf)
        self._on_edge = states + ahead * self.phases
        self._slowness = 1 / np.where(self.c != 0, self.c, 1)
        self._find_curves(partitions, region)
        self._take_r(partitions, np.isin(self._rules, layers.bands))
        self._jumps = {
            nodes[k]: jumps
            for k in range(nodes.size)
            if (jumps := partitions[0].jumps_on_arrival(k)) is not None
        }

        rates = T.reshape(states.size, self.phases)
        leaving = self._thinned(partitions, region, -rates[states, self.phase])
        self._holding = np.divide(1, leaving, out=np.full(states.size, np.inf), where=leaving > 0)
        # What Y changes by over a stay or a stretch. Its rounding errors are relative to that.
        widths = np.diff(nodes)[np.minimum(region // 2, nodes.size - 2)]
        to_cross = np.where(self.c != 0, widths * abs(self._slowness), np.inf)
        spans = np.minimum(self._holding, to_cross)
        changes = np.abs(self.r[np.isfinite(spans)]) * spans[np.isfinite(spans)]
        self._usual_y = float(np.median(changes[changes > 0])) if changes.any() else 0.0
        distinct, which = np.unique(np.maximum(rates, 0), axis=0, return_inverse=True)
        chances, first, second = (table[which.ravel()] for table in _alias_tables(distinct))
        self._choices = chances.shape[1]
        self._first_below = (chances + np.arange(self._choices)).ravel()
        targets = np.stack([first, second], axis=-1)
        self._target = self._settled[(states - self.phase)[:, None, None] + targets].ravel()

    def _find_curves(self, partitions: list[Partition], region: Array) -> None:
        """The states in which X is no line, and the level at which their flow ends."""
        cell = self._rules, np.minimum(region // 2, len(partitions[0].c) - 1), self.phase
        self._bends = np.array([part.c_varies for part in partitions])[cell] & (self.c != 0)
        is_reached = np.array([part.exit_speeds for part in partitions])[cell] != 0
        width = np.diff(partitions[0].nodes)[cell[1]]
        self._is_endless, edge = self._bends & ~is_reached, np.where(self.c != 0, self._edge, 0)
        short = NEAREST * np.where(self._is_endless, np.maximum(edge, width), 0)
        self._stop = edge - np.sign(self.c) * short
        self._flow = self._rules * self.phases + self.phase

    def _take_r(self, partitions: list[Partition], counts: Array | bool) -> None:
        r = np.ravel([_r_by_region(partition) for partition in partitions])
        self.varies, self.r = np.isnan(r) & counts, np.nan_to_num(r) * counts
        self.is_curved = self._bends | self.varies
        self._flows = {
            k: self.regimes.flow(partitions[k // self.phases].model, k % self.phases)
            for k in np.unique(self._flow[self.is_curved]).tolist()
        }

    def with_r(self, rates_of: Callable[[Model], Any]) -> tuple["Dynamics", list[Partition]]:
        """Tables for the same paths, whose `moved` integrates these rates; and their partitions."""

        def changed(partition: Partition) -> Partition:
            model = without_y(partition.model, r=rates_of(partition.model))
            return Partition(frozen(model, self.regimes.top, self.regimes.probes), partition.nodes)

        other, partitions = copy(self), [*map(cache(changed), self._partitions)]
        other._take_r(partitions, True)
        return other, partitions

    def rates(self, paths: Paths) -> Array:
        """r on each path."""
        r = self.r[paths.state]
        for flow, k in self._on_flows(paths.state, self.varies):
            r[k] = flow.r(paths.x[k])
        return r

    def _thinned(self, partitions: list[Partition], region: Array, leaving: Array) -> Array:
        """The rates at which jumps are proposed."""
        self._generators: list[tuple[Any, Array]] = []  # each function, and its states
        for k, partition in enumerate(partitions):
            for cell, T in enumerate(partition.T_pieces[:-1]):
                if callable(T):
                    is_here = (self._rules == k) & (region == 2 * cell + 1)
                    low, high = partition.nodes[cell : cell + 2]
                    x = np.r_[np.linspace(low, high, _BOUND_POINTS), T.edges].clip(low, high)
                    leaving[is_here] = _ABOVE * -np.diagonal(T(x), 0, 1, 2).min(axis=0)
                    self._generators.append((T, is_here))
        return leaving

    def _on_flows(self, state: Array, among: Array) -> Iterator[tuple[Flow, Array]]:
        """Each flow, with the paths that are on it, of those `among` some states."""
        curved = np.flatnonzero(among[state]) if self._flows else state[:0]
        for k, flow in self._flows.items():
            if (paths := curved[self._flow[state[curved]] == k]).size:
                yield flow, paths

    def node_for(self, level: float) -> float:
        """The level itself, or the break or root that stands for it as only rounding parts them."""
        k = self._partitions[0].node_at(level) if math.isfinite(level) else None
        return level if k is None else self._partitions[0].nodes[k]

    def start(self, x: ArrayLike, y: Any, phase: Array, can_be_empty: bool = True) -> Paths:
        """Without `can_be_empty`, X does not follow the rules for an empty Y."""
        levels, heights = (np.full(phase.size, value, dtype=float) for value in (x, y))
        rules = self._layers.at(heights) * (can_be_empty | (heights > 0)) % len(self._partitions)
        state = rules * self._size + self._partitions[0].region_at(levels) * self.phases + phase
        return Paths(np.zeros(phase.size), levels, heights, self._settled[state])

    def moved(self, paths: Paths, dt: Array) -> tuple[Array, Array]:
        """X, and the change of the unregulated Y, after times within which there is no event."""
        c = self.c.take(paths.state)
        x, change = paths.x + c * dt, self.r.take(paths.state) * dt
        for flow, k in self._on_flows(paths.state, self.is_curved):
            state = paths.state[k]
            level, rise = flow.moved(paths.x[k], np.sign(c[k]), dt[k], self._stop[state])
            x[k] = np.where(self._bends[state], level, x[k])
            change[k] = np.where(self.varies[state], rise, change[k])
        return x, change

    def advance(self, paths: Paths, until: Array | float, draws: Draws) -> Paths:
        """Each path at its next event, or at the time `until`. Y is not held at zero here."""
        state, size = paths.state, paths.state.size
        edge = self._edge.take(state)
        to_edge = (edge - paths.x) * self._slowness.take(state)
        for flow, k in self._on_flows(state, self._bends):
            to_edge[k] = np.abs(flow.clock(edge[k]) - flow.clock(paths.x[k]))
            to_edge[k[self._is_endless[state[k]]]] = np.inf
        to_jump, choice = draws.for_next_event(state, paths.x, paths.t, paths.y)
        to_jump *= self._holding.take(state)  # in place: fresh memory costs more than the product
        dt = np.minimum(to_edge, to_jump)
        t = paths.t + dt
        late = (t >= until * (1 - _SAME_TIME)).nonzero()[0]
        arrives = ((to_edge <= to_jump) & (t < until * (1 + _SAME_TIME))).nonzero()[0]

        following = self._after_jump(state, choice)
        on_edge = self._on_edge.take(state.take(arrives))
        for level, jumps in self._jumps.items():
            k = np.flatnonzero(edge.take(arrives) == level)
            on_edge[k] = self._jumped(on_edge[k], jumps, draws.for_arrival(choice[arrives[k]]))
        if late.size:  # Holding times have no memory, so the rest of this one can be dropped.
            t[late] = np.broadcast_to(until, size)[late]
            dt[late], following[late] = t[late] - paths.t[late], state[late]
        following[arrives] = self._settled.take(on_edge)
        x, y = self.moved(paths, dt)
        y += paths.y
        x[arrives] = edge.take(arrives)
        for T, is_here in self._generators:
            k = np.flatnonzero(is_here[state] & (to_jump < to_edge) & (t < until))
            phase = self.phase[state[k]]
            chances = T(x[k])[np.arange(k.size), phase].clip(0).cumsum(axis=1)
            target = (choice[k, None] > chances * self._holding[state[k], None]).sum(axis=1)
            following[k] = self._settled[state[k] + (target - phase) * (target < self.phases)]
        if self._limit < math.inf and x.max() >= self._limit:
            raise _OutOfRange
        ahead = Paths(t, x, y, following)
        if late.size:  # Where X only tends to a root, Y may truly be so near a side.
            self._snap(paths, ahead, late[~self._is_endless[state[late]]])
        self._snap(paths, ahead, arrives)
        if len(self._partitions) > 1:
            unsettled = state.copy()
            unsettled[arrives] = on_edge
            self._stop_on_sides(paths, ahead, dt, unsettled, draws)
        elif self.ceiling < math.inf:
            np.minimum(ahead.y, self.ceiling, out=ahead.y)  # exact, since Y is monotone meanwhile
        return ahead

    def _after_jump(self, state: Array, uniform: Array) -> Array:
        """The state after a change of phase, from the alias tables."""
        draw = uniform * self._choices
        slot = state * self._choices + draw.astype(np.intp)
        return self._target.take(2 * slot + (draw >= self._first_below.take(slot)))

    def _jumped(self, state: Array, jumps: Array, uniform: Array) -> Array:
        phase = self.phase[state]
        return state + (uniform[:, None] > jumps.cumsum(axis=1)[phase, :-1]).sum(axis=1) - phase

    def _snap(self, paths: Paths, ahead: Paths, arrives: Array) -> None:
        """If only rounding parts Y from a side, at a node of X or the last time, Y is there."""
        y, before = ahead.y[arrives], paths.y[arrives]
        margin = _TOGETHER * (before + self._usual_y)
        levels = self._bounds.take(paths.state[arrives], axis=1)
        if (is_near := np.abs(y - levels) <= margin).any():
            side, k = (is_near & (y != before)).nonzero()
            ahead.y[arrives[k]] = levels[side, k]

    def _stop_on_sides(
        self, paths: Paths, ahead: Paths, dt: Array, unsettled: Array, draws: Draws
    ) -> None:
        """With feedback it is an event when Y reaches a side, since the rules change."""
        for way, bounds, sides in zip((-1, +1), self._bounds, self._sides, strict=True):
            level = bounds.take(paths.state)
            k = np.flatnonzero((way * (ahead.y - level) >= 0) & (way * (ahead.y - paths.y) > 0))
            early, side = k[ahead.y[k] != level[k]], sides[paths.state[k]]
            sooner = self.time_to_reach(paths[early], dt[early], level[early])
            ahead.t[early], ahead.x[early] = (
                paths.t[early] + sooner,
                self.moved(paths[early], sooner)[0],
            )
            unsettled[early] = paths.state[early]
            state = side * self._size + unsettled[k] % self._size
            for layer, jumps in self._layers.jumps.items():
                here = np.flatnonzero(side == layer % len(self._partitions))
                state[here] = self._jumped(state[here], jumps, draws.uniform(here.size))
            ahead.y[k], ahead.state[k] = level[k], self._settled[state]

    def time_to_reach(self, paths: Paths, within: Array, level: Any = 0.0) -> Array:
        """When Y reaches a level, given that it does within these times, before any event."""
        r, gap = self.r[paths.state], level - paths.y
        dt = np.divide(gap, r, out=np.zeros(r.size), where=r * gap > 0)
        for flow, k in self._on_flows(paths.state, self.varies):
            way, stop = np.sign(self.c[paths.state[k]]), self._stop[paths.state[k]]
            dt[k] = flow.time_to_change(paths.x[k], way, gap[k], within[k], stop) * (gap[k] != 0)
        return np.minimum(dt, within)


def _by_region(partition: Partition) -> tuple[Array, Array]:
    """c and T."""
    regions, phases = partition.steps.shape
    c, T = np.zeros((regions, phases)), np.zeros((regions, phases, phases))
    c[1::2], T[1::2] = partition.c, partition.T
    for k in partition.holding_nodes():
        T[2 * k] = partition.T_on_node(k)
    return c, T


def _r_by_region(partition: Partition) -> Array:
    r = np.zeros(partition.steps.shape)
    r[1::2] = partition.r_on_cells()
    for k in partition.holding_nodes():
        r[2 * k] = partition.r_on_node(k)
    return r


def with_dynamics(
    model: Model,
    marks: Sequence[float],
    run: Callable[[Dynamics], Result],
    probes: ArrayLike = (),
    has_others: bool = False,
) -> Result:
    """Run on tables that reach as high as X goes. `run` must restart its random numbers.

    It `has_others` if it reads functions of X besides the model's.
    """
    top = model.capacity
    last = max([*marks, *declared_breaks(all_rates(model), top)])
    if is_curved(model):
        top = max(extent(rules, last, _FOR_EVER).top for rules in rule_models(model))
    elif has_others or has_functions(model):
        speed = max(abs(piece) for rate in c_rates(model) for piece in rate.pieces)  # type: ignore[arg-type]
        excursion = speed / (np.abs(np.diag(every_generator(model)[0])).min() or 1)
        top = min(top, 2 * last + 16 * excursion or 1.0)
    while top < 1e100 or top == model.capacity:
        try:
            limit = top if top < model.capacity else math.inf
            return run(Dynamics(Regimes(model, top, probes), marks, model.y_capacity, limit))
        except _OutOfRange:
            top = min(model.capacity, 4 * top)
    raise ModelError("X grows without bound. Use a shorter horizon.")


def _alias_tables(rates: Array) -> tuple[Array, Array, Array]:
    """Walker's alias tables, which draw the next phase at a cost that does not grow with T.

    By row of rates and slot: the chance of the slot's first target, that target, and the other.
    """
    has_jumps = rates.any(axis=1, keepdims=True)
    rates = np.where(has_jumps, rates, np.eye(rates.shape[1])[0])  # the others are never drawn
    slots = int(np.count_nonzero(rates, axis=1).max())
    first = np.argsort(-rates, axis=1, kind="stable")[:, :slots]
    chances = np.take_along_axis(rates, first, axis=1) * slots / rates.sum(axis=1, keepdims=True)
    second = first[:, :1].repeat(slots, axis=1)
    for i, chance in enumerate(chances):
        short, spare = list(np.flatnonzero(chance < 1)), list(np.flatnonzero(chance >= 1))
        while short and spare:
            k, donor = short.pop(), spare[-1]
            second[i, k] = first[i, donor]
            chance[donor] -= 1 - chance[k]
            if chance[donor] < 1:
                short.append(spare.pop())
    return chances, first, second
