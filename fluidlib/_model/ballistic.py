"""The path that X and Y follow for as long as no change of phase alters their rates.

From a point start it carries an atom, which polynomials would smear into wiggles. So the
solvers take the DG image of that path out of their result, and put the atom in its place.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from .._support.inputs import Array
from .model import r_rates
from .regimes import Partition, Regimes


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


def at_return(
    regimes: Regimes, partition: Partition, x: float, phase: int, y: float
) -> Ballistic | None:
    """When and where Y is next at zero, if it ever is on this path."""
    rates, time = r_rates(regimes.model), 0.0
    same_r = np.ones(len(rates), dtype=bool)

    def height(end: float, begin: float, c: float, y: float) -> float:
        if end == begin:
            return y
        levels, weights = regimes.quadrature(phase, np.sort([begin, end]), 0)
        return y + float((weights * rates[phase](levels)).sum()) / abs(c)

    for here, there, c, alike in _legs(partition, x, phase):
        begin, end = partition.nodes[[here, there]].tolist()
        if c:
            r = np.array([rate(np.linspace(begin, end, 9)[1:-1]) for rate in rates])
        else:
            r = partition.r_on_node(here)[:, None]
        same_r &= (r == r[phase]).all(axis=1)
        mean = float(r[phase].mean())
        if y == 0 and mean <= 0:
            return Ballistic(time, begin, alike & same_r)
        if not c:
            return Ballistic(time - y / mean, begin, alike & same_r) if mean < 0 else None
        if (after := height(end, begin, c, y)) <= 0:
            end = brentq(height, begin, end, (begin, c, y), xtol=1e-15 * max(begin, end))
            return Ballistic(time + (end - begin) / c, end, alike & same_r)
        time, y = time + (end - begin) / c, after
    return None
