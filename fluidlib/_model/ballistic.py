"""The path that X and Y follow for as long as no change of phase alters their rates.

From a point start it carries an atom, which polynomials would smear into wiggles. So the
solvers take the DG image of that path out of their result, and put the atom in its place.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from .._support.inputs import Array
from .model import Model, every_generator
from .regimes import Partition, Regimes
from .scan import Integral

_NO_ATOM = 35  # expected jumps on a path, after which its atom is below rounding
_PARTS = 400  # of a stretch on which r is a function; each counts with its best r
_ON_BOUNDARY = 1e-12  # of the height at the start of a leg: zero, but for rounding


class Ballistic(NamedTuple):
    time: float
    x: float
    phases: Array  # a mask of the phases that have the starting phase's rates all the way

    def has_atom(self, model: Model) -> bool:
        """Whether the mass that keeps to the path can be told from zero."""
        from_alike = every_generator(model)[:, self.phases]
        return bool(from_alike[..., ~self.phases].sum(axis=-1).min() * self.time <= _NO_ATOM)


def _legs(partition: Partition, x: float, phase: int) -> Iterator[tuple[int, int, float, Array]]:
    """From node to node: both nodes, c, and the phases that have been alike so far.

    It ends with (k, k) if X comes to rest, or else where the phase may jump as X arrives.
    """
    node = partition.node_at(x) or 0
    phases = np.arange(partition.c.shape[1])
    alike = (phases == phase) | (len(every_generator(partition.model)) == 1)
    while True:
        step = int(partition.direction[node, phase])
        c = partition.c[node - (step < 0)] if step else np.zeros(alike.size)
        alike = alike & (partition.direction[node] == step) & (c == c[phase])
        yield node, node + step, float(c[phase]), alike
        node += step
        jumps = partition.jumps_on_arrival(node)
        if not step or (jumps is not None and (np.diag(jumps)[alike] < 1).any()):
            return


def at_time(partition: Partition, x: float, phase: int, t: float) -> Ballistic | None:
    """Where X is at time t, unless a boundary changes the phase first. There is a node at x."""
    left = t
    for here, there, c, alike in _legs(partition, x, phase):
        x = float(partition.nodes[here])
        if not c or (duration := (partition.nodes[there] - x) / c) > left:
            return Ballistic(t, x + c * left, alike)
        left -= duration
    return None


def at_level(partition: Partition, x: float, phase: int, ends: Sequence[float]) -> Ballistic | None:
    """When X is next on one of the nodes at the `ends`, if it ever is on this path."""
    time, nodes = 0.0, [partition.node_at(end) for end in ends]
    for here, there, c, alike in _legs(partition, x, phase):
        if not c:
            break
        time += (partition.nodes[there] - partition.nodes[here]) / c
        if there in nodes:
            return Ballistic(time, float(partition.nodes[there]), alike)
    return None


def furthest(partition: Partition, x: float, t: float) -> float:
    """A level that X cannot pass by the time t, whatever the phases. There must be a node at x."""
    for node in range(partition.node_at(x) or 0, partition.nodes.size - 1):
        speed, width = partition.c[node].max(), partition.nodes[node + 1] - partition.nodes[node]
        if speed * t <= width:
            return float(partition.nodes[node] + max(speed, 0) * t)
        t -= width / speed
    return float(partition.nodes[-1])


class Leg(NamedTuple):
    """A part of the path on which c is constant and r has one sign."""

    duration: float
    x: float  # at its start
    c: float
    height: Callable[[Array], Array]  # Y, at times since its start
    T: Array
    jumps: Array | None  # of the phase, on arrival at its end


class Flight(NamedTuple):
    """The path until Y is next at zero or at its top. It may also end without landing."""

    legs: list[Leg]
    phases: Array  # a mask of the phases that have the starting phase's rates all the way
    hit: Ballistic | None
    at_top: bool = False


def flight(
    regimes: Regimes, partition: Partition, x: float, phase: int, y: float, top: float = math.inf
) -> Flight:
    """The partition must have a node at x."""
    samples = partition.r_samples(np.linspace(0, 1, 9)[1:-1])
    legs: list[Leg] = []
    same_r, time = np.ones(samples.shape[1], dtype=bool), 0.0
    for here, there, c, alike in _legs(partition, x, phase):
        begin, end = partition.nodes[[here, there]].tolist()
        r = samples[min(here, there)] if c else partition.r_on_node(here)[:, None]
        same_r &= (r == r[phase]).all(axis=1)
        mean, phases = float(r[phase].mean()), alike & same_r
        if (y == 0 and mean <= 0) or (y == top and mean >= 0):
            return Flight(legs, phases, Ballistic(time, begin, phases), y == top)
        curve = Integral(regimes.panels[phase]) if np.ptp(r[phase]) else None
        height, goal = partial(_height, y, begin, c, mean, curve), top if mean > 0 else 0.0
        if c:
            duration = (end - begin) / c
            after = float(height(np.array([duration]))[0])
            short = (goal - after) * np.sign(mean) / (y or abs(after)) if mean else math.inf
        else:
            duration = (goal - y) / mean if mean else math.inf
            short = 0.0 if math.isfinite(duration) else math.inf
        if short < -_ON_BOUNDARY:
            duration = brentq(_above, 0, duration, (height, goal), xtol=1e-15 * duration)
            end = begin + c * duration
        T = partition.T[min(here, there)] if c else partition.T_on_node(here)
        legs.append(
            Leg(duration, begin, c, height, T, partition.jumps_on_arrival(there) if c else None)
        )
        time += duration
        if short <= _ON_BOUNDARY:
            return Flight(legs, phases, Ballistic(time, end, phases), mean > 0)
        y = after if c else y
    return Flight(legs, phases, None)


def _above(t: float, height: Callable[[Array], Array], goal: float) -> float:
    return float(height(np.array([t]))[0]) - goal


def _height(y: float, x: float, c: float, r: float, curve: Integral | None, t: Array) -> Array:
    if curve is None:
        return y + r * t
    return y + curve.over(np.full(t.size, x), np.full(t.size, c), t)


def travel_times(partition: Partition, starts: Sequence[float]) -> Array:
    """For each node, a time before which X cannot get there from between these nodes."""
    with np.errstate(divide="ignore"):
        up, down = (
            np.diff(partition.nodes) / np.abs(c.max(axis=1).clip(0))
            for c in (partition.c, -partition.c)
        )
    first, last = (partition.node_at(x) or 0 for x in (min(starts), max(starts)))
    return np.r_[down[:first][::-1].cumsum()[::-1], np.zeros(last - first + 1), up[last:].cumsum()]


def soonest(partition: Partition, travel: Array, change: float, way: int, room: float) -> float:
    """A time before which Y cannot have risen (+1) or fallen (-1) by so much.

    At each time Y is given the best rate at any level to which X can have travelled by then. It
    may first have to go the other way, where a boundary stops it after a distance of `room`.
    """
    parts = _PARTS if np.isnan(partition.r_on_cells()).any() else 1
    shares = np.linspace(1e-9, 1 - 1e-9, parts + 1)
    at_points = (way * partition.r_samples(shares)).max(axis=1)
    rates = [*np.maximum(at_points[:, 1:], at_points[:, :-1]).ravel()]
    # A cell that X cannot cross is still entered, for all that this bound knows.
    first, last = np.minimum(travel[:-1], travel[1:]), np.maximum(travel[:-1], travel[1:])
    ends = np.where(np.isinf(last), first, [travel[:-1], travel[1:]]).clip(max=1e300)
    at_edges = np.linspace(ends[0], ends[1], parts + 1, axis=1)
    times = [*np.minimum(at_edges[:, 1:], at_edges[:, :-1]).ravel()]
    for node, steps in enumerate(partition.direction):
        if (steps == 0).any():
            rates.append((way * partition.r_on_node(node))[steps == 0].max())
            times.append(travel[node])

    now, best, left = 0.0, -math.inf, change
    for time, rate in sorted(zip(times, rates, strict=True)):
        if best > 0 and left <= best * (time - now) or time >= 1e300:
            break
        if time > now and best > -math.inf:
            left = min(left - best * (time - now), change + room)
        now, best = time, max(best, rate)
    return float(now + left / best) if best > 0 else 0.0
