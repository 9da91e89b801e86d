"""Bounds on how far X and Y can get in a given time, whatever the phases."""

import math
from collections.abc import Sequence

import numpy as np

from .._support.inputs import Array
from .regimes import Partition


def furthest(partition: Partition, x: float, t: float) -> float:
    """A level that X cannot pass by the time t, whatever the phases. There must be a node at x."""
    for node in range(partition.node_at(x) or 0, partition.nodes.size - 1):
        speed, width = partition.c[node].max(), partition.nodes[node + 1] - partition.nodes[node]
        if speed * t <= width:
            return float(partition.nodes[node] + max(speed, 0) * t)
        t -= width / speed
    return float(partition.nodes[-1])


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
    parts = partition.parts_for_bounds()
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
