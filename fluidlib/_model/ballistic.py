"""The path that X and Y follow for as long as no change of phase alters their rates.

From a point start it carries an atom, which polynomials would smear into wiggles. So the
solvers take the DG image of that path out of their result, and put the atom in its place.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from .._support.inputs import Array
from .regimes import Partition, Regimes
from .scan import Integral

_LANDED = 1e-12  # of the height at the start of a leg: zero, but for rounding


class Ballistic(NamedTuple):
    time: float
    x: float
    phases: Array  # a mask of the phases that have the starting phase's rates all the way


def _legs(partition: Partition, x: float, phase: int) -> Iterator[tuple[int, int, float, Array]]:
    """From node to node, ending with (k, k) if X comes to rest: both nodes, c, and alike phases."""
    node = partition.node_at(x) or 0
    alike = np.ones(partition.c.shape[1], dtype=bool)
    while True:
        step = int(partition.direction[node, phase])
        c = partition.c[node - (step < 0)] if step else np.zeros(alike.size)
        alike = alike & (partition.direction[node] == step) & (c == c[phase])
        yield node, node + step, float(c[phase]), alike
        if not step:
            return
        node += step


def at_time(partition: Partition, x: float, phase: int, t: float) -> Ballistic:
    """Where X is at time t. The partition must have a node at x."""
    left = t
    for here, there, c, alike in _legs(partition, x, phase):  # noqa: B007
        x = float(partition.nodes[here])
        if not c or (duration := (partition.nodes[there] - x) / c) > left:
            break
        left -= duration
    return Ballistic(t, x + c * left, alike)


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


class Flight(NamedTuple):
    """The path until Y is next at zero. If it never is, the last leg is endless or is cut off."""

    legs: list[Leg]
    phases: Array  # a mask of the phases that have the starting phase's rates all the way
    landing: Ballistic | None


def flight(regimes: Regimes, partition: Partition, x: float, phase: int, y: float) -> Flight:
    """The partition must have a node at x."""
    samples = partition.r_samples(np.linspace(0, 1, 9)[1:-1])
    legs: list[Leg] = []
    same_r, time = np.ones(samples.shape[1], dtype=bool), 0.0
    for here, there, c, alike in _legs(partition, x, phase):
        begin, end = partition.nodes[[here, there]].tolist()
        r = samples[min(here, there)] if c else partition.r_on_node(here)[:, None]
        same_r &= (r == r[phase]).all(axis=1)
        mean = float(r[phase].mean())
        if y == 0 and mean <= 0:
            return Flight(legs, alike & same_r, Ballistic(time, begin, alike & same_r))
        curve = Integral(regimes.panels[phase]) if np.ptp(r[phase]) else None
        height = partial(_height, y, begin, c, mean, curve)
        duration = (end - begin) / c if c else -y / mean if mean < 0 else math.inf
        after = float(height(np.array([duration]))[0]) if c else 0.0 if mean < 0 else math.inf
        if after < 0:
            duration = brentq(
                lambda t, h=height: h(np.array([t]))[0], 0, duration, xtol=1e-15 * duration
            )
        legs.append(Leg(duration, begin, c, height))
        time += duration
        if after <= _LANDED * y:
            level = begin + c * duration if after < -_LANDED * y else end
            return Flight(legs, alike & same_r, Ballistic(time, level, alike & same_r))
        y = after
    return Flight(legs, alike & same_r, None)


def _height(y: float, x: float, c: float, r: float, curve: Integral | None, t: Array) -> Array:
    if curve is None:
        return y + r * t
    return y + curve.over(np.full(t.size, x), np.full(t.size, c), t)


def soonest(partition: Partition, x: float, y: float) -> float:
    """A time before which Y cannot be back at zero. There must be a node at x.

    X has to get to where Y can fall, and Y then has to fall from y, each at its fastest.
    """
    on_cells = -partition.r_samples(np.linspace(1e-9, 1 - 1e-9, 33)).min(axis=(1, 2))
    held = [
        -(partition.r_on_node(k) * (steps == 0)).min(initial=0) if (steps == 0).any() else 0
        for k, steps in enumerate(partition.direction)
    ]
    falls = np.maximum(held, np.maximum(np.r_[on_cells, 0], np.r_[0, on_cells]))  # by node
    with np.errstate(divide="ignore"):
        up, down = (
            np.diff(partition.nodes) / np.abs(c.max(axis=1).clip(0))
            for c in (partition.c, -partition.c)
        )
    first = partition.node_at(x) or 0
    travel = np.r_[down[:first][::-1].cumsum()[::-1], 0, up[first:].cumsum()]
    if not (falls > 0).any():
        return 0.0
    is_sampled = np.isnan(partition.r_on_cells()).any()
    return float(travel[falls > 0].min() + y / falls.max() / (1 + is_sampled))
