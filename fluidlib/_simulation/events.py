"""The exact motion of many paths, from one event to the next. It has no time step and no mesh.

An event is a change of phase, or X reaching a boundary or a breakpoint. Between events c is
constant and r keeps its sign, so X is linear, and Y is monotone and is an integral of r.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from .._model.model import Model, all_rates, c_rates
from .._model.regimes import Partition, Regimes, declared_breaks, has_functions, merged
from .._model.scan import Integral
from .._support.errors import ModelError
from .._support.inputs import Array

Result = TypeVar("Result")


@dataclass
class Paths:
    """The present of some paths. A state is a phase together with a node or a stretch of X."""

    t: Array
    x: Array
    y: Array
    state: Array

    def __getitem__(self, chosen: Array) -> "Paths":
        return Paths(self.t[chosen], self.x[chosen], self.y[chosen], self.state[chosen])


class _OutOfRange(Exception):
    """X has passed the levels on which the model's functions were scanned."""


class Dynamics:
    """Tables, by state, of what happens next. Even regions are nodes, odd ones are stretches."""

    def __init__(self, model: Model, start: float, top: float) -> None:
        regimes, self.phases = Regimes(model, top), len(model.T)
        nodes = np.r_[0, merged([*regimes.breaks, start], top), top]
        self._partition = partition = Partition(model, nodes)
        self._limit = top if top < model.capacity else math.inf
        region, self.phase = np.divmod(np.arange((2 * nodes.size - 1) * self.phases), self.phases)

        c, r = np.zeros((2, 2 * nodes.size - 1, self.phases))
        c[1::2], r[1::2] = partition.c, partition.r_on_cells()
        for k in np.flatnonzero(
            np.isfinite(nodes) & (partition.direction == 0).any(axis=1)
        ).tolist():
            r[2 * k] = partition.r_on_node(k)
        self.c, self.varies = c.ravel(), np.isnan(r).ravel()
        self.r = np.nan_to_num(r).ravel()
        self._integrals = {i: Integral(scans) for i, scans in enumerate(regimes.panels) if scans}

        # A path that is put on a node moves on at once, unless its phase holds it there.
        step = np.where(region % 2, 0, partition.direction[region // 2, self.phase])
        self._settled = (region + step) * self.phases + self.phase
        ahead = region + np.sign(self.c).astype(int)
        self._edge = np.where(self.c != 0, nodes[ahead // 2], np.inf)
        self._past_edge = self._settled[ahead * self.phases + self.phase]
        self._slowness = 1 / np.where(self.c != 0, self.c, 1)

        leaving = -np.diag(model.T)
        self._holding = np.divide(1, leaving, out=np.full(self.phases, np.inf), where=leaving > 0)[
            self.phase
        ]
        own, first, second = _alias_tables(model.T)
        self._choices = own.shape[1]
        self._own = (own + np.arange(self._choices))[self.phase].ravel()
        targets = np.stack([first, second], axis=-1)[self.phase]
        self._target = self._settled[region[:, None, None] * self.phases + targets].ravel()

    def start(self, x: float, y: float, phase: Array) -> Paths:
        state = self._settled[2 * (self._partition.node_at(x) or 0) * self.phases + phase]
        return Paths(np.zeros(phase.size), np.full(phase.size, x), np.full(phase.size, y), state)

    def rise(self, paths: Paths, dt: Array) -> Array:
        """The change of the unregulated Y over times within which there is no event."""
        change = self.r.take(paths.state) * dt
        if self._integrals:
            varying = np.flatnonzero(self.varies[paths.state])
            for phase, integral in self._integrals.items():
                k = varying[self.phase[paths.state[varying]] == phase]
                if k.size:
                    change[k] = integral.over(paths.x[k], self.c[paths.state[k]], dt[k])
        return change

    def advance(self, paths: Paths, until: Array | float, rng: np.random.Generator) -> Paths:
        """Each path at its next event, or at the time `until`. Y is not regulated here."""
        state, size = paths.state, paths.state.size
        edge = self._edge.take(state)
        to_edge = (edge - paths.x) * self._slowness.take(state)
        to_jump = rng.standard_exponential(size) * self._holding.take(state)
        dt = np.minimum(to_edge, to_jump)
        t = paths.t + dt
        late = (t >= until).nonzero()[0]
        arrives = ((to_edge <= to_jump) & (t < until)).nonzero()[0]

        draw = rng.random(size) * self._choices
        slot = state * self._choices + draw.astype(np.intp)
        following = self._target.take(2 * slot + (draw >= self._own.take(slot)))
        following[arrives] = self._past_edge.take(state.take(arrives))
        if late.size:  # Holding times have no memory, so the rest of this one can be dropped.
            t[late] = np.broadcast_to(until, size)[late]
            dt[late], following[late] = t[late] - paths.t[late], state[late]
        x = paths.x + self.c.take(state) * dt
        x[arrives] = edge.take(arrives)
        if self._limit < math.inf and x.max() >= self._limit:
            raise _OutOfRange
        return Paths(t, x, paths.y + self.rise(paths, dt), following)

    def time_to_empty(self, paths: Paths, within: Array) -> Array:
        """When Y reaches zero, given that it does so within these times and before any event."""
        r = self.r[paths.state]
        dt = np.divide(paths.y, -r, out=np.zeros(r.size), where=r < 0)
        if (k := np.flatnonzero(self.varies[paths.state] & (paths.y > 0))).size:
            some, low, high = paths[k], np.zeros(k.size), within[k]
            for _ in range(52):
                middle = (low + high) / 2
                empty = some.y + self.rise(some, middle) <= 0
                low, high = np.where(empty, low, middle), np.where(empty, middle, high)
            dt[k] = high
        return np.minimum(dt, within)


def with_dynamics(model: Model, start: float, run: Callable[[Dynamics], Result]) -> Result:
    """Run on tables that reach as high as X goes. `run` must restart its random numbers."""
    top = model.capacity
    if has_functions(model):
        speed = max(abs(piece) for rate in c_rates(model) for piece in rate.pieces)  # type: ignore[arg-type]
        excursion = speed / (np.abs(np.diag(model.T)).min() or 1)
        last = max([start, *declared_breaks(all_rates(model), top)])
        top = min(top, 2 * last + 16 * excursion or 1.0)
    while top < 1e100 or top == model.capacity:
        try:
            return run(Dynamics(model, start, top))
        except _OutOfRange:
            top = min(model.capacity, 4 * top)
    raise ModelError("X grows without bound. Use a shorter horizon.")


def _alias_tables(T: Array) -> tuple[Array, Array, Array]:
    """Walker's alias tables, which draw the next phase at a cost that does not grow with T.

    For each phase and slot: the chance of the slot's first target, that target, and the other.
    """
    rates = np.maximum(T, 0) if len(T) > 1 else np.ones((1, 1))
    slots = int(np.count_nonzero(rates, axis=1).max())
    first = np.argsort(-rates, axis=1, kind="stable")[:, :slots]
    own = np.take_along_axis(rates, first, axis=1) * slots / rates.sum(axis=1, keepdims=True)
    second = first[:, :1].repeat(slots, axis=1)
    for i, chance in enumerate(own):
        short, spare = list(np.flatnonzero(chance < 1)), list(np.flatnonzero(chance >= 1))
        while short and spare:
            k, donor = short.pop(), spare[-1]
            second[i, k] = first[i, donor]
            chance[donor] -= 1 - chance[k]
            if chance[donor] < 1:
                short.append(spare.pop())
    return own, first, second
